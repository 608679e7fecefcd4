"""The `provision` and `annuity` studies."""
