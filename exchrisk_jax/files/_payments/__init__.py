"""Schedules of payments, by time or by date."""
