"""`run`: the cells that are not yet done, and then the results and the report."""

import csv
import os
from collections.abc import Callable, Sequence

from exchrisk_jax import report
from exchrisk_jax._atomic_write import whole_file
from exchrisk_jax._options import RunOptions, command_function
from exchrisk_jax._runtime import check_cluster, cluster, device_list
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.report import inert
from exchrisk_jax.result import Result, Row
from exchrisk_jax.sweeps._cells import batches, run_batch
from exchrisk_jax.sweeps._experiment import read_experiment
from exchrisk_jax.sweeps._folder import Folder
from exchrisk_jax.sweeps._summary import Summary, shown


@command_function(RunOptions)
def run(options: RunOptions, progress: Callable[[int, int], None] | None) -> Result:
    """Called again after any interruption, it goes on where it stopped.

    The result holds each bound's largest gap to the simulation. Every row is in `out`/results.csv.
    """
    experiment, process_id, detect = options.experiment, options.process_id, options.detect_cluster
    plan = read_experiment(experiment)
    peers = options.coordinator, options.bind, options.processes, process_id
    check_cluster(*peers, detect=detect)
    with Folder(options.out, plan) as folder:
        if process_id:
            folder.record()
        else:
            folder.claim()
        with cluster(*peers, detect=detect) as (process, count):
            if not process:
                folder.note_run(count, device_list())
            folder.open_journal(process)
            _work(folder, process, count, progress)
        if process:
            return Result(
                command="run", inputs={}, rows=[], summary=f"Process {process} has done its cells."
            )
        return _finish(folder, os.fspath(experiment))


def _work(
    folder: Folder, process: int, count: int, progress: Callable[[int, int], None] | None
) -> None:
    missing = folder.index() < 0

    def unfinished() -> "filter[Sequence[int]]":
        mine = (batch for j, batch in enumerate(batches(folder.experiment)) if j % count == process)
        return filter(lambda batch: missing[list(batch)].any(), mine)

    total, done = sum(map(len, unfinished())), 0
    for batch in unfinished():
        if progress:
            progress(done, total)
        folder.append(
            [outcome for outcome in run_batch(folder.experiment, batch) if missing[outcome.cell]]
        )
        done += len(batch)
    if progress:
        progress(total, total)


def _finish(folder: Folder, name: str) -> Result:
    plan, places = folder.experiment, folder.index()
    if (places < 0).any():
        raise AccuracyError("some cells are missing: do all the processes share the folder?")
    summary, names = Summary(plan), list(plan.point(0))
    keys = ["cell", *(f"option_{name}" if name in Row._fields else name for name in names)]
    with (
        whole_file(folder.path / "results.csv") as results,
        whole_file(folder.path / "failures.csv") as failures,
        whole_file(folder.path / "warnings.csv") as warnings,
    ):
        writers = [csv.writer(file, lineterminator="\n") for file in (results, failures, warnings)]
        for writer, fields in zip(writers, (Row._fields, ["cause"], ["warning"]), strict=True):
            writer.writerow([*keys, *fields])
        for outcome in folder.outcomes(places):
            point = [
                outcome.cell,
                *(
                    x if type(x) in (int, float) else inert(shown(x))
                    for x in plan.point(outcome.cell).values()
                ),
            ]
            causes = [] if outcome.cause is None else [outcome.cause]
            for writer, lines in zip(
                writers, (outcome.rows, zip(causes), zip(outcome.warnings)), strict=True
            ):
                writer.writerows([*point, *map(inert, line)] for line in lines)
            summary.add(outcome)
    result = summary.result(name, os.fspath(folder.path))
    with whole_file(folder.path / "report.html") as page:
        page.write(report.to_html(result))
    if summary.failed == plan.size:
        raise InputError(
            f"every cell failed, as {folder.path / 'failures.csv'} shows: {outcome.cause}"
        )
    return result
