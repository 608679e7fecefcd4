"""The range of parameters, and of measures, that a default history allows."""
