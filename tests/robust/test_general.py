import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

from exchrisk_jax import InputError, robust
from exchrisk_jax.robust import Assumptions, bounds
from tests.distributions.conformance import check_conformance
from tests.support import close, reference

TABLES = reference("defaults-and-bounds")
POSITIVE = (0, np.inf)


def values(known, objective):
    return [bound.value for bound in bounds(known, objective)]


@pytest.mark.parametrize(
    ("unimodal", "nonnegative", "a", "b"),
    [
        (False, False, 0.9, 0.9),
        (False, False, 0.9, 0.99),
        (False, True, 0.3, 1),
        pytest.param(True, True, 0.75, 0.75, marks=pytest.mark.slow),
        (True, False, 0.95, 1),
    ],
)
def test_it_agrees_with_the_closed_forms(unimodal, nonnegative, a, b):
    known = Assumptions(
        mean=10, sd=13, unimodal=unimodal, support=POSITIVE if nonnegative else (-np.inf, np.inf)
    )
    found = bounds(known, robust.VaR(a) if a == b else robust.RVaR(a, b))
    right = robust.rvar_range(a, b, mean=10, sd=13, unimodal=unimodal, nonnegative=nonnegative)
    for bound, value in zip(found, right, strict=True):
        close(bound.value, value, 0, 13e-4)
        close(bound.law.mean(), 10, 1e-6)
        assert bound.law.sd() < 13 * (1 + 1e-6)
        reached = (
            bound.law.quantile(a + 1e-7 * np.array([-1, 1])) if a == b else [bound.law.rvar(a, b)]
        )
        assert min(reached) - 1e-4 <= bound.value <= max(reached) + 1e-4


@pytest.mark.parametrize("case", ["log_sym", "log_sym_with_iqr"])
def test_the_liability_example(case):
    entry = TABLES["liability"]
    known = Assumptions(
        mean=53797,
        sd=116942,
        quantiles={0.5: 20113},
        unimodal="transformed",
        symmetric="transformed",
        interquantile=(0.25, 0.75, 41720) if "iqr" in case else None,
    )
    found = [values(known, robust.VaR(level)) for level in entry["inputs"]["alpha"]]
    close(np.transpose(found), list(entry["recomputed"][case].values()), 1e-4)


def test_a_trusted_model():
    entry = TABLES["bernard2024_credit"]
    model = stats.beta(*entry["inputs"]["a_b"], scale=1e4)
    known = Assumptions(mean=10, sd=13, unimodal=True, trusted=(model, 0.75))
    found = [bounds(known, robust.VaR(level)).upper.value for level in entry["inputs"]["alpha"]]
    close(found, entry["sub"]["trusted_to_075"]["recomputed"], 0, 2e-3)


@pytest.mark.slow
def test_the_heavy_tail_window_from_a_trimmed_mean():
    known = Assumptions(
        unimodal=True,
        quantiles={0.75: 30, 0.999: 1e4},
        trimmed=[robust.Trimmed(0.75, 0.999, 1, 313)],
    )
    found = bounds(known, robust.VaR(0.95)).upper.value
    assert (
        600
        < found
        <= robust.window_range(0.95, 0.95, window=(0.75, 0.999), start=30, mean=313).upper
    )


@pytest.mark.slow
def test_classical_inequalities():
    known = Assumptions(mean=0, sd=1)
    close(values(known, robust.Probability(-2, 2)), [0.75, 1], 1e-6)
    close(
        values(known, robust.Expectation(lambda x: np.maximum(x - 1, 0), [1])),
        [0, (2**0.5 - 1) / 2],
        1e-6,
        1e-8,
    )
    gauss = Assumptions(mean=0, sd=1, unimodal=True, symmetric=True)
    close(values(gauss, robust.Probability(-2, 2))[0], 1 - 1 / 9, 1e-6)
    close(values(known, robust.QuantileGap(0.25, 0.75)), [0, 8**0.5], 1e-4, 1e-5)
    close(values(Assumptions(mean=(1, 2), support=POSITIVE), robust.TVaR(0.9)), [1, 20], 1e-5)
    logs = Assumptions(transformed_moments={1: 0, 2: (0, 1)})
    close(values(logs, robust.VaR(0.9)), np.exp([-1 / 3, 3]), 1e-5)


