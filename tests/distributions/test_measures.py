import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from exchrisk_jax import AccuracyError, InputError
from exchrisk_jax.distributions import (
    BetaDistortion,
    Discrete,
    Empirical,
    Lattice,
    Lognormal,
    Mixture,
    Normal,
    ProportionalHazard,
    Wang,
)
from tests.support import close, finite_differences, slow_but

ATOMS = Discrete([0, 10, 100], [0.9, 0.08, 0.02])


def test_definitions_differ_on_an_atom():
    close(ATOMS.quantile(0.95), 10)
    close(ATOMS.esf(0.95), 1.8)
    close(ATOMS.tvar(0.95), 46)
    close(ATOMS.cte(0.95), 100)
    close(ATOMS.clte(0.95), 0, atol=1e-14)
    close(ATOMS.clte(0.99), 0.8 / 0.98)
    close(ATOMS.rvar(0.85, 0.99), (0.8 + 1) / 0.14)
    close(ATOMS.dutch(), 2.8 + 0.08 * 7.2 + 0.02 * 97.2)
    close(ATOMS.tvar(0), 2.8)


def test_a_level_on_the_edge_of_an_atom_takes_the_lower_value():
    close(ATOMS.quantile([0, 0.9, 0.98, 1]), [0, 0, 10, 100])
    close(Empirical(np.arange(1, 1001)).quantile(np.arange(1, 1001) / 1000), np.arange(1, 1001))


def test_a_conditional_mean_of_nothing_is_refused():
    with pytest.raises(InputError, match="no mass lies above"):
        ATOMS.cte(0.99)
    with pytest.raises(InputError, match="no mass lies below"):
        ATOMS.clte(0.5)


@pytest.mark.parametrize(
    ("law", "peer"),
    [(Normal(3, 2), stats.norm(3, 2)), (Lognormal(0.1, 0.5), stats.lognorm(0.5, 0, np.exp(0.1)))],
)
def test_continuous_laws_against_quadrature(law, peer):
    low, high = peer.ppf([0.2, 0.95])

    def mean(**ends):
        return peer.expect(conditional=True, epsabs=1e-13, epsrel=1e-13, **ends)

    close([law.tvar(0.95), law.cte(0.95), law.rvar(0.95, 1)], mean(lb=high), 1e-11)
    close([law.clte(0.2), law.rvar(0, 0.2)], mean(ub=low), 1e-11)
    close(law.rvar(0.2, 0.95), mean(lb=low, ub=high), 1e-11)
    close(law.expect(lambda x: jnp.maximum(x - high, 0)), law.esf(0.95), 1e-11)
    close(law.sf(peer.isf(1e-200)), 1e-200, 1e-11)


