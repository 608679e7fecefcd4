"""The `credit` study."""
