"""Each published table, recomputed by the product.

A recipe takes a table's reference entry, and gives our figures under the names of its columns.
"""

import jax
import numpy as np
from scipy import stats

from exchrisk_jax import (
    cashflows,
    credit,
    distributions as laws,
    investing,
    montecarlo,
    reserving,
    robust,
)

KEY, PD = jax.random.key(0), 0.049
RHO = (0.00313 - PD**2) / (PD * (1 - PD))
FIVE, SEVEN, RESERVES = (
    cashflows.Brownian(*x) for x in ((0.05, 0.1), (0.07, 0.1), (0.08605, 0.11))
)
MIXTURE = laws.LaplaceMixtureGenerator()


def _tvars(levels, n, grid, named):
    bounds = credit.envelope(PD, RHO, n, grid=grid)
    counts = {name: credit.defaults(law, n) for name, law in named.items()}
    return {
        k: law.tvar(levels)
        for k, law in {**counts, "min": bounds.lower, "max": bounds.upper}.items()
    }


def marceau2019_calibration(inputs):
    shape = 1 / credit.GammaHazard.calibrate(PD, RHO).alpha
    alpha = credit.StableHazard.calibrate(PD, RHO).alpha
    rates = {"gamma_r": (1 - PD) ** (-1 / shape) - 1, "stable_r": (-np.log1p(-PD)) ** alpha}
    return {
        "rho": credit.Beta.calibrate(PD, RHO).rho,
        "gamma_alpha": shape,
        "stable_alpha": alpha,
        **rates,
    }


def marceau2019_tvar(inputs):
    families = {"frechet": credit.Frechet, "stable": credit.StableHazard, "gamma": credit.Gamma}
    named = {"independent": credit.Independent(PD), "comonotonic": credit.Comonotonic(PD)}
    named |= {name: family.calibrate(PD, RHO) for name, family in families.items()}
    return {name: x / 1000 for name, x in _tvars(inputs["kappa"], 1000, 100, named).items()}


def marceau2014_tvar(inputs):
    found = _tvars(inputs["kappa"], 10_000, 50, {"independent": credit.Independent(PD)})
    return found | {
        "variance": credit.defaults(credit.Frechet.calibrate(PD, RHO), 10_000).variance()
    }


def _ruin_laws():
    grid = np.arange(1001) / 1000
    rounded = credit.Discrete(grid[1:], np.diff(stats.beta(3.08, 59.8).cdf(grid)))
    return {"discretised": rounded, "continuous": credit.Beta(3.08, 59.8)}


def marceau2014_ruin(inputs):
    named = {f"exchangeable_{name}": law for name, law in _ruin_laws().items()}
    lenders = {
        k: credit.Ruin(law, 15)
        for k, law in {"independent": credit.Independent(PD), **named}.items()
    }
    return {
        name: [*each.probability(inputs["u"][:-1]), each.floor()] for name, each in lenders.items()
    }


def marceau2014_ruin_limit(inputs):
    return {
        k: [credit.Ruin(law, b).floor() for b in inputs["b"]] for k, law in _ruin_laws().items()
    }


def zeta2_lower_limit(inputs):
    return {str(n): PD * (PD + credit.least_rho(PD, n) * (1 - PD)) for n in (2, 10, 20, 100, 1000)}


def cossette2002_table2(inputs):
    book = credit.Book(np.repeat(inputs["q"], 10), np.tile(np.arange(1, 11), 4), count=25)
    found = {}
    for name, g in (("independent", 0), ("gamma0.5", 0.5), ("gamma0.9", 0.9)):
        own = credit.Portfolio(book, credit.LogarithmicFactor(-np.log1p(-g)))
        found |= {
            f"{name}_exact": own.exact,
            f"{name}_cp1": own.poisson_mean(),
            "comonotonic": own.comonotonic(),
        }
    return {name: law.stop_loss(inputs["d"]) for name, law in found.items()}


def _upper(levels, **shape):
    return robust.var_range(levels, mean=10, sd=13, **shape).upper


def bernard2024_credit(inputs):
    levels, model = inputs["alpha"], stats.beta(*inputs["a_b"], scale=1e4)
    known = robust.Assumptions(mean=10, sd=13, unimodal=True, trusted=(model, 0.75))
    return {
        "beta": model.ppf(levels),
        "cantelli": _upper(levels),
        "unimodal": _upper(levels, unimodal=True),
        "nonnegative": _upper(levels, unimodal=True, nonnegative=True),
        "trusted_to_075": [robust.bounds(known, robust.VaR(p)).upper.value for p in levels],
    }


def nonnegative_unimodal_low_levels(inputs):
    return {"": _upper(inputs["alpha"], unimodal=True, nonnegative=True)}


def provision20_tvar(inputs):
    model, p = cashflows.provision(np.ones(20), SEVEN), inputs["p"]
    simulated = montecarlo.simulate(model, KEY, levels=p).tvar.value
    return {"lower": model.lower().tvar(p), "simulated": simulated, "upper": model.upper().tvar(p)}


def perpetuity_quantiles(inputs):
    forever = cashflows.Perpetuity(SEVEN)
    return {
        name: getattr(forever, name)().quantile(inputs["p"]) for name in ("lower", "exact", "upper")
    }


