import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st

from exchrisk_jax import InputError, robust
from tests.support import (
    check_lowers_for_cuda,
    close,
    finite_differences,
    no_compilation,
    reference,
)

TABLES = reference("defaults-and-bounds")
SHAPES = {
    "cantelli": {},
    "unimodal": {"unimodal": True},
    "nonneg": {"unimodal": True, "nonnegative": True},
}


def test_published_tables():
    credit, liability = TABLES["bernard2024_credit"], TABLES["liability"]
    for name, shape in SHAPES.items():
        found = robust.var_range(credit["inputs"]["alpha"], mean=10, sd=13, **shape)
        close(found.upper, credit["sub"][name.replace("nonneg", "nonnegative")]["recomputed"], 1e-9)
        right = TABLES["operational_risk_moments"]["recomputed"]
        found = robust.var_range(list(map(float, right)), mean=107, sd=1022, **shape)
        close(found.upper, [row[name] for row in right.values()], 1e-9)
    found = robust.var_range(
        liability["inputs"]["alpha"], mean=53797, sd=116942, **SHAPES["nonneg"]
    )
    close(
        found,
        [liability["recomputed"]["moments_only"][f"nonneg_{side}"] for side in ("min", "max")],
        1e-7,
    )
    low = TABLES["nonnegative_unimodal_low_levels"]
    close(
        robust.var_range(low["inputs"]["alpha"], mean=10, sd=13, **SHAPES["nonneg"]).upper,
        low["recomputed"],
    )
    gaps = TABLES["mean_to_midquantile"]["recomputed"]["printed_formula"]
    close(robust.midquantile_gap(list(map(float, gaps))), list(gaps.values()))


@pytest.mark.parametrize("entry", ["unimodal_var_closed_forms", "unimodal_rvar"])
def test_unimodal_cases(entry):
    for row in TABLES[entry]["recomputed"]:
        shape = {"mean": row["mu"], "sd": row["s"], "unimodal": True, "nonnegative": row["nonneg"]}
        found = robust.rvar_range(row["alpha"], row.get("beta", row["alpha"]), **shape)
        close(found[row["side"] == "max"], row["closed_form"], 1e-7, 1e-9)


def test_the_heavy_tail_window():
    for row in TABLES["heavy_tail_window"]["recomputed"]:
        for name, sd in (("correct", None), ("with_sd", 798)):
            found = robust.window_range(
                row["a"], row["b"], window=(0.75, 0.999), start=30, mean=313, sd=sd
            )
            close(found.upper, row[name], 1e-7)


@given(st.integers(0, 10**6))
def test_random_unimodal_laws_stay_inside(seed):
    random = np.random.default_rng(seed)
    mode = random.uniform(0, 2)
    ends = random.lognormal(0, 1.5, 2)
    weights = random.dirichlet([0.5] * 3)
    ends = np.append(ends, mode + 1e-9)
    lower, upper = np.minimum(ends, mode), np.maximum(ends, mode)
    mean = weights @ (lower + upper) / 2
    sd = (weights @ (lower**2 + lower * upper + upper**2) / 3 - mean**2) ** 0.5
    x = np.unique([lower, upper])
    cdf = np.clip((x[:, None] - lower) / (upper - lower), 0, 1) @ weights
    a, b = np.sort(random.random(2))
    values = (
        np.interp(a, cdf, x),
        np.interp(a + (b - a) * (np.arange(9999) + 0.5) / 9999, cdf, x).mean(),
    )
    for shape in SHAPES.values():
        found = robust.rvar_range(a, np.array([a, b]), mean=mean, sd=sd, **shape)
        assert (found.lower - 1e-6 <= np.array(values)).all() and (
            np.array(values) <= found.upper + 1e-6
        ).all()


@pytest.mark.parametrize("name", SHAPES)
def test_under_jit_vmap_and_grad(name):
    def ends(x):
        return jnp.stack(robust.rvar_range(x[0], x[1], mean=x[2], sd=x[3], **SHAPES[name]))

    points = np.array([[0.6, 0.9, 10, 13], [0.9, 0.99, 10, 3], [0.3, 0.5, 10, 4]])
    slopes = jax.jit(jax.vmap(jax.jacobian(ends)))(points)
    close(slopes, [finite_differences(ends, x, 1e-5) for x in points], 1e-5, 1e-6)
    check_lowers_for_cuda(ends, points[0])


def test_what_is_unbounded_or_impossible():
    close(robust.tvar_range(0.9, mean=3), [3, np.inf])
    close(robust.var_range(0.9, mean=3, nonnegative=True), [0, 30])
    with pytest.raises(InputError, match="`mean`"):
        robust.var_range(0.9, mean=-1, sd=1, nonnegative=True)


def test_another_number_of_levels_compiles_nothing():
    robust.tvar_range([0.5, 0.9], mean=10, sd=13)
    levels = np.array([[0.6, 0.7, 0.8], [0.9, 0.95, 0.99]])
    with no_compilation():
        upper = robust.tvar_range(levels, mean=10, sd=13).upper
    close(upper, 10 + 13 * np.sqrt(levels / (1 - levels)))
