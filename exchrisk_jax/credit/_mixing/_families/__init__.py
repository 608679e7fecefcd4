"""The built-in families of mixing laws, each calibrated by its pd and default correlation."""
