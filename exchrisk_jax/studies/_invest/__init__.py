"""The `invest` study."""