def test_an_unbounded_side_and_a_contradiction():
    found = bounds(Assumptions(quantiles={0.5: 3}), robust.VaR(0.9))
    assert found.upper == (np.inf, None, 0)
    close(found.lower.value, 3, 1e-6)
    assert values(Assumptions(mean=1), robust.TVaR(0.9))[1] == np.inf
    for facts in ({"mean": 0, "sd": 1, "quantiles": {0.5: 1.1}}, {"mean": 5, "support": (0, 1)}):
        with pytest.raises(InputError, match="contradict"):
            bounds(Assumptions(**facts), robust.VaR(0.9))


@settings(max_examples=8)
@given(st.floats(0.2, 1.2), st.floats(0.55, 0.995), st.booleans())
def test_random_laws_that_meet_the_assumptions_stay_inside(s, level, shaped):
    law = stats.lognorm(s)
    shape = {"unimodal": "transformed", "symmetric": "transformed"} if shaped else {}
    known = Assumptions(
        moments={k: law.moment(k) for k in (1, 2, 3)},
        quantiles={p: law.ppf(p) for p in (0.25, 0.5)},
        support=POSITIVE,
        **shape,
    )
    lower, upper = values(known, robust.VaR(level))
    assert lower <= law.ppf(level) <= upper


def test_the_extreme_law_conforms():
    known = Assumptions(
        mean=2, sd=3, quantiles={0.5: 1}, unimodal="transformed", symmetric="transformed"
    )
    check_conformance(bounds(known, robust.TVaR(0.9)).upper.law)


@pytest.mark.parametrize(
    ("known", "objective", "right"),
    [
        ({"quantiles": {0.5: 3}, "support": POSITIVE}, robust.TVaR(0.95), [17]),
        ({"quantiles": {0.5: 1}, "sd": 1000}, robust.TVaR(0.95), [19]),
        ({"quantiles": {0.5: 8}, "sd": 13}, robust.TVaR(0.95), [12]),
        ({"support": (0, 1e9)}, robust.TVaR(0.95), [10, 200]),
        ({"support": (0, 1e9)}, robust.VaR(0.95), [0, 200]),
        ({"support": POSITIVE}, robust.VaR(0.999999), [0, 1e7]),
    ],
)
def test_loose_limits_and_far_levels(known, objective, right):
    """By Markov's inequality, and from the mean that the half above a median must have."""
    close(values(Assumptions(mean=10, **known), objective)[: len(right)], right, 1e-4, 1e-4)


LOG_SHAPES = {"unimodal": "transformed", "symmetric": "transformed"}


@pytest.mark.parametrize(
    ("known", "objective", "right"),
    [
        ({"quantiles": {0.5: 1}}, robust.TVaR(0.95), (1, np.inf)),
        ({"mean": 0, "sd": 1}, robust.Expectation(np.exp), (1, np.inf)),
        ({"mean": 0, "sd": 1}, robust.Expectation(lambda x: x**3), (-np.inf, np.inf)),
        (
            {"mean": 0, "sd": 1, "support": (-40, 40)},
            robust.Expectation(np.exp),
            (1, np.exp(40) / 1601),
        ),
        ({"moments": {1: 1e3, 2: 1e6 + 1}}, robust.VaR(0.9), (1e3 - 1 / 3, 1003)),
        ({"transformed_moments": {1: 0, 2: 1}}, robust.VaR(0.99), np.exp([-(99**-0.5), 99**0.5])),
        (
            {"transformed_moments": {1: 8, 2: 68}, **LOG_SHAPES},
            robust.VaR(0.99),
            np.exp([8, 8 + 2 * (2 / 0.09) ** 0.5]),
        ),
        ({"mean": 5, "sd": 0}, robust.VaR(0.9), (5, 5)),
    ],
)
def test_bounds_that_are_far_out_or_forced(known, objective, right):
    close([side.value for side in bounds(Assumptions(**known), objective)], right, 1e-5)


def test_a_law_from_the_log_scale_attains_its_bound():
    found = bounds(Assumptions(transformed_moments={1: 0, 2: 1}), robust.VaR(0.9)).upper
    close(found.law.quantile(0.9), found.value, 1e-5)


def test_a_repeated_quantile_is_the_mode():
    known = Assumptions(mean=3, sd=2, support=(0, 10), unimodal=True, quantiles={0.3: 2, 0.6: 2})
    found = bounds(known, robust.Probability(4.5))
    close([side.value for side in found], [0.125, 0.23365], 1e-4)  # By a dense program.
