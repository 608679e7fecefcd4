"""The `devices` command: checks of the kernels on each device, and their speed."""
