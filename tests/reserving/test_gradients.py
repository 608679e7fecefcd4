import jax
import jax.numpy as jnp
import numpy as np
import pytest

from exchrisk_jax import InputError, reserving
from exchrisk_jax.cashflows import Brownian
from exchrisk_jax.errors import UnsupportedTransformation
from exchrisk_jax.reserving import Triangle
from tests.reserving.support import made_up
from tests.support import close, finite_differences, slow_but

CELLS = made_up(4, 4)
KNOWN = ~np.isnan(CELLS)
SHAPES = {
    "triangle": (CELLS, False),
    "trapezoid": (made_up(5, 3).cumsum(axis=1), True),
    "hole": (made_up(5, 4, hole=True), False),
    "gap": (np.where(np.isnan(made_up(5, 4, hole=True)), np.nan, made_up(5, 4).cumsum(1)), True),
    "refund": (CELLS * np.array([[1, 1, -0.1, 1]]), False),
}


def check_gradient(figures, cells, cumulative, *, hidden=True, moved=None):
    """Reverse mode against differences of the host's figures, in the cells that are `moved`."""
    known = ~np.isnan(cells)
    moved = known if moved is None else moved

    def on_host(x):
        changed = cells.copy()
        changed[moved] = x
        return figures(Triangle(changed, cumulative=cumulative))

    def traced(cells):
        triangle = Triangle(cells, cumulative=cumulative, known=known if hidden else None)
        return (figures(triangle),) * 2

    differentiated = jax.jacrev(traced, has_aux=True)
    jacobian, value = (jax.jit(differentiated) if hidden else differentiated)(cells)
    close(value, on_host(cells[moved]), 1e-9, 1e-12)
    assert np.isfinite(jacobian).all()
    assert not jacobian[:, ~known].any()
    close(jacobian[:, moved], finite_differences(on_host, cells[moved]), 2e-6, 1e-8)


def ladder(triangle):
    return jnp.hstack(reserving.chain_ladder(triangle)[:6])


def summary(fit):
    residuals = jnp.nan_to_num(fit.residuals).ravel()
    reserve = fit.reserve(Brownian(0.05, 0.1))
    return jnp.hstack([fit.expected_payments(), fit.dispersion, residuals, reserve.sd()])


@pytest.mark.parametrize("shape", slow_but(SHAPES, "hole"))
def test_the_chain_ladder_and_macks_errors(shape):
    check_gradient(ladder, *SHAPES[shape])


@pytest.mark.slow
def test_grad_sees_which_cells_are_unknown():
    check_gradient(ladder, *SHAPES["hole"], hidden=False)
    check_gradient(lambda t: summary(reserving.glm(t, "gamma")), *SHAPES["gap"], hidden=False)


def test_a_zero_has_a_derivative():
    cells = CELLS * (np.arange(4) < 3)[:, None] * (np.arange(4) < 3)[None, :]
    check_gradient(lambda t: reserving.chain_ladder(t).reserves, cells, False)
    moved = np.nan_to_num(cells) > 0
    check_gradient(lambda t: summary(reserving.glm(t))[:4], cells, False, moved=moved)


def test_an_infinite_error_has_no_derivative_and_spoils_no_other():
    cells = np.array([[0, 5, 6], [4, 7, np.nan], [3, np.nan, np.nan]])

    def totals(x):
        return reserving.chain_ladder(Triangle(x, cumulative=True, known=~np.isnan(cells)))[4:6]

    error, slopes = jax.jit(jax.value_and_grad(lambda x: totals(x)[1]))(cells)
    assert error == np.inf
    assert np.isnan(slopes).any()
    close(jax.jit(jax.grad(lambda x: totals(x)[0]))(cells)[2, 0], 12 / 4 * 6 / 5 - 1)


MODELS = {
    "odp": (reserving.glm, "refund"),
    "odp-hole": (reserving.glm, "hole"),
    "gamma": (lambda t: reserving.glm(t, "gamma", dispersion="deviance"), "triangle"),
    "normal-gap": (lambda t: reserving.glm(t, "normal", link=0.5), "gap"),
    "hoerl": (lambda t: reserving.glm(t, "inverse-gaussian", predictor="hoerl"), "trapezoid"),
    "lognormal": (reserving.lognormal, "gap"),
}


