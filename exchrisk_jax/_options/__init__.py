"""The declaration of every command and option. Nothing here imports JAX."""
