"""A portfolio's first derivatives, and its Euler contributions."""
