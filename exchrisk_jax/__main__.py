"""`python -m exchrisk_jax` is the `exchrisk` command."""

from exchrisk_jax.cli import main

if __name__ == "__main__":
    main()
