"""Elliptical and log-elliptical laws, and their density generators."""
