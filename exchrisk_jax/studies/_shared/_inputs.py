"""Checks and wording of inputs that studies share."""

import os

from exchrisk_jax.errors import InputError


def refuse(reason: str, **options: object) -> None:
    """Refuse options that were given but would have no effect."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"`{name}` cannot be used {reason}")


def file_name(path: str | os.PathLike[str]) -> str:
    return "standard input" if path == "-" else os.path.basename(path)
