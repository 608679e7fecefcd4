"""Default histories, as counts or as rates."""
