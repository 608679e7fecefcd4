"""What each transformation must give on a row: its direct figures, or their finite differences."""

import contextlib
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from exchrisk_jax import UnsupportedTransformation
from tests.support import close, finite_differences
from tests.transformations.row import defaults_of

# A fourth-order second difference with this step is off by about 1e-6 where values hold 12 digits.
STEP = 2e-3


class Case:
    """A row as a function of x, the multiples of its arguments, at x = 1."""

    def __init__(self, row):
        self.row, self.arguments = row, row.arguments()
        self.x = np.ones(len(self.arguments))

    def figures(self, x):
        named = enumerate(self.arguments.items())
        return self.row.figures(**{name: value * x[j] for j, (name, value) in named})

    @functools.cached_property
    def direct(self):
        return np.asarray(self.figures(self.x))

    @functools.cached_property
    def weights(self):
        """They make one number of order 1, in which each figure counts differently."""
        sizes = np.abs(self.direct) + 1e-6 * np.abs(self.direct).max()
        return 1 / sizes / np.sqrt(np.arange(1, sizes.size + 1))

    def total(self, x):
        return np.asarray(self.figures(x)) @ self.weights

    def derivatives(self, order):
        """The figures and the total's gradient, and for the second `order` its Hessian first."""
        weights = self.weights

        def total(x):
            figures = self.figures(x)
            return figures @ weights, figures

        def gradient(x):
            slopes, figures = jax.grad(total, has_aux=True)(x)
            return slopes, (figures, slopes)

        fn = jax.jacfwd(gradient, has_aux=True) if order == 2 else gradient
        return self.compiled(fn, "hessian" if order == 2 else "grad")(self.x)

    @functools.cached_property
    def highest(self):
        """The derivatives of the highest order that the row has. One kernel serves all orders."""
        return self.derivatives(2 if "hessian" in self.row.supports else 1)

    def jit(self):
        if "jit" in self.row.supports:
            close(self.highest[1][0], self.direct, 1e-8, 1e-13)
        jax.jit(self.figures).trace(self.x)

    def vmap(self):
        batch = np.stack([self.x, 1.01 * self.x])
        found = self.compiled(jax.vmap(self.figures), "vmap")(batch)
        close(found, [self.direct, self.figures(batch[1])], 1e-8, 1e-13)

    def grad(self):
        figures, gradient = self.highest[1]
        close(figures, self.direct, 1e-8, 1e-13)
        close(gradient, finite_differences(self.total, self.x, 2e-5), 1e-5, 1e-6)
        assert np.all(gradient != 0), "the case must depend on each of its arguments"

    def hessian(self):
        found = np.asarray(
            (self.highest if "hessian" in self.row.supports else self.derivatives(2))[0]
        )
        close(found, found.T, 1e-6, 1e-8)
        for a, b in itertools.combinations_with_replacement(np.eye(self.x.size), 2):
            along = (a + b) / 2
            values = [self.total(self.x + j * STEP * along) for j in range(-2, 3)]
            expected = np.dot([-1, 16, -30, 16, -1], values) / (12 * STEP**2)
            close(along @ found @ along, expected, 1e-4, 2e-5)

    def compiled(self, fn, transformation):
        """One kernel compiles sooner than many, but a refusal must not come from the `jit`."""
        return jax.jit(fn) if {"jit", transformation} <= set(self.row.supports) else fn

    def in_part(self):
        """Inside a `jit`: each argument traced alone, none traced, and the model closed over."""
        row, later = self.row, defaults_of(self.row.use)
        allowed = () if "jit" in row.supports else (UnsupportedTransformation,)
        for traced in [*({name: value} for name, value in self.arguments.items()), {}]:
            with contextlib.suppress(*allowed):
                assert jax.eval_shape(row.figures, **traced).shape == self.direct.shape
        model = row.build()
        with contextlib.suppress(*allowed):
            jax.eval_shape(lambda later: row.figures(model, **later), later)
        if allowed:
            for name, value in self.arguments.items():
                self.alone(name, value)

    def alone(self, name, value):
        """An argument that is refused with others may not pass by itself with a wrong gradient."""

        def figures(x):
            return self.row.figures(**{name: x[0]})

        with contextlib.suppress(UnsupportedTransformation):
            found = jax.jacrev(figures)(jnp.array([value]))
            close(found, finite_differences(figures, [value], 2e-5), 1e-5, 1e-9)
