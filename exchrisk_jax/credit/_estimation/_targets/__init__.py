"""Calibration of any model to targets, by gradient."""
