"""Checks and wording of inputs that studies share."""

import difflib
import os
from collections.abc import Collection
from typing import Any

from exchrisk_jax import _runtime
from exchrisk_jax.errors import InputError


def plain_number(name: str, value: Any, domain: str = _runtime.REAL) -> Any:
    """A checked number as JSON holds it. None stays None."""
    return None if value is None else float(_runtime.checked_on_host(name, value, domain, ndim=0))


def refuse(reason: str, **options: object) -> None:
    """Refuse options that were given but would have no effect."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"`{name}` cannot be used {reason}")


def chosen(option: str, name: str, choices: Collection[str]) -> str:
    """One of `choices`, however it was capitalised or hyphenated.

    An option that is `Annotated` with its choices is also checked before an experiment starts.
    """
    tidy = str(name).strip().lower().replace("_", "-")
    found = [each for each in choices if each.replace("-", "") == tidy.replace("-", "")]
    if not found:
        near = difflib.get_close_matches(tidy, choices, n=1)
        hint = f"did you mean {near[0]}? The" if near else "the"
        raise InputError(
            f"`{option}` has no {tidy[:60]!r}: {hint} choices are {', '.join(choices)}"
        )
    return found[0]


def path_text(path: str | os.PathLike[str] | None) -> str | None:
    return None if path is None else os.fspath(path)


def file_name(path: str | os.PathLike[str]) -> str:
    return "standard input" if path == "-" else os.path.basename(path)
