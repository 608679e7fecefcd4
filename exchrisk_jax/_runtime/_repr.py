"""How models and results print: with their values, where Equinox would give only shapes."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from exchrisk_jax._runtime._checks import is_traced


class Readable(eqx.Module):
    """A module that prints the values of its public fields."""

    def __repr__(self) -> str:
        names = (field.name for field in dataclasses.fields(self))
        return described(self, **{name: getattr(self, name) for name in names if name[0] != "_"})


def described(instance: object, **named: Any) -> str:
    """A repr that shows a model's parameters as its users know them."""
    shown = ", ".join(f"{name}={_shown(value)}" for name, value in named.items())
    return f"{type(instance).__name__}({shown})"


def _shown(value: Any) -> str:
    if hasattr(value, "_asdict"):
        return described(value, **value._asdict())
    if not eqx.is_array(value) or is_traced(value):
        return repr(value)
    digits: Any = {"float_kind": "{:.12g}".format}
    text = np.array2string(np.asarray(value), separator=", ", threshold=12, formatter=digits)
    return " ".join(text.split())
