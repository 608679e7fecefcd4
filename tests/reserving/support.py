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
