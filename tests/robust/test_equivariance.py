"""A bound moves with a shift of the loss and with a change of its unit, as the loss does."""

import math

import numpy as np
import pytest
from scipy import stats

from exchrisk_jax import robust, studies
from exchrisk_jax.robust import Assumptions, Trimmed, bounds
from tests.support import close, slow_but

LOG_SHAPES = {"unimodal": "transformed", "symmetric": "transformed"}

# Each takes a and b, and states true facts about a + b X.
SHIFTED = {
    "mean and sd": lambda a, b: {"mean": a + b, "sd": 2 * b},
    "both shapes": lambda a, b: {"mean": a, "sd": b, "unimodal": True, "symmetric": True},
    "support": lambda a, b: {"mean": (a + b, a + 2 * b), "support": (a, a + 30 * b)},
    "loose sd": lambda a, b: {"mean": a + b, "sd": (0, 200 * b), "quantiles": {0.5: a}},
    "one mode": lambda a, b: {"mean": a + b, "sd": b, "unimodal": True, "support": (a, np.inf)},
    "quartiles": lambda a, b: {
        "quantiles": {0.25: a},
        "interquantile": (0.25, 0.75, b),
        "support": (a - 3 * b, a + 9 * b),
    },
    "trimmed": lambda a, b: {
        "quantiles": {0.5: a},
        "trimmed": [Trimmed(0.5, 1, 1, a + b)],
        "support": (a - b, np.inf),
    },
    "trusted": lambda a, b: {"mean": a + b, "sd": 2 * b, "trusted": (stats.expon(a, b), 0.6)},
}
# Their figures lose digits under a large shift, before `bounds` sees them.
RAW = {
    "moments": lambda a, b: {
        "moments": {k: stats.expon(a / b).moment(k) * b**k for k in (1, 2, 3)},
        "support": (a, np.inf),
    },
}
# These fix the origin.
SCALED = {
    "log shapes": lambda a, b: {"mean": 2 * b, "sd": 3 * b, "quantiles": {0.5: b}, **LOG_SHAPES},
    "log moments": lambda a, b: {
        "transformed_moments": {1: math.log(b), 2: math.log(b) ** 2 + 0.04},
        "support": (b / 4, 9 * b),
    },
    "a lone moment": lambda a, b: {"moments": {2: 3 * b * b}, "support": (0, np.inf)},
}
FACTS = SHIFTED | RAW | SCALED


def objectives(a, b):
    """Each objective for a + b X, and the origin and the unit of its values."""
    return {
        "VaR": (robust.VaR(0.9), a, b),
        "TVaR": (robust.TVaR(0.9), a, b),
        "RVaR": (robust.RVaR(0.8, 0.95), a, b),
        "gap": (robust.QuantileGap(0.25, 0.9), 0, b),
        "probability": (robust.Probability(a + b / 2, a + 2 * b), 0, 1),
        "expectation": (robust.Expectation(lambda x: np.maximum(x, a + 2 * b), [a + 2 * b]), a, b),
    }


def standard_bounds(facts, measure, a, b):
    objective, origin, unit = objectives(a, b)[measure]
    found = bounds(Assumptions(**FACTS[facts](a, b)), objective)
    return np.array([[(side.value - origin) / unit, side.accuracy / unit] for side in found]).T


# A figure that is scanned makes a search ten times as long, so the objectives that scan one
# are paired with facts that scan none.
PAIRS = [
    *((facts, "TVaR") for facts in FACTS if facts not in ("one mode", "trusted", "log shapes")),
    *(("mean and sd", measure) for measure in ("VaR", "RVaR", "probability", "expectation")),
    *((facts, "VaR") for facts in ("both shapes", "log shapes", "log moments", "moments")),
    ("one mode", "probability"),
    ("trusted", "probability"),
    ("log shapes", "expectation"),
    ("quartiles", "gap"),
]
CASES = [f"{facts}, {measure}" for facts, measure in PAIRS]


@pytest.mark.parametrize(
    "case", slow_but(CASES, "both shapes, TVaR", "mean and sd, expectation", "log moments, VaR")
)
def test_bounds_follow_a_shift_and_a_unit(case):
    facts, measure = case.split(", ")
    random = np.random.default_rng(list(case.encode()))
    unit = 10 ** random.uniform(-30, 30)
    digits = random.uniform(6, 8) if facts in SHIFTED else 2.5
    shift = 0.0 if facts in SCALED else random.choice([-1, 1]) * unit * 10**digits
    values, accuracies = standard_bounds(facts, measure, shift, unit)
    close(values, standard_bounds(facts, measure, 0.0, 1.0)[0], 1e-5, 1e-5)
    assert accuracies.max() < 1e-2


def test_a_large_mean_with_both_shapes():
    """The bound is 2 sd / (3 sqrt(1 - p)), from an atom at the mean and a uniform around it."""
    known = Assumptions(mean=1e9, sd=1e3, unimodal=True, symmetric=True)
    worst = bounds(known, robust.TVaR(0.99)).upper
    close([worst.value - 1e9, worst.law.tvar(0.99) - 1e9], 2e4 / 3, 1e-6)
    found = studies.bounds(mean=1e9, sd=1e3, assume=["unimodal", "symmetric"], levels=[0.99])
    close(found.value("upper", "TVaR", 0.99) - 1e9, 2e4 / 3, 1e-6)


def test_a_narrow_law_has_the_shape_of_its_logarithm():
    known = Assumptions(mean=1e9, sd=1e3, quantiles={0.5: 1e9 - 5e-4}, **LOG_SHAPES)
    close(bounds(known, robust.VaR(0.99)).upper.value - 1e9, 1e3 * (2 / 0.09) ** 0.5, 1e-3)


def test_an_extreme_law_keeps_its_atoms_on_their_sides():
    known = Assumptions(mean=10.3, support=(0.1, np.inf))
    least = bounds(known, robust.Probability(upper=20.7)).lower
    close(least.law.cdf(20.7), least.value, 1e-9)
    assert least.law.cdf(np.nextafter(0.1, 0)) == 0
    assert bounds(known, robust.VaR(0.5)).lower.value == 0.1


@pytest.mark.parametrize("unimodal", [False, True])
def test_closed_forms_follow_a_unit(unimodal):
    random = np.random.default_rng(0)
    lower, upper = np.sort(random.uniform(size=(2, 32)), axis=0)
    sd, unit = 10 ** random.uniform(-1, 1, 32), 10 ** random.uniform(-200, 200, 32)
    shape = {"unimodal": unimodal, "nonnegative": True}
    found = robust.rvar_range(lower, upper, mean=unit, sd=sd * unit, **shape)
    close(found / unit[None], robust.rvar_range(lower, upper, mean=1, sd=sd, **shape), 1e-9, 1e-12)


def test_a_far_floor_rounds_nothing_away():
    found = studies.bounds(mean=10, sd=13, min=-1e30, levels=[0.9])
    close([found.value(side, "TVaR", 0.9) for side in ("lower", "upper")], [10, 49])
