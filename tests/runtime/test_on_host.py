"""A derivative from the host passes every first-order transformation, and no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from exchrisk_jax import UnsupportedTransformation, _runtime

X = np.array([0.3, 0.7])


def waves(x, scale, forward=True):
    at, by = _runtime.host_value("x", (x, scale), "it is a test")
    return _runtime.with_host_derivative(
        "the wave",
        by * np.sin(at),
        (x, scale),
        pullback=lambda ct: (ct * by * np.cos(at), ct @ np.sin(at)),
        pushforward=(lambda dx, ds: by * np.cos(at) * dx + ds * np.sin(at)) if forward else None,
    )


@pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])
def test_first_derivatives(jacobian):
    in_x, in_scale = jacobian(waves, (0, 1))(X, 2.0)
    np.testing.assert_allclose(in_x, np.diag(2 * np.cos(X)))
    np.testing.assert_allclose(in_scale, np.sin(X))


def test_a_mixed_derivative_in_what_comes_after():
    slope = jax.grad(lambda scale, power: jnp.sum(waves(X, scale) ** power))
    expected = np.sum(np.sin(X) ** 2 * (1 + 2 * np.log(np.sin(X))))
    np.testing.assert_allclose(jax.grad(slope, 1)(1.0, 2.0), expected)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (jax.hessian, "no second derivative"),
        (lambda f: jax.grad(jax.grad(f)), "no second derivative"),
        (jax.jit, "`x` may be under grad"),
        (lambda f: lambda s: jax.vmap(f)(jnp.full(2, s)), "`x` may be under grad"),
        (jax.jacfwd, "one mode only"),
        (lambda f: jax.jit(jax.vjp(f, 1.0)[1]), "outside jit"),
    ],
)
def test_the_rest_is_refused(transform, message):
    with pytest.raises(UnsupportedTransformation, match=message):
        transform(lambda scale: waves(X, scale, forward=False).sum())(2.0)