def tangency(inputs):
    market = investing.Market(inputs["r"], inputs["drift"], inputs["vol"], inputs["corr"])
    drift, vol = market.moments(market.tangency())
    return {"weights": market.tangency(), "drift": drift, "vol": vol}


def _annuity(inputs):
    model = cashflows.annuity(65, FIVE, policies=inputs.get("policies", 1))
    if "policies" in inputs:
        makers = {"l": model.lower, "m": model.blend, "c": model.upper}
        found = {name: make(counts="normal-power") for name, make in makers.items()}
    else:
        found = {"l": model.lower(), "cl": model.lower_by_lifetime(), "c": model.upper()}
    run = montecarlo.simulate(
        model, KEY, levels=inputs.get("p", []), retentions=inputs.get("d", [])
    )
    if "p" in inputs:
        return {k: law.quantile(inputs["p"]) for k, law in found.items()} | {
            "simulated": run.quantile.value
        }
    return {k: law.stop_loss(inputs["d"]) for k, law in found.items()} | {
        "simulated": run.stop_loss.value
    }


sla65_quantiles = sla65_stop_loss = pla65_quantiles = pla65_stop_loss = _annuity


def _gamma_fit(inputs):
    return reserving.glm(
        reserving.Triangle(inputs["triangle_incremental"], cumulative=False), "gamma"
    )


def _reserves(inputs):
    fit = _gamma_fit(inputs)
    return [fit.reserve(RESERVES, origin=i, variant="hoedemakers") for i in [*range(2, 11), None]]


def ibnr_glm_quantiles(inputs):
    total = _reserves(inputs)[-1]
    return {
        "lower": total.lower().quantile(inputs["p"]),
        "upper": total.upper().quantile(inputs["p"]),
    }


def ibnr_glm_by_year_lower(inputs):
    figures = [
        (law.quantile(0.95), law.mean(), law.sd()) for law in (r.lower() for r in _reserves(inputs))
    ]
    return dict(zip(("q95", "mean", "sd"), np.transpose(figures), strict=True))


def ibnr_glm_simulated(inputs):
    runs = [montecarlo.simulate(each, KEY, levels=inputs["p"]) for each in _reserves(inputs)]
    by_year = {"q95": [run.quantile.value[0] for run in runs], "sd": [run.sd.value for run in runs]}
    return {"quantiles": runs[-1].quantile.value, **by_year}


def ibnr_glm_bootstrap(inputs):
    found = reserving.quantile_bootstrap(_gamma_fit(inputs), RESERVES, KEY, replicates=5000)
    return {"lower": np.percentile(found, inputs["percentiles"])}


def _tail_slope(generator):
    law = laws.Elliptical(generator, 0, 2)
    return law.cte(law.cdf(3.0)) / 4


def _log_sum(amounts, scatter):
    return cashflows.LogEllipticalSum(
        amounts, laws.MultivariateElliptical(MIXTURE, [0, 0], scatter)
    )


def _one_term():
    return _log_sum([1, 0], [[0.64, 0.56], [0.56, 1]])


def _normal_power(inputs):
    count = cashflows.NormalPower(1000, inputs["survival"])
    return count.cdf(count.quantile(0.9))


FORMULAS = {
    "tce_normal": lambda _: _tail_slope(laws.NormalGenerator()),
    "tce_student": lambda _: _tail_slope(laws.GeneralisedStudentGenerator(4)),
    "tce_logistic": lambda _: _tail_slope(laws.LogisticGenerator()),
    "tce_exp_power": lambda _: _tail_slope(laws.LaplaceGenerator()),
    "logistic_constant": lambda x: [laws.LogisticGenerator().constant(n) for n in x["n"]],
    "student_k": lambda _: laws.Elliptical(laws.StudentGenerator(5)).density(1),
    "elliptical_covariance": lambda _: laws.Elliptical(MIXTURE).variance(),
    "logelliptical_covariance": lambda _: _log_sum(
        [1, 1], [[0.09, 0.06], [0.06, 0.16]]
    ).covariance()[0, 1],
    "logelliptical_stop_loss": lambda _: laws.LogElliptical(MIXTURE, 0, 0.4).stop_loss(1.3),
    "logelliptical_improved_upper": lambda _: _one_term().improved_upper([0, 1]).mean(),
    "logelliptical_lower": lambda _: _one_term().lower([0, 1]).mean(),
    "wang_allocation": lambda _: jax.grad(laws.Elliptical(MIXTURE, 0, 2).log_mgf)(0.4) * 1.5 / 4,
    "terminal_wealth_conditioning": lambda _: (
        investing.Saving(1 + 0.1 * np.arange(40)).outcome(0.07, 0.12).lower().quantile(0.05)
    ),
    "wang_transform_lognormal": lambda _: laws.Lognormal(0.1, 0.5).distorted(laws.Wang(0.95)),
    "normal_power_cdf": _normal_power,
    "survivors_given_later_count": lambda _: cashflows.annuity(
        65, FIVE, policies=50
    ).survivors_given(15, 20)[4],
    "ou_covariance": lambda _: cashflows.OrnsteinUhlenbeck(0, 0.07, 0.3).covariance([2, 5])[0, 1],
    "lemma2_negative_alpha": lambda _: (
        cashflows.LognormalSum([-2], [0.1], [[0.25]]).upper().stop_loss(-2.5)
    ),
}
