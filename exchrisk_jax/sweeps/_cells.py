"""An experiment's cells in batches, which do not depend on the devices or on what is done."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.studies import BATCHED, VARIED, Batch
from exchrisk_jax.sweeps._experiment import Experiment
from exchrisk_jax.sweeps._folder import Outcome

_CLOSED_FORMS, _SIMULATED, _PATHS_IN_BATCH = 64, 16, 1 << 22


class Cells:
    """Cells of one shape share a `Batch`, whose closed forms run under `vmap`."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self._group: object = None
        self._batch: Batch | None = None
        batched = experiment.command in BATCHED
        varied = [batched and name in (*VARIED, "seed") for name in experiment.grid]
        self._axes = sorted(range(len(varied)), key=varied.__getitem__)
        self._alike = math.prod(
            n for n, varies in zip(experiment.shape, varied, strict=True) if varies
        )
        paths = max(experiment.grid.get("paths", [experiment.fixed.get("paths", 1 << 16)]))
        if "precision" in experiment.fixed | experiment.grid:
            paths = _PATHS_IN_BATCH
        self._size = (
            min(max(_PATHS_IN_BATCH // paths, 1), _SIMULATED) if paths > 0 else _CLOSED_FORMS
        )
        self._size = min(self._size, self._alike)

    def batches(self) -> Iterator[list[int]]:
        experiment = self.experiment
        shape = [experiment.shape[axis] for axis in self._axes]
        strides = [math.prod(experiment.shape[axis + 1 :]) for axis in self._axes]
        for group in range(0, experiment.size, self._alike):
            for start in range(group, group + self._alike, self._size):
                places = range(start, min(start + self._size, group + self._alike))
                yield [int(np.dot(np.unravel_index(place, shape), strides)) for place in places]

    def run(self, cells: Sequence[int]) -> Iterator[Outcome]:
        """A cell that the batch cannot give runs alone, which also finds the cause."""
        options = [self.experiment.options(cell) for cell in cells]
        values = self._values(options)
        for j, (cell, given) in enumerate(zip(cells, options, strict=True)):
            try:
                if self._batch is not None and values is not None and np.isfinite(values[j]).all():
                    yield Outcome(cell, *self._batch.rows(given, values[j]))
                else:
                    result = self.experiment.study(**given)
                    yield Outcome(cell, result.rows, result.warnings)
            except (MemoryError, OSError):
                raise
            except Exception as error:  # One cell must never stop the rest.
                known = isinstance(error, (InputError, AccuracyError))
                cause = str(error) if known else f"{type(error).__name__}: {error}"
                yield Outcome(cell, [], [], cause.replace("`", ""))  # Keys are not flags here.

    def _values(self, options: list[dict[str, object]]) -> np.ndarray | None:
        if self.experiment.command not in BATCHED:
            return None
        group = {name: value for name, value in options[0].items() if name not in (*VARIED, "seed")}
        try:
            if group != self._group:
                self._group, self._batch = group, None
                self._batch = Batch(self.experiment.command, options[0])
            padded = options + options[-1:] * (self._size - len(options))
            return None if self._batch is None else self._batch.values(padded)
        except (InputError, AccuracyError):
            return None