def test_distortions_have_their_closed_forms():
    normal, lognormal, z = Normal(3, 2), Lognormal(0.1, 0.5), stats.norm.ppf(0.95)
    close(normal.distorted(Wang(0.95)), 3 + 2 * z)
    close(lognormal.distorted(Wang(0.95)), 2.8503073012724442)
    close(normal.distorted(BetaDistortion(1, 2)), 3 + 2 / np.sqrt(np.pi))  # The larger of two.
    exact = mp.quad(lambda x: mp.sqrt(mp.ncdf((0.1 - mp.log(x)) / 0.5)), [0, 1, 5, 50, 1e4])
    close(lognormal.distorted(ProportionalHazard(0.5)), float(exact), 1e-11)
    close(ATOMS.distorted(ProportionalHazard(0.5)), 10 * 0.1**0.5 + 90 * 0.02**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("law", [ATOMS, Mixture([ATOMS, Normal(5, 30)], [0.5, 0.5])])
def test_own_distortions_give_var_and_tvar(law):
    close(law.distorted(lambda s: jnp.minimum(s / 0.05, 1)), law.tvar(0.95), 1e-11)
    close(law.distorted(lambda s: s > 0.05), law.quantile(0.95), 1e-11)
    close(law.expect(jnp.square), law.variance() + law.mean() ** 2, 1e-11)


def test_an_infinite_expectation_is_not_given_a_number():
    with pytest.raises(AccuracyError, match="infinite or undefined"):
        Normal(0, 1).expect(lambda x: jnp.exp(x * x / 2))


COHERENT = {
    "tvar": lambda law: law.tvar(0.7),
    "wang": lambda law: law.distorted(Wang(0.9)),
    "hazard": lambda law: law.distorted(ProportionalHazard(0.4)),
    "beta": lambda law: law.distorted(BetaDistortion(0.5, 3)),
    "dutch": lambda law: law.dutch(),
}
MEASURES = COHERENT | {"var": lambda law: law.quantile(0.7), "rvar": lambda law: law.rvar(0.3, 0.8)}
scenarios = st.lists(st.integers(-50, 50), min_size=8, max_size=8).map(np.array)


@pytest.mark.parametrize("name", slow_but(MEASURES, "tvar", "var", "dutch"))
@given(x=scenarios, y=scenarios)
def test_properties_that_hold(name, x, y):
    def rho(losses):
        return float(MEASURES[name](Empirical(losses)))

    close(rho(3 * x + 7), 3 * rho(x) + 7, atol=1e-11)
    assert rho(x) <= rho(np.maximum(x, y)) + 1e-11
    if name in COHERENT:
        assert rho(x + y) <= rho(x) + rho(y) + 1e-11
    if name != "dutch":
        close(rho(np.sort(x) + np.sort(y)), rho(x) + rho(y), atol=1e-11)


def test_properties_that_fail():
    def gain(measure, x, y):
        return measure(Empirical(np.add(x, y))) - measure(Empirical(x)) - measure(Empirical(y))

    assert gain(lambda law: law.quantile(0.75), [1, 0, 0, 0], [0, 1, 0, 0]) == 1
    assert gain(lambda law: law.cte(0.25), [0, 0, 0, 9], [0, 1, 2, 3]) < -1  # Comonotonic.
    assert gain(lambda law: law.cte(0.25), [0, 1, 1, 9], [1, 0, 0, 0]) > 1
    assert gain(lambda law: law.esf(0.5), [1, 1, 1, 0], [1, 1, 0, 1]) > 0.4
    assert gain(lambda law: law.dutch(), [0, 0, 0, 4], [0, 4, 4, 4]) < -0.1  # Comonotonic.


@pytest.mark.slow
def test_gradients_of_a_mixture():
    def measures(x):
        law = Mixture(
            [Lognormal(x[0], x[1]), Discrete(jnp.stack([0.0, x[2]]), [0.5, 0.5])],
            jnp.stack([x[3], 1 - x[3]]),
        )
        tails = law.quantile(jnp.array([0.7, 0.97])), law.tvar(0.9), law.distorted(Wang(0.8))
        return jnp.hstack([*tails, law.expect(jnp.tanh)])

    x = jnp.array([0.2, 0.6, 1.5, 0.6])
    close(jax.jit(jax.jacrev(measures))(x), finite_differences(jax.jit(measures), x), 1e-7, 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Normal(0, -1), r"`sigma` must be in \(0, inf\), but is -1"),
        (lambda: Discrete([1, 2], [0.5, 0.6]), "`probs` must sum to 1, but the sum is 1.1"),
        (lambda: Discrete([1, 2], [1.0]), "`probs` must have 2 entries"),
        (lambda: Lattice([1.5, -0.5]), "`probs` must be in"),
        (lambda: Empirical([]), "`samples` must be a list"),
        (lambda: Empirical([1, np.nan]), "`samples` must be in"),
        (lambda: Mixture([1, 2], [0.5, 0.5]), "`components`"),
        (lambda: ATOMS.tvar(1), "`level`"),
        (lambda: ATOMS.tvar("high"), "`level` must be numeric"),
        (lambda: ATOMS.rvar(0.9, 0.5), "`lower` must be below `upper`"),
        (lambda: ATOMS.distorted(lambda s: 1 - s), "`g` must rise"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_bad_traced_argument_spoils_the_gradient_too():
    assert np.isnan(jax.value_and_grad(lambda sigma: Normal(0, sigma).tvar(0.9))(-1.0)).all()


def test_a_pmf_that_is_summed_in_chunks():
    n = 5_000_001
    law = Lattice(np.full(n, 1 / n))
    close([law.mean(), law.variance()], [(n - 1) / 2, (n * n - 1) / 12])
    close(law.stop_loss(1e6), 4e6 * (4e6 + 1) / 2 / n)


def test_a_decimal_unit_keeps_its_atoms():
    law = Lattice(np.full(11, 1 / 11), unit=0.1)
    close(law.cdf([0.3, 0.6, 0.7]), np.array([4, 7, 8]) / 11)
    close(law.clte(4 / 11), 0.1)
    close(Mixture([law, Normal(9, 1)], [0.5, 0.5]).cte(0.18), (4.9 / 11 + 9) / (7 / 11 + 1), 1e-9)


@pytest.mark.slow
def test_second_derivative_of_a_quantile_found_by_search():
    def var(sigma):
        return Mixture([Normal(0, sigma), Normal(1, 1)], [0.5, 0.5]).quantile(0.9)

    expected = finite_differences(lambda x: jax.grad(var)(x[0]), [2.0])[0]
    close(jax.hessian(var)(2.0), expected, 1e-7)


def test_a_component_that_never_occurs_may_have_no_mean():
    close(Mixture([Normal(3, 1), Lognormal(0, 50)], [1, 0]).mean(), 3)


def test_a_batch_and_a_numpy_function_are_refused_by_name():
    batch = jax.vmap(lambda p: Discrete(jnp.arange(2.0), jnp.stack([p, 1 - p])))(np.full(3, 0.4))
    for ask in (batch.mean, lambda: batch.tvar(0.5), lambda: batch.cdf(0.5)):
        with pytest.raises(InputError, match=r"jax\.vmap"):
            ask()
    with pytest.raises(InputError, match="JAX function"):
        ATOMS.distorted(np.sqrt)
