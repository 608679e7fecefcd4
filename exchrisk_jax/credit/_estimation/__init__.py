"""Mixing laws from data: moments, maximum likelihood and calibration to targets."""
