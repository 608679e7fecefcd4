import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.stats import qmc

from exchrisk_jax import InputError, SimulationWarning, cashflows, credit
from exchrisk_jax.distributions import (
    ComonotonicSum,
    Discrete,
    Empirical,
    Lognormal,
    Mixture,
    Normal,
)
from exchrisk_jax.montecarlo import Model, _sobol, simulate
from exchrisk_jax.montecarlo._tally import Window
from tests.support import check_lowers_for_cuda, close, finite_differences, reference, slow

KEY = jax.random.key(0)


def twenty(mu=0.07, sigma=0.1):
    return cashflows.provision([1.0] * 20, cashflows.Brownian(mu, sigma))


def within(estimate, truth, slack=0.0):
    assert (np.abs(estimate.value - np.asarray(truth)) <= 4 * estimate.stderr + slack).all()


@pytest.mark.optimised
def test_six_digits_of_the_provision():
    rows = reference("real-data")["provision20_true_values"]["values"]
    run = simulate(twenty(), KEY, 2**19, levels=[row["level"] for row in rows])
    assert (run.tvar.stderr < 2e-6 * run.tvar.value).all()
    theirs = 4 * np.array([row["TVaR_stderr"] for row in rows])
    within(run.tvar, [row["TVaR"] for row in rows], theirs)
    within(run.quantile, [row["VaR"] for row in rows], theirs)


