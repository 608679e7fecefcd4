"""A tiny case of a public model, which is one row of the table in docs/gradients.md."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax

from exchrisk_jax import (
    _runtime,
    distributions as d,
    montecarlo,
)

TRANSFORMATIONS = ("jit", "vmap", "grad", "hessian")
FIRST_ORDER, GRAD, NOTHING = ("jit", "vmap", "grad"), ("grad",), ()
KEY = jax.random.key(0)


def as_is(figures):
    return figures


class Row(NamedTuple):
    """`use(build())` gives figures. The arguments of both are traced, at their defaults."""

    package: str
    title: str
    build: Callable
    use: Callable = as_is
    supports: tuple[str, ...] = TRANSFORMATIONS

    def arguments(self):
        return defaults_of(self.build) | defaults_of(self.use)

    def figures(self, model=None, **given):
        if model is None:
            model = self.build(**{k: given[k] for k in defaults_of(self.build) if k in given})
        found = self.use(model, **{k: given[k] for k in defaults_of(self.use) if k in given})
        xp = _runtime.numpy_for(found)
        return xp.concatenate([xp.ravel(xp.asarray(x)) for x in jax.tree.leaves(found)])


def defaults_of(fn):
    parameters = inspect.signature(fn).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def elliptical_pair(generator, location, scatter):
    return d.MultivariateElliptical(generator, [location, 0.0], [[scatter, 0.01], [0.01, 0.05]])


def simulated(model, method, **asked):
    return montecarlo.simulate(model, KEY, 512, method=method, **asked)
