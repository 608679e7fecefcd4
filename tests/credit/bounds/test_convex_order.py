import jax
import numpy as np
import pytest
from scipy import optimize

from exchrisk_jax import InputError, credit
from exchrisk_jax.distributions import convex_order
from tests.credit.oracles import FAMILIES
from tests.support import check_lowers_for_cuda, close, finite_differences, reference

PD, RHO = 0.049, (0.00313 - 0.049**2) / (0.049 * 0.951)
PUBLISHED = reference("envelopes")


@pytest.mark.parametrize("case", PUBLISHED["envelopes"], ids=lambda case: case["name"])
def test_reference_envelopes(case):
    bounds = credit.envelope(PD, RHO, case["n"], **case["options"])
    close(bounds.lower.tvar(case["levels"]), case["lower"], 1e-10)
    close(bounds.upper.tvar(case["levels"]), case["upper"], 1e-10)


@pytest.mark.parametrize("case", PUBLISHED["models"], ids=lambda case: case["name"])
def test_the_models_of_the_published_tables(case):
    rho = {"independent": 0, "comonotonic": 1}.get(case["model"], RHO)
    law = FAMILIES.get(case["model"], credit.Frechet).calibrate(PD, rho)
    close(credit.defaults(law, case["n"]).tvar(case["levels"]), case["TVaR"], 1e-10)


@pytest.mark.parametrize(
    ("pd", "rho"), [(PD, RHO), (1e-6, 0.99), (0.999, 1e-8), (0.5, 0), (0.2, 1)]
)
def test_every_law_lies_inside(pd, rho):
    bounds = credit.envelope(pd, rho, 1000)
    for family in FAMILIES.values():
        count = credit.defaults(family.calibrate(pd, rho), 1000)
        assert convex_order(bounds.lower, count)
        assert convex_order(count, bounds.upper)


@pytest.mark.parametrize("moments", [2, 3, 4, 5])
def test_grid_curves_against_a_general_solver(moments):
    grid = np.arange(31) / 30
    weights = np.random.default_rng(moments).dirichlet(np.full(31, 0.3))
    powers = grid ** np.arange(moments + 1)[:, None]
    z = powers @ weights
    rho = (z[2] - z[1] ** 2) / (z[1] - z[1] ** 2)
    bounds = credit.envelope(z[1], rho, 200, higher_moments=z[3:], grid=30)
    for d in grid[::3]:
        for sign, law in ((1, bounds.lower_law), (-1, bounds.upper_law)):
            best = optimize.linprog(sign * np.maximum(grid - d, 0), A_eq=powers, b_eq=z).fun
            close(law.weights @ np.maximum(law.values - d, 0), sign * best, 1e-7, 1e-9)


@pytest.mark.slow
def test_gradient_of_the_bounds():
    def tails(x):
        bounds = credit.envelope(x[0], x[1], 200)
        return bounds.lower.tvar(0.99) + bounds.upper.tvar(0.99)

    x = np.array([PD, RHO])
    close(jax.grad(tails)(x), finite_differences(tails, x, 1e-5), 1e-7)
    check_lowers_for_cuda(tails, x)


@pytest.mark.parametrize(
    ("rho", "options", "message"),
    [
        (-0.01, {}, "cannot reach `rho`"),
        (RHO, {"higher_moments": [0.01]}, "no mixture has the third moment 0.01"),
        (1e-5, {"grid": 10}, "choose a finer grid"),
        (RHO, {"grid": 10**6}, "`grid` must be a whole number"),
    ],
)
def test_impossible_moments_are_explained(rho, options, message):
    with pytest.raises(InputError, match=message):
        credit.envelope(PD, rho, 200, **options)
