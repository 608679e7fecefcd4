import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from exchrisk_jax import InputError, investing
from exchrisk_jax.distributions import Wang
from exchrisk_jax.investing import Market, Provision, Quantile, Saving, best_share, best_weights
from tests.support import check_lowers_for_cuda, close, finite_differences, reference

TABLES = reference("comonotonic")
MARKET = Market(0.03, [0.06, 0.1], [0.1, 0.2], 0.5)
SAVING, DRIFT, VOL = Saving(np.ones(40)), 7 / 90, 0.1261979632400061


def test_the_tangency_portfolio_lies_on_the_frontier():
    right = TABLES["tangency"]["recomputed"]
    close(
        [*MARKET.tangency(), *MARKET.moments(MARKET.tangency())],
        [*right["weights"], right["drift"], right["vol"]],
    )
    three = Market(0.03, [0.06, 0.1, 0.05], [0.1, 0.2, 0.15], 0.2)
    close(three.frontier(three.moments(three.tangency())[0]), three.tangency(), 1e-10)


@pytest.mark.parametrize(
    ("entry", "plan", "tail"),
    [
        ("optimal_wealth_40", SAVING, "clte"),
        ("optimal_provision_40", Provision(np.ones(40)), "tvar"),
    ],
)
def test_the_reference_optima(entry, plan, tail):
    right = TABLES[entry]["recomputed"]
    for name, objective in (("quantile", Quantile(0.95)), (tail, investing.TailMean(0.95))):
        for bound in ("lower", "upper"):
            found, own = best_share(MARKET, plan, objective, bound=bound), right[f"{bound}_{name}"]
            close(found.share, own["fraction"], 0, 1e-6 * (own["fraction"] > 0))
            close(found.value, own["optimum"], 1e-11)
    by_level = right["lower_by_confidence"]
    found = jax.vmap(lambda p: best_share(MARKET, plan, Quantile(p)))(
        np.array(by_level["confidence"])
    )
    close([found.share, found.value], [by_level["fraction"], by_level["optimum"]], 1e-6)


@pytest.mark.optimised
@pytest.mark.slow
def test_one_payment_has_mertons_solutions():
    plan, kelly = Saving([1.0], horizon=9), (DRIFT - 0.03) / VOL**2
    close(best_share(MARKET, plan, investing.Utility(lambda w: -(w**-2.0))).share, kelly / 3, 1e-6)
    # Wang's distortion gives exp(m + s z + s^2 / 2), which is best at a corner.
    assert best_share(MARKET, plan, investing.Distorted(Wang(0.05)), most=0.8).share == 0
    assert best_share(MARKET, plan, investing.Distorted(Wang(0.4)), most=0.8).share == 0.8
    with pytest.raises(InputError, match="no optimum"):
        best_share(MARKET, plan, investing.Distorted(Wang(0.4)))


def test_a_target_and_its_probability_are_inverse():
    found = best_share(MARKET, SAVING, Quantile(0.9))
    again = best_share(MARKET, SAVING, investing.Probability(found.value))
    close([again.share, again.value], [found.share, 0.9], 1e-6)
    close(investing.least_saving(MARKET, SAVING, 1e6, 0.9).value, 1e6 / found.value)


@pytest.mark.slow
def test_savings_and_then_withdrawals_against_a_scan():
    plan = Saving([3, 3, 3, -2, -2], times=[0, 5, 10, 15, 20])
    found = best_share(MARKET, plan, Quantile(0.7))
    tail = jax.jit(lambda x: plan.outcome(0.03 + x * (DRIFT - 0.03), x * VOL).lower().quantile(0.3))
    assert found.value >= max(map(tail, np.linspace(0, 6, 61))) > 0.99 * found.value


def test_gradients_in_the_market():
    def optimum(x):
        return jnp.stack(
            best_share(Market(x[0], x[1:3], [0.1, 0.2], 0.5), SAVING, Quantile(0.9))[:2]
        )

    x = np.array([0.03, 0.06, 0.1])
    close(jax.jacobian(optimum)(x), finite_differences(optimum, x, 1e-2), 1e-4)
    check_lowers_for_cuda(optimum, x)


@pytest.mark.parametrize(("confidence", "most"), [(0.75, 0.6), (0.93, 0.3), (0.999, 1)])
def test_constraints_against_slsqp(confidence, most):
    market = Market(0.03, [0.06, 0.1, 0.035], [0.1, 0.2, 0.15], 0.5)
    objective = Quantile(confidence)
    found = best_weights(market, SAVING, objective, borrowing=False, least=0, most=most)
    loss = jax.jit(
        jax.value_and_grad(
            lambda w: -SAVING.outcome(*market.moments(w)).lower().quantile(1 - confidence)
        )
    )
    budget = optimize.LinearConstraint(np.ones(3), ub=1)
    peer = optimize.minimize(
        loss, [0.2] * 3, jac=True, bounds=[(0, most)] * 3, constraints=budget, tol=1e-13
    )
    close(found.weights, peer.x, 0, 1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Market(0.03, [0.05] * 3, [0.1] * 3, -0.6), "positive definite"),
        (lambda: Market(0.03, [0.05, 0.06], [0.1]), "`vols` has 1"),
        (lambda: Market(0.08, [0.05, 0.06], [0.1, 0.2]).tangency(), "no tangency portfolio"),
        (lambda: best_weights(MARKET, SAVING, Quantile(0.9), borrowing=False, least=0.6), "no mix"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
