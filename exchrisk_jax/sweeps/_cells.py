"""An experiment's cells in batches, which do not depend on the devices or on what is done."""

from collections.abc import Iterator, Sequence

from exchrisk_jax._runtime import run_cells
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.studies import cell_steps
from exchrisk_jax.sweeps._experiment import Experiment
from exchrisk_jax.sweeps._folder import Outcome


def batches(experiment: Experiment) -> Iterator[Sequence[int]]:
    for start in range(0, experiment.size, 16):
        yield list(range(start, min(start + 16, experiment.size)))


def run_batch(experiment: Experiment, cells: Sequence[int]) -> Iterator[Outcome]:
    """Each cell's rows, or the cause of its failure. One cell never stops the rest."""
    results = run_cells(cell_steps(experiment.study, experiment.options(cell)) for cell in cells)
    for cell, result in zip(cells, results, strict=True):
        if isinstance(result, (MemoryError, OSError)):
            raise result
        if isinstance(result, Exception):
            expected = isinstance(result, (InputError, AccuracyError))
            cause = str(result) if expected else f"{type(result).__name__}: {result}"
            yield Outcome(cell, [], [], cause.replace("`", ""))  # Keys are not flags here.
        else:
            yield Outcome(cell, *result)
