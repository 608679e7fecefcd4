"""What may be assumed of a loss."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from exchrisk_jax import _runtime
from exchrisk_jax.errors import InputError

Known = float | tuple[float, float]
"""A value, or an interval that holds it."""

ON_HOST = (
    "`bounds` solves linear programs on the host. Take finite differences, or use a closed form "
    "such as `rvar_range`"
)


class Transform(NamedTuple):
    """An increasing function of the loss, its inverse, and the `least` loss that it takes."""

    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    least: float = 0.0


def _same(x: Any) -> Any:
    return x


def _log(x: Any) -> Any:
    return jnp.log(x) if _runtime.is_traced(x) else np.log(np.maximum(x, 1e-300))


def _exp(x: Any) -> Any:
    return (jnp if _runtime.is_traced(x) else np).exp(x)


IDENTITY, LOG = Transform(_same, _same, -math.inf), Transform(_log, _exp)


class Trimmed(NamedTuple):
    """The mean of the quantile to a `power`, between two levels."""

    lower: float
    upper: float
    power: int
    value: Known


@dataclasses.dataclass(frozen=True, kw_only=True)
class Assumptions:
    """Any mix of facts about a loss X.

    - `mean`, and each of the raw `moments` by its order, is a value or an interval.
    - `sd` is an upper limit, or an interval.
    - `unimodal` and `symmetric` are True for X, or "transformed" for the `transform` of X, whose
      raw moments are the `transformed_moments`. The transform is the logarithm by default.
    - `quantiles` maps levels to values. Octiles fix Moors' kurtosis.
    - `interquantile` is two levels and the distance between their quantiles.
    - `trusted` is a model, with a `quantile` or a `ppf`, and the level up to which it is right.
      With `unimodal`, that level must lie past the mode.
    """

    support: tuple[float, float] = (-math.inf, math.inf)
    mean: Known | None = None
    sd: Known | None = None
    moments: Mapping[int, Known] = dataclasses.field(default_factory=dict)
    unimodal: bool | Literal["transformed"] = False
    symmetric: bool | Literal["transformed"] = False
    transform: Transform = LOG
    transformed_moments: Mapping[int, Known] = dataclasses.field(default_factory=dict)
    quantiles: Mapping[float, float] = dataclasses.field(default_factory=dict)
    interquantile: tuple[float, float, float] | None = None
    trimmed: Sequence[Trimmed] = ()
    trusted: tuple[Any, float] | None = None

    def __post_init__(self) -> None:
        _runtime.refuse_traced(ON_HOST, **vars(self))
        span("support", self.support)
        for name in ("unimodal", "symmetric"):
            if getattr(self, name) not in (False, True, "transformed"):
                raise InputError(f"`{name}` must be True, False or 'transformed'")
        if self.mean is not None:
            _runtime.checked_on_host("mean", span("mean", self.mean))
        if self.sd is not None:
            _runtime.checked_on_host("sd", span("sd", self.sd), "[0, inf)")
        for name in ("moments", "transformed_moments"):
            for order, value in getattr(self, name).items():
                _runtime.checked_count(name, order, 1, 8)
                span(name, value)
        _runtime.checked_on_host("quantiles", list(self.quantiles), "(0, 1)")
        _runtime.checked_on_host("quantiles", list(self.quantiles.values()))
        if self.interquantile is not None:
            levels_apart("interquantile", *self.interquantile[:2], "(0, 1)")
            _runtime.checked_on_host("interquantile", self.interquantile[2], "[0, inf)")
        for lower, upper, power, value in self.trimmed:
            levels_apart("trimmed", lower, upper, "[0, 1]")
            _runtime.checked_count("trimmed", power, 1, 8)
            span("trimmed", value)
        if self.trusted is not None:
            _runtime.checked_on_host("trusted", self.trusted[1], "(0, 1)", ndim=0)
            if self.symmetric or self.unimodal == "transformed":
                raise InputError(
                    "a `trusted` model cannot be used with symmetry or a transformed shape"
                )

    @property
    def _is_transformed(self) -> bool:
        """Whether any fact is about the `transform` of the loss."""
        return bool(self.transformed_moments) or "transformed" in (self.unimodal, self.symmetric)


def quantile_of(model: Any) -> Callable[[np.ndarray], Any]:
    """The quantile function of a trusted model."""
    quantile = getattr(model, "quantile", None) or getattr(model, "ppf", None)
    if quantile is None:
        raise InputError("a `trusted` model must have a quantile or a ppf method")
    return quantile


def span(name: str, value: Any) -> tuple[float, float]:
    """A value or an interval, as its two ends."""
    ends = np.ravel(_runtime.checked_on_host(name, value, "[-inf, inf]"))
    if ends.size not in (1, 2) or ends[0] > ends[-1]:
        raise InputError(f"`{name}` must be a number or a rising pair, but is {value!r:.60}")
    return float(ends[0]), float(ends[-1])


def levels_apart(name: str, lower: float, upper: float, domain: str) -> None:
    _runtime.checked_on_host(name, [lower, upper], domain, ndim=1)
    if lower >= upper:
        raise InputError(f"the levels of `{name}` must rise, but are {lower:g} and {upper:g}")
