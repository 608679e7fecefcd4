"""The `bounds` study."""
