import numpy as np

from exchrisk_jax import studies
from tests.support import no_compilation


def test_a_file_of_another_length_compiles_nothing(tmp_path):
    def run(rows):
        path, losses = tmp_path / f"{rows}.csv", np.random.default_rng(0).gamma(2, 5, (rows, 2))
        weights = np.arange(1, rows + 1) / (rows * (rows + 1) / 2)
        table = np.column_stack([losses, weights])
        np.savetxt(path, table, delimiter=",", header="motor,fire,weight", comments="")
        assert studies.allocate(path, levels=[0.9]).rows
        assert studies.bounds(path, column=["motor"], levels=[0.9]).rows

    run(60)
    with no_compilation():
        run(333)
