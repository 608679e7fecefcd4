"""Convex-order and sharp bounds on the default count."""
