import numpy as np

from exchrisk_jax import files
from exchrisk_jax.reserving import Triangle
from tests.support import public_data, reference

TABLES = reference("comonotonic")
ROWS = TABLES["ibnr_glm_quantiles"]["inputs"]["triangle_incremental"]
INCREMENTS = np.array([row + [np.nan] * (10 - len(row)) for row in ROWS])
PUBLISHED = Triangle(INCREMENTS, cumulative=False)


def public_values(name):
    return files.read_triangles(public_data(f"triangles/{name}")).by_key[""].values


def made_up(origins, developments, *, hole=False, seed=0):
    """Increments up to the last origin's first, or more if there are few origins."""
    i, j = np.indices((origins, developments))
    claims = np.random.default_rng(seed).gamma(30, 100 * np.exp(-3 * j / developments))
    claims[i + j >= max(origins, developments)] = np.nan
    if hole:
        claims[1, 1] = np.nan
    return claims
