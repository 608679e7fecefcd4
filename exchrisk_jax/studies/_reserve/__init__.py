"""The `reserve` study."""
