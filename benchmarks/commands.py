"""Whole commands, from start to exit."""

import os
import socket
import subprocess
import sys
import tempfile
from functools import partial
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


# For each command, flags that follow its example and change a size within its class.
OTHER_SIZES = {
    "credit": "--n 900000 --levels 0.9,0.95,0.99",
    "ruin": "--capital 37",
    "provision": "--years 21 --paths 50000",
    "annuity": "--age 66",
    "bounds": "--levels 0.9,0.95,0.99",
    "invest": "--years 41",
}


def _without_last_row(example, folder):
    """The example on a shorter file. A triangle loses its first origin instead."""
    words = example.split()
    source = ROOT / words[0]
    lines = source.read_text().splitlines(keepends=True)
    if "triangle" in source.name:
        _, heading, _, *origins = lines
        lines = [",".join(line.rstrip().split(",")[:10]) + "\n" for line in (heading, *origins)]
    else:
        del lines[-1]
    Path(folder, source.name).write_text("".join(lines))
    return [Path(folder, source.name), *words[1:]]


def examples():
    """Each example from an empty cache, and then another input of the same size class."""
    for name, command in STUDIES.items():
        with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
            words = command.example.split()
            if name in OTHER_SIZES:
                other = words + OTHER_SIZES[name].split()
            else:
                other = _without_last_row(command.example, folder)
            first, second = (
                timed(partial(_run, [PROGRAM, name, *w], cache)) for w in (words, other)
            )
            bare = min(timed(partial(_run, BARE, cache)) for _ in range(3))
        yield _at_most(f"`{name}`, empty cache", first, bare, 15 if name == "fit" else 10)
        yield _at_most(f"`{name}`, a new input", second, bare, 4)


def _at_most(work, ours, peer, times):
    result = f"{ours / peer:.1f}x as long"
    return Line(work, shown(ours), shown(peer), result, f"{times}x", ours <= times * peer)


def intervals():
    """`credit` with and without `--interval`, as second runs on another rating."""
    line = "credit examples/defaults.csv --n 1000 --models beta,gamma,gamma-hazard,probit,logit"
    with tempfile.TemporaryDirectory() as cache:

        def second_run(*flags):
            runs = ([PROGRAM, *line.split(), *flags, "--rating", x] for x in ("BB", "B", "B"))
            return min([timed(partial(_run, words, cache)) for words in runs][1:])

        plain, with_intervals = second_run(), second_run("--interval", 0.95)
    yield _at_most("`credit --interval` against `credit`, five laws", with_intervals, plain, 3)


def _sweep_line(folder, command, fixed, **grid):
    """The command that runs this experiment into a new folder."""
    out = Path(tempfile.mkdtemp(dir=folder))
    axes = "\n".join(f"{name} = {np.asarray(values).tolist()}" for name, values in grid.items())
    (out / "e.toml").write_text(f'command = "{command}"\nfixed = {{{fixed}}}\n[grid]\n{axes}')
    return [PROGRAM, "run", out / "e.toml", "--out", out / "out"]


def grids():
    """Sweeps whose sizes or parameters vary. A second run has other values than the first."""
    with tempfile.TemporaryDirectory() as folder:

        def seconds(line, cache="cache"):
            return timed(partial(_run, line, f"{folder}/{cache}"))

        def second_run(line):
            return min([seconds(line(shift)) for shift in (0, 1e-3, 2e-3)][1:])

        fixed = "sigma = 0.1, paths = 4096"
        years, mus = np.arange(1, 61), np.linspace(0.02, 0.08, 60)
        horizons = seconds(
            _sweep_line(folder, "provision", f"{fixed}, mu = 0.05", years=years), "a"
        )
        returns = seconds(_sweep_line(folder, "provision", f"{fixed}, years = 20", mu=mus), "b")
        yield _at_most("60 horizons against 60 values of mu, empty cache", horizons, returns, 3)

        mu, sigma = np.linspace(0.02, 0.08, 25), np.linspace(0.05, 0.2, 40)
        fixed = "years = 20, paths = 1024"
        many = second_run(lambda x: _sweep_line(folder, "provision", fixed, mu=mu + x, sigma=sigma))
        long = "provision --years 20 --sigma 0.1 --paths 1048576 --mu"
        one = second_run(lambda x: [PROGRAM, *long.split(), 0.05 + x])
        yield _at_most("1,000 cells of 1,024 paths against one of 2^20", many, one, 4)

        fixed = 'n = 1000, models = "beta,gamma,gamma-hazard,probit,logit"'

        def credit(side):
            pd, rho = np.linspace(0.005, 0.1, side), np.linspace(0.002, 0.1, side)
            return second_run(lambda x: _sweep_line(folder, "credit", fixed, pd=pd + x, rho=rho))

        yield _at_most("2,500 cells of `credit` against one", credit(50), credit(1), 3)


def _experiment(folder, side, paths, command="provision"):
    fixed, names = {
        "provision": (f"years = 20, paths = {paths}", ("mu", "sigma")),
        "bounds": ('assume = ["unimodal"]', ("mean", "sd")),
    }[command]
    axes = np.linspace(0.02, 0.08, side[0]), np.linspace(0.05, 0.2, side[1])
    grid = dict(zip(names, axes, strict=True))
    return _sweep_line(folder, command, f"{fixed}, levels = [0.99]", **grid)[2]


def sweep():
    with tempfile.TemporaryDirectory() as folder:

        def line(path):
            return [PROGRAM, "run", path, "--out", tempfile.mkdtemp(dir=folder)]

        def cells(side, command):
            return lambda: _run(line(_experiment(folder, side, 0, command)), folder + "/cache")

        for command in ("provision", "bounds"):
            one, many = race(cells((1, 1), command), cells((25, 40), command), rounds=3)
            yield _at_most(f"1,000 closed-form cells of `{command}` against one", many, one, 3)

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


GROUPS = (examples, intervals, grids, sweep)
