"""Checks and wording of inputs that studies share."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

from exchrisk_jax._options import Reading
from exchrisk_jax._runtime import once
from exchrisk_jax._text import source_name
from exchrisk_jax.errors import InputError

T = TypeVar("T")


def refuse(reason: str, **options: object) -> None:
    """Refuse options that were given but would have no effect."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"`{name}` cannot be used {reason}")


def refuse_reading(reason: str, options: Reading) -> None:
    """Refuse the options that say how to read a file, when there is none."""
    refuse(reason, **{name: getattr(options, name) or None for name in Reading.declared})


def read_file(reader: Callable[..., T], source: Any, options: Reading, **more: Any) -> T:
    """`reader(source)` as the `options` say, which keep the record of what was read.

    The cells of a batch share one reading, so its result must not be changed.
    """
    how = {name: getattr(options, name) for name in Reading.declared} | more
    contents: Any = once(reader, source, **how)
    options.sources += contents.read
    return contents


def file_name(source: Any) -> str:
    """What a heading calls a path, an open file, a data frame, a `Book` or a `Triangle`."""
    return os.path.basename(source_name(source))