@pytest.mark.parametrize("model", slow_but(MODELS, "gamma"))
def test_fits(model):
    fit, shape = MODELS[model]
    check_gradient(lambda triangle: summary(fit(triangle)), *SHAPES[shape])


def test_the_lognormal_estimators():
    check_gradient(
        lambda t: jnp.hstack([*reserving.lognormal(t).estimators().values()]), CELLS, False
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [("odp", {}), ("odp", {"variant": "hoedemakers", "origin": 3}), ("lognormal", {})],
)
def test_the_bounds_in_the_cells_and_the_returns(model, options):
    def bounds(x):
        triangle = Triangle([x[:4], x[4:7], x[7:9], x[9:10]], cumulative=False)
        reserve = MODELS[model][0](triangle).reserve(Brownian(*x[10:]), **options)
        return jnp.stack([reserve.lower().quantile(0.95), reserve.upper().tvar(0.95)])

    x = np.append(CELLS[KNOWN], [0.05, 0.1])
    close(jax.jit(jax.jacrev(bounds))(x), finite_differences(bounds, x, 1e-3), 1e-5, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["gamma", "odp-hole"])
def test_second_derivatives_and_batches(model):
    fit, (cells, cumulative) = MODELS[model][0], SHAPES[MODELS[model][1]]
    known = ~np.isnan(cells)

    def sd(x):
        grid = jnp.zeros(cells.shape).at[known].set(x)
        return fit(Triangle(grid, cumulative=cumulative, known=known)).reserve().sd()

    x = cells[known]
    close(jax.jit(jax.hessian(sd))(x), finite_differences(jax.jit(jax.grad(sd)), x), 1e-5, 1e-10)
    batch = jax.jit(jax.vmap(sd))(np.stack([x, 2 * x, np.append(x[1:], np.nan)]))
    close(batch[:2], np.array([1, 2]) * sd(x), 1e-9)
    assert np.isnan(batch[2])


@pytest.mark.slow
def test_the_bootstraps_and_the_capm_margin():
    fit, key = reserving.glm(Triangle(CELLS, cumulative=False)), jax.random.key(0)

    @jax.jit
    def figures(x):
        drawn = reserving.PredictiveBootstrap(fit, Brownian(*x)).sample(key, 8)
        refitted = reserving.quantile_bootstrap(fit, Brownian(*x), key, replicates=2)
        capm = reserving.CapmReserve(
            [0, x[0]], [0.1, x[1]], rate=x[0], premium=0.06, market_vol=x[1]
        )
        return jnp.hstack([drawn, refitted, capm.security_margin(0.9)])

    x = np.array([0.05, 0.1])
    close(jax.jacrev(figures)(x), finite_differences(figures, x), 1e-6)


def test_what_cannot_be_traced_is_refused():
    def fit(cells, **options):
        return reserving.glm(Triangle(cells, cumulative=False, known=KNOWN), **options)

    for fn, advice in (
        (lambda x: Triangle(x, cumulative=False), "known="),
        (lambda x: Triangle(x, cumulative=False, known=x > 0), "`known`"),
        (lambda x: fit(x, weights=x), "`weights`"),
        (lambda x: fit(x).diagnostics(), "diagnostics"),
        (lambda x: reserving.PredictiveBootstrap(fit(x)), "bootstrap"),
        (lambda x: reserving.quantile_bootstrap(fit(x), Brownian(0, 0), None), "bootstrap"),
    ):
        with pytest.raises(UnsupportedTransformation, match=advice):
            jax.eval_shape(fn, CELLS)
    with pytest.raises(InputError, match="`known`"):
        Triangle(CELLS, cumulative=False, known=KNOWN[1:])
    with pytest.raises(InputError, match="origin 1, development 3"):
        jax.grad(lambda x: reserving.lognormal(Triangle(x, cumulative=False)))(SHAPES["refund"][0])