def test_sobol_points_are_scipys_and_stay_balanced():
    points = _sobol.unscrambled(6, jnp.arange(256))
    ours = np.asarray(_sobol._reversed(points)).T / 2**32
    assert set(map(tuple, ours)) == set(map(tuple, qmc.Sobol(6, scramble=False).random(256)))
    u = np.asarray(_sobol.scrambled(points[..., None], jax.random.bits(KEY, (6, 3, 1), "uint32")))
    for bits in range(9):
        assert len(set(zip(u[0] * 2**bits // 1, u[1] * 2 ** (8 - bits) // 1, strict=True))) == 256


def test_every_bit_of_an_index_gives_scipys_point():
    order = np.arange(0, 2**_sobol.BITS, 257)
    points = _sobol.unscrambled(40, jnp.asarray(order ^ (order >> 1)))  # SciPy uses Gray code.
    theirs = qmc.Sobol(40, scramble=False).random_base2(_sobol.BITS)[order]
    np.testing.assert_array_equal(np.asarray(_sobol._reversed(points)).T / 2**32, theirs)


@given(st.integers(0, 99), st.sampled_from([1e-4, 0.3, 0.9, 0.9999]), st.sampled_from([0, 2, 12]))
def test_the_tally_is_exact_and_small(seed, level, digits):
    batches = np.sort(np.random.default_rng(seed).lognormal(size=(30, 4000)).round(digits))
    window, law = Window(level), Empirical(batches.ravel())
    for batch in batches:
        window.add(batch)
    _, _, own, (_, total, _) = window.estimates()
    assert own == law.quantile(level)
    close(total / batches.size, law.esf(level), 1e-11)
    assert window.values.size < 4000


@pytest.mark.parametrize("method", ["plain", "auto"])
def test_a_seed_fixes_the_result_traced_or_not(method):
    def run(sigma, key=KEY):
        return simulate(
            twenty(sigma=sigma), key, 20_000, levels=[0.9], retentions=[12], method=method
        )

    first, again, traced = (jax.tree.leaves(f(0.1)) for f in (run, run, jax.jit(run)))
    assert np.hstack(first).tolist() == np.hstack(again).tolist()
    close(np.hstack(traced[::2]), np.hstack(first[::2]), 1e-9)
    close(np.hstack(traced[1::2]), np.hstack(first[1::2]), 1e-2)
    assert run(0.1, jax.random.key(1)).mean.value != first[0]
    check_lowers_for_cuda(run, 0.1)


@pytest.mark.parametrize("method", ["plain", *slow("auto")])
def test_gradients_against_finite_differences(method):
    def figures(x):
        run = simulate(twenty(*x), KEY, 2**14, levels=[0.99], retentions=[12], method=method)
        return jnp.hstack(
            [e.value for e in (run.mean, run.sd, run.quantile, run.tvar, run.stop_loss)]
        )

    x = np.array([0.07, 0.1])
    close(jax.jacobian(figures)(x), finite_differences(figures, x, 1e-6), 1e-4)


@pytest.mark.slow
def test_gradients_through_discrete_draws():
    def slopes(estimate, x):
        found = jax.vmap(jax.grad(estimate), (None, 0))(x, jax.random.split(KEY, 16))
        return found.mean(), found.std(ddof=1) / 4

    def law(pd):
        return credit.Frechet.calibrate(pd, 0.02)

    def lives(c, policies):
        returns = cashflows.Brownian(0.05, 0.1)
        return cashflows.annuity(110, returns, mortality=cashflows.Makeham(c=c), policies=policies)

    def coin(p):
        return Discrete(jnp.array([0.0, 5]), jnp.stack([1 - p, p]))

    for model, exact, x in [
        (lambda x: credit.DefaultCount(law(x), 50), lambda x: 50 * x, 0.1),
        (lambda c: lives(c, 1), lambda c: lives(c, 1).mean(), 1.09),
        (lambda c: lives(c, 9), lambda c: lives(c, 9).mean(), 1.09),
        (coin, lambda p: 5 * p, 0.3),
    ]:
        found, error = slopes(
            lambda x, k, m=model: simulate(m(x), k, 4096, method="plain").mean.value, x
        )
        assert abs(found - jax.grad(exact)(x)) < 5 * error + 1e-9 < 0.1 * abs(found)


def test_gradient_in_what_a_function_closes_over():
    def tail(s):
        return simulate(lambda key: s * jax.random.normal(key), KEY, 4096, levels=[0.9]).tvar.value[
            0
        ]

    close(jax.grad(tail)(2.0), tail(1.0))


def test_a_model_of_your_own_may_hold_a_key():
    class Shifted(Model):
        for_shift: jax.Array

        def sample(self, key, size):
            return jax.random.normal(self.for_shift) + jax.random.uniform(key, (size,))

    within(simulate(Shifted(KEY), KEY).mean, jax.random.normal(KEY) + 0.5)


def test_a_distribution_is_drawn_by_its_quantiles():
    within(simulate(Lognormal(0, 0.5), KEY, levels=[0.9]).tvar, Lognormal(0, 0.5).tvar(0.9))


@pytest.mark.parametrize("method", ["plain", "auto"])
def test_no_volatility(method):
    model = twenty(sigma=0)
    run = simulate(model, KEY, 4096, levels=[0.9], method=method)
    close(np.hstack([run.mean.value, run.quantile.value, run.tvar.value]), model.mean())
    close(np.hstack([run.sd.value, run.tvar.stderr]), 0, atol=1e-14)


@pytest.mark.parametrize("policies", [1, 50])
@pytest.mark.parametrize("sigma", [0, 1e-6, 1e-3])
@pytest.mark.slow
def test_laws_too_sharp_to_condition_stay_honest(policies, sigma):
    model = cashflows.annuity(105, cashflows.Brownian(0.05, sigma), policies=policies)
    auto, plain = (simulate(model, KEY, levels=[0.1, 0.9], method=m) for m in ("auto", "plain"))
    within(auto.tvar, plain.tvar.value, 4 * plain.tvar.stderr)
    within(auto.quantile, plain.quantile.value, 4 * plain.quantile.stderr + 1e-12)


@pytest.mark.parametrize(("method", "precision"), [("plain", 1e-3), ("auto", 2e-6)])
@pytest.mark.optimised
def test_a_run_stops_at_its_precision(method, precision):
    seen = []
    options = {"levels": [0.99], "method": method, "precision": precision}
    run = simulate(twenty(), KEY, progress=lambda done, _: seen.append(done), **options)
    assert precision / 8 < run.tvar.stderr[0] / run.tvar.value[0] <= precision
    assert seen == sorted(seen) and run.paths in seen
    with pytest.warns(SimulationWarning, match="above the `precision`"):
        simulate(twenty(), KEY, 20_000, **options)


def test_thin_tails_give_a_warning():
    with pytest.warns(SimulationWarning, match="too few paths"):
        run = simulate(twenty(), KEY, 1000, levels=[0.5, 0.999], retentions=[40], method="plain")
    assert "level 0.999 " in run.warnings[0] and "100,000" in run.warnings[0]
    assert "retention 40" in run.warnings[1]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((twenty(), 0), {}, "`key`"),
        ((twenty(), KEY, 1e12), {}, "`paths`"),
        ((twenty(), KEY), {"method": "sobol"}, "`method`"),
        ((twenty(), KEY), {"levels": [99]}, "`levels`"),
        ((3, KEY), {}, "`model` must be"),
        ((lambda key: jax.random.normal(key, 3), KEY), {}, "one loss"),
        ((lambda key: jnp.log(jax.random.normal(key)), KEY), {}, "not a number"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(InputError, match=message):
        simulate(*arguments, **options)


@pytest.mark.slow
def test_sums_that_turn_are_still_conditioned():
    model = cashflows.provision([5.0, 1, 1, -1, -1], cashflows.Brownian(0.03, 0.3))
    auto = simulate(model, KEY, 2**13, levels=[0.1, 0.95])
    plain = simulate(model, KEY, 2**18, levels=[0.1, 0.95], method="plain")
    assert auto.method == "conditional"
    within(auto.mean, model.mean())
    within(auto.tvar, plain.tvar.value, 4 * plain.tvar.stderr)
    within(auto.quantile, plain.quantile.value, 4 * plain.quantile.stderr)


def test_models_and_runs_print_their_values():
    assert repr(cashflows.Brownian(0.07, 0.1)) == "Brownian(mu=0.07, sigma=0.1)"
    run = simulate(lambda key: jnp.array(2.5), KEY, 4096, levels=[0.5])
    assert "tvar=Estimate(value=[2.5], stderr=[0])" in repr(run)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        lambda p: Mixture([Normal(0, 1), Normal(20, 1)], jnp.stack([1 - p, p])),
        lambda p: ComonotonicSum([Discrete([0, 20], jnp.stack([1 - p, p])), Normal(0, 1)]),
    ],
    ids=["mixture", "comonotonic"],
)
def test_the_slope_in_a_probability_that_moves_a_jump(law):
    slope = jax.grad(lambda p: simulate(law(p), KEY, 2**14, levels=[0.5]).mean.value)(0.25)
    # The score is 4 or -4/3, and the loss's gap to its mean about 15 or -5.
    close(slope, 20, rtol=0, atol=4 * 23.3 / 2**7)


def test_sobol_numbers_are_the_same_without_scipys_table(monkeypatch, tmp_path):
    read = _sobol._direction_numbers.__wrapped__(700)
    monkeypatch.setattr(_sobol, "_TABLE", tmp_path / "absent.npz")
    np.testing.assert_array_equal(_sobol._direction_numbers.__wrapped__(700), read)
