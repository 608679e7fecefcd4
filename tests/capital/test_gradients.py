import jax
import jax.numpy as jnp
import numpy as np
import pytest

from exchrisk_jax import capital, distributions
from exchrisk_jax.errors import UnsupportedTransformation
from tests.support import close, finite_differences, slow_but

LOSSES = np.random.default_rng(0).gamma(2, [1, 2, 3], (9, 3))
SIZES = np.random.default_rng(1).uniform(1, 2, 9)
TIED = np.array([[0, 1], [2, 0], [4, 3], [6, 1], [1, 6], [9, 2.5]])


def figures(model, level):
    result = capital.allocate(model, level)
    shares = [result.shares[rule] for rule in sorted(result.shares)]
    rate = [] if result.wang_lambda is None else [result.wang_lambda]
    return jnp.hstack([result.total, result.diversification, result.standalone, *shares, *rate])


def weighted(x):
    sizes = x[27:-1]
    return figures(capital.Scenarios(x[:27].reshape(9, 3), sizes / sizes.sum()), x[-1])


def test_every_rule_in_the_losses_the_weights_and_the_level():
    x = np.hstack([LOSSES.ravel(), SIZES, 0.7])
    gradient = jax.jit(jax.jacrev(weighted))
    close(gradient(x), finite_differences(weighted, x), 1e-6, 1e-8)
    close(jax.jit(jax.hessian(weighted))(x), finite_differences(gradient, x), 1e-5, 1e-7)
    close(jax.jit(jax.vmap(weighted))(np.stack([x, x]))[1], weighted(x), 1e-11)


def test_tied_scenarios_move_together():
    def fn(x):
        return figures(capital.Scenarios(TIED * x[0] + x[None, 1:3], x[3:] / x[3:].sum()), 0.6)

    x = np.hstack([1.0, 2.0, 3.0, SIZES[:6]])
    close(jax.jit(jax.jacrev(fn))(x), finite_differences(fn, x), 1e-6, 1e-8)


def test_a_scenario_of_no_weight_has_a_derivative():
    def fn(w):
        weights = jnp.append(jnp.full(5, (1 - w) / 5), w)
        return figures(capital.Scenarios(TIED * np.array([1.0, 1.1]), weights), 0.3)

    one_sided = (4 * fn(1e-6) - fn(2e-6) - 3 * fn(0.0)) / 2e-6
    close(jax.jit(jax.jacfwd(fn))(0.0), one_sided, 1e-5, 1e-6)


def test_a_missing_rule_spoils_only_itself():
    def shares(losses):
        return capital.allocate(losses, 0.9).shares

    assert np.isnan(jax.jit(shares)(TIED)["wang"]).all()
    assert "wang" not in jax.jvp(shares, (TIED,), (TIED,))[0]
    gradient = jax.grad(lambda x: jax.jit(shares)(x)["tail"][0])(TIED)
    close(gradient, np.outer(np.arange(6) == 5, [1, 0]))


GENERATORS = {
    "normal": lambda _: distributions.NormalGenerator(),
    "student": distributions.StudentGenerator,
}


@pytest.mark.parametrize("name", slow_but(GENERATORS))
def test_an_elliptical_law_in_its_parameters(name):
    def fn(x):
        scatter = jnp.array([[x[2], x[3]], [x[3], 2.0]])
        law = distributions.MultivariateElliptical(GENERATORS[name](x[4]), x[:2], scatter)
        return figures(law, x[5])

    x = np.array([1.0, 2.0, 1.5, 0.4, 4.5, 0.9])
    close(jax.jacrev(fn)(x), finite_differences(fn, x), 1e-5, 1e-7)


def test_fairness_is_refused():
    with pytest.raises(UnsupportedTransformation, match="allocate"):
        jax.eval_shape(lambda x: capital.fairness(x, 0.5), TIED)
