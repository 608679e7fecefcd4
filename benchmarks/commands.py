"""Whole commands, from start to exit."""

import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from benchmarks.timing import Line, in_new_process, race, shown, timed
from exchrisk_jax import cashflows, montecarlo, sweeps
from exchrisk_jax._options import STUDIES

ROOT = Path(__file__).parents[1]
BARE = [sys.executable, "-c", "import jax.numpy as jnp; print(jnp.ones(3) + jnp.ones(3))"]
PROGRAM = str(Path(sys.executable).with_name("exchrisk"))


def _start(words, cache):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen(
        list(map(str, words)), env=os.environ | {"EXCHRISK_CACHE_DIR": cache}, cwd=ROOT, **quiet
    )


def _run(words, cache):
    if _start(words, cache).wait():
        raise RuntimeError(f"{words} failed")


def examples():
    for command in STUDIES.values():
        line = [PROGRAM, command.command, *command.example.split()]
        with tempfile.TemporaryDirectory() as cache:
            first = timed(lambda line=line: _run(line, cache))
            second, bare = (
                min(timed(lambda w=words: _run(w, cache)) for _ in range(3))
                for words in (line, BARE)
            )
        result = f"{second / bare:.1f}x as long; first run {first / bare:.0f}x"
        met = second <= 5 * bare and (command.command != "credit" or first <= 15 * bare)
        yield Line(
            f"`{command.command}`, second run",
            shown(second),
            shown(bare),
            result,
            "5x",
            met,
            shown(first - second),
        )


def _experiment(folder, side, paths, command="provision"):
    path = Path(folder, f"{command}-{side}-{paths}.toml")
    fixed, names = {
        "provision": (f"years = 20, paths = {paths}", ("mu", "sigma")),
        "bounds": ('assume = ["unimodal"]', ("mean", "sd")),
    }[command]
    axes = np.linspace(0.02, 0.08, side[0]), np.linspace(0.05, 0.2, side[1])
    grid = dict(zip(names, axes, strict=True))
    lines = [f'command = "{command}"\nfixed = {{{fixed}, levels = [0.99]}}\n[grid]']
    path.write_text(
        "\n".join(lines + [f"{name} = {values.tolist()}" for name, values in grid.items()])
    )
    return path


def sweep():
    with tempfile.TemporaryDirectory() as folder:

        def line(path):
            return [PROGRAM, "run", path, "--out", tempfile.mkdtemp(dir=folder)]

        def cells(side, command):
            return lambda: _run(line(_experiment(folder, side, 0, command)), folder + "/cache")

        for command in ("provision", "bounds"):
            one, many = race(cells((1, 1), command), cells((25, 40), command), rounds=3)
            yield Line(
                f"a sweep of 1,000 closed-form cells of `{command}`",
                shown(many),
                f"{shown(one)} for one",
                f"{many / one:.1f}x as long",
                "3x",
                many <= 3 * one,
            )

        def memory(side):
            path, out = _experiment(folder, side, 0), tempfile.mkdtemp(dir=folder)
            return in_new_process(
                f"from exchrisk_jax import sweeps\nsweeps.run('{path}', out='{out}')"
            )[0]

        few, many = memory((25, 40)), memory((250, 400))
        yield Line(
            "memory for 100,000 cells",
            f"{many:.2f} GiB",
            f"{few:.2f} GiB for 1,000",
            f"{many / few:.2f}x as much",
            "flat",
            many <= 1.1 * few,
        )

        def bare():
            model = cashflows.provision(np.ones(20), cashflows.Brownian(0.05, 0.1))
            return montecarlo.simulate(model, jax.random.key(0), 2**18, levels=[0.99])

        path, kernel = _experiment(folder, (8, 8), 2**18), race(bare, rounds=3)[0]
        marks = []
        sweeps.run(
            path,
            out=tempfile.mkdtemp(dir=folder),
            progress=lambda *_: marks.append(os.times().elapsed),
        )
        each = (marks[-1] - marks[1]) / 48
        yield Line(
            "a simulated cell, after the first batch",
            shown(each),
            shown(kernel),
            f"{kernel / each:.0%} of the kernel's rate",
            "80%",
            kernel >= 0.8 * each,
        )

        path = _experiment(folder, (16, 16), 2**18)

        def pinned(count):
            with socket.socket() as free:
                free.bind(("127.0.0.1", 0))
                words = [
                    *line(path),
                    "--coordinator",
                    f"127.0.0.1:{free.getsockname()[1]}",
                    "--processes",
                    count,
                ]
            runs = [
                _start(["taskset", "-c", j, *words, "--process-id", j], folder + "/cache")
                for j in range(count)
            ]
            assert not any(run.wait() for run in runs)

        pinned(2)
        one, two = (timed(lambda count=count: pinned(count)) for count in (1, 2))
        yield Line(
            "256 simulated cells, two processes of one core",
            shown(two),
            f"{shown(one)} for one",
            f"{one / two:.1f}x as fast",
            "",
            True,
        )


GROUPS = (examples, sweep)
