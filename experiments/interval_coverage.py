"""How often the 95% profile-likelihood intervals cover the truth, on simulated 20-year histories.

Run `python -m experiments.interval_coverage`. It prints the table in docs/uncertainty.md.
Numbers after it, from 0, pick lines of that table.
"""

import collections
import math
import sys

import jax
import numpy as np

from exchrisk_jax import credit
from exchrisk_jax._runtime import run_cell
from exchrisk_jax.cli._runner import start_jax
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.studies._credit._intervals import uncertainty_steps
from exchrisk_jax.studies._shared._measures import Questions

YEARS, COHORT, N, LEVEL, CONFIDENCE = 20, 500, 1000, 0.999, 0.95
# The true law, the fitted law, pd, rho and the number of histories.
CASES = (
    ("beta", "beta", 0.05, 0.012, 350),
    ("probit", "probit", 0.0023, 0.001, 250),
    ("logit", "beta", 0.05, 0.012, 70),
)


def verdicts(name, truth, true_law, defaults):
    """For each measure, whether the truth is below, inside or above its interval."""
    family, counts = credit.REGISTRY[name].law, (np.full(YEARS, COHORT), defaults)
    estimate = credit.fit(family, *counts)
    # If the true law is in the region, every interval covers it, and the region need not be traced.
    if isinstance(true_law, family):
        drop = estimate.loglik - float(credit.log_likelihood(true_law, *counts))
        if drop < credit.max_drop(CONFIDENCE):
            return dict.fromkeys(truth, "inside")
    region = credit.history_region(family, *counts, estimate, CONFIDENCE)
    intervals = run_cell(uncertainty_steps(name, region, N, 1.0, Questions([LEVEL], []))).measures
    return {
        key: "below" if x < intervals[key].low else "above" if x > intervals[key].high else "inside"
        for key, x in truth.items()
    }


def coverage(seed, true_name, name, pd, rho, histories):
    """One line of the table."""
    law = credit.REGISTRY[true_name].law.calibrate(pd, rho)
    tvar = ("TVaR", LEVEL)
    truth = {("pd", None): pd, ("rho", None): rho, tvar: float(credit.defaults(law, N).tvar(LEVEL))}
    thetas = np.asarray(law.sample_theta(jax.random.key(seed), (histories, YEARS)))
    tally, failed = collections.Counter(), 0
    for defaults in np.random.default_rng(seed).binomial(COHORT, thetas):
        try:
            tally.update(verdicts(name, truth, law, defaults).items())
        except (InputError, AccuracyError):
            failed += 1

    def share(key, verdict):
        p = tally[key, verdict] / histories
        return f"{100 * p:.1f} ({100 * math.sqrt(p * (1 - p) / histories):.1f})"

    shares = [*(share(key, "inside") for key in truth), share(tvar, "above"), share(tvar, "below")]
    return [true_name, name, pd, rho, histories, *shares, failed]


if __name__ == "__main__":
    start_jax()
    heads = ["Truth", "Fitted", "pd", "rho", "Histories", "pd covered", "rho covered"]
    heads += ["TVaR covered", "TVaR above high", "TVaR below low", "No interval"]
    print("|", " | ".join(heads), "|\n|" + "---|" * len(heads))
    for seed in map(int, sys.argv[1:] or range(len(CASES))):
        print("|", " | ".join(map(str, coverage(seed, *CASES[seed]))), "|", flush=True)
