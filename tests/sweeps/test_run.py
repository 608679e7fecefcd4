import csv
import errno
import fcntl
import json
import shutil
import sys
from pathlib import Path

import jax
import pytest

from exchrisk_jax import InputError, studies, sweeps
from exchrisk_jax.result import Row
from exchrisk_jax.sweeps import _cells, _locks
from exchrisk_jax.sweeps._experiment import read_experiment
from exchrisk_jax.sweeps._journal import Outcome
from exchrisk_jax.sweeps._summary import Summary
from tests.cli.support import check_refused, run
from tests.support import close

HERE = Path(__file__).parent
PROVISION = """command = "provision"
[fixed]
payments = "data/pay.csv"
levels = "90%"
paths = 2048
[grid]
sigma = [0.1, -1, 0]
mu = [0.03, 0.05]
"""
BOUNDS = 'command = "bounds"\n[fixed]\nmean = 10\n[grid]\nsd = [1, 2, 3]\n'


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "data").mkdir(exist_ok=True)
        (tmp_path / "data" / "pay.csv").write_text("time,amount\n1,5\n4,2\n")
        (tmp_path / "e.toml").write_text(text)
        return tmp_path / "e.toml"

    return save


def test_a_toml_date_is_stored_and_resumes(saved, tmp_path):
    grid = "[grid]\nas_at = [2025-12-31, 2026-06-30T00:00:00]\n"
    path = saved(PROVISION.partition("paths")[0] + f"paths = 0\nmu = 0.03\nsigma = 0\n{grid}")
    (tmp_path / "data/pay.csv").write_text("date,amount\n2026-12-31,5\n2029-12-31,2\n")
    sweeps.run(path, out=tmp_path / "out")
    first = contents(tmp_path / "out")
    assert all(day in first["experiment.json"] for day in (b'"2025-12-31"', b'"2026-06-30"'))
    assert {row["cell"] for row in table(tmp_path / "out/results.csv")} == {"0", "1"}
    sweeps.run(path, out=tmp_path / "out")
    assert contents(tmp_path / "out") == first


def test_a_batch_gives_what_the_command_gives_and_records_failures(saved, tmp_path):
    result = sweeps.run(saved(PROVISION), out=tmp_path / "out")
    rows, failures = (table(tmp_path / "out" / f"{name}.csv") for name in ("results", "failures"))
    assert [row["cell"] for row in failures] == ["2", "3"] and "sigma must" in failures[0]["cause"]
    own = [row for row in rows if row["cell"] == "1"]
    alone = studies.provision(
        tmp_path / "data/pay.csv",
        mu=0.05,
        sigma=0.1,
        levels=[0.9],
        paths=2048,
        seed=int(own[0]["seed"]),
    )
    assert [(row["method"], row["measure"]) for row in own] == [row[:2] for row in alone.rows]
    close([float(row["value"]) for row in own], [row.value for row in alone.rows], 1e-10)
    assert "4 of 6 cells" in result.summary and "None of 12 comparisons" in result.summary
    assert (tmp_path / "out" / "report.html").read_text().count("<svg") == 2


def test_a_journal_cut_anywhere_resumes_to_the_same_bytes(saved, tmp_path):
    path, out = saved(BOUNDS), tmp_path / "out"
    sweeps.run(path, out=out)
    before = contents(out)
    for size in (0, 5, len(before["journal-0.txt"]) // 2, len(before["journal-0.txt"]) - 1):
        (out / "journal-0.txt").write_bytes(before["journal-0.txt"][:size])
        (out / "results.csv").unlink()
        sweeps.run(path, out=out)
        assert contents(out) == before


def test_other_folders_are_refused_untouched(saved, tmp_path):
    out = tmp_path / "out"
    sweeps.run(saved(BOUNDS), out=out)
    before = contents(out)
    check_refused(run("run --out", out, saved(BOUNDS.replace("3]", "4]"))), "another experiment")
    check_refused(run("run --out", tmp_path, saved(BOUNDS)), "holds other files")
    with open(out / "lock", "ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        check_refused(run("run --out", out, saved(BOUNDS)), "live run")
    assert contents(out) == before
    (out / "experiment.json").write_text(json.dumps({"format": sweeps.FORMAT + 1}))
    check_refused(run("run --out", out, saved(BOUNDS)), "newer format")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sigma =", "sigam =", "did you mean sigma"),
        ('"provision"', '"provison"', "did you mean provision"),
        ("[grid]", "[grids]", "did you mean grid"),
        ("mu = [0.03, 0.05]", "", "provision needs mu"),
        ("[0.03, 0.05]", "0.03", "must be a list"),
        ("0.05]", "true]", "mu must be a number"),
        ("2048", "20.5", "paths must be a whole number"),
        ("90%", "90", "levels must be in"),
        ("data/", "", "no such file"),
        ("paths = 2048", "mu = 1", "mu is given twice"),
        ("paths = 2048", "paths", "line 5"),
    ],
)
def test_the_whole_file_is_checked_first(saved, tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        sweeps.run(saved(PROVISION.replace(old, new)), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("more", "message"),
    [('assume = ["unimodel"]', "did you mean unimodal"), ("levels = [0.9, 1.5]", "levels must be")],
)
def test_words_and_levels_in_the_grid_are_checked_first(saved, more, message):
    with pytest.raises(InputError, match=message):
        read_experiment(saved(BOUNDS + more))


def test_pairs_are_written_as_on_the_command_line(saved):
    found = read_experiment(saved(BOUNDS + 'quantiles = ["0.5:3,0.9:20"]'))
    assert found.grid["quantiles"] == [[[0.5, 3], [0.9, 20]]]


def test_a_run_whose_cells_all_fail_is_an_error(saved, tmp_path):
    experiment = saved(BOUNDS.replace("1, 2, 3", "-1, -2"))
    check_refused(run("run --out", tmp_path / "out", experiment), "every cell failed")
    assert len(table(tmp_path / "out" / "failures.csv")) == 2


def test_a_violation_must_outweigh_the_number_of_comparisons(saved):
    def summary(cells):
        found = Summary(read_experiment(saved(BOUNDS)))
        for j in range(cells):
            found.add(
                Outcome(
                    0,
                    [
                        Row("lower", "TVaR", 0.9, None, 14 - 4 * (j > 0)),
                        Row("simulated", "TVaR", 0.9, None, 10, 1),
                    ],
                )
            )
        return found.result("e", "out").summary

    assert "1 of 3 comparisons" in summary(3) and "None of 3,000" in summary(3000)


@pytest.mark.parametrize("stored", sorted(HERE.glob("format-*")), ids=lambda path: path.name)
def test_a_folder_of_each_released_format_opens_and_is_finished(stored, tmp_path):
    shutil.copytree(stored, tmp_path / "out")
    before = table(stored / "results.csv")
    sweeps.run(HERE / "stored.toml", out=tmp_path / "out")
    assert table(tmp_path / "out" / "results.csv") == before


@pytest.mark.parametrize(
    "path", sorted((HERE.parents[1] / "experiments").glob("*.toml")), ids=lambda p: p.name
)
def test_the_shipped_experiments_are_valid(path):
    assert read_experiment(path).size > 1


def test_batches_cover_the_grid_and_shrink_where_cells_are_heavy(saved):
    text = f'command = "credit"\n[grid]\nn = [100, 1000000]\npd = {[0.01] * 300}'
    batches = list(_cells.batches(read_experiment(saved(text))))
    assert [cell for batch in batches for cell in batch] == list(range(600))
    assert [len(batch) for batch in batches[:4]] == [256, 45, 1, 1]


def _unsupported(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.mark.skipif(not hasattr(fcntl, "F_OFD_SETLK"), reason="the system has no such locks")
def test_without_flock_a_record_lock_keeps_a_second_run_out(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", _unsupported)
    assert not sweeps.run(saved(BOUNDS), out=tmp_path / "out").warnings
    with open(tmp_path / "out" / "lock", "ab") as file:
        assert _locks.lock(file)
        (tmp_path / "out" / "lock").read_bytes()
        check_refused(run("run --out", tmp_path / "out", saved(BOUNDS)), "live run")


def test_without_any_lock_the_run_goes_on_and_says_so(saved, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    result = sweeps.run(saved(BOUNDS), out=tmp_path / "out")
    assert "3 of 3 cells" in result.summary and "offers no lock" in result.warnings[0]


def test_a_gpu_without_the_repeatable_flags_is_warned_of(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setenv("XLA_FLAGS", "")
    (warning,) = sweeps.run(saved(BOUNDS), out=tmp_path / "out").warnings
    monkeypatch.setenv("XLA_FLAGS", warning.split("'")[1])
    assert not sweeps.run(saved(BOUNDS), out=tmp_path / "out").warnings


def test_a_resume_needs_the_recorded_generator(saved, tmp_path):
    path, out = saved(PROVISION.replace("2048", "0")), tmp_path / "out"
    sweeps.run(path, out=out)
    record = json.loads((out / "experiment.json").read_text())
    assert record["runs"][0]["generator"]["jax_default_prng_impl"] == "threefry2x32"
    with jax.default_prng_impl("rbg"):
        assert "4 of 6 cells" in sweeps.run(path, out=out).summary  # A finished one still opens.
        (out / "journal-0.txt").write_bytes(b"")
        with pytest.raises(InputError, match="JAX_DEFAULT_PRNG_IMPL=threefry2x32"):
            sweeps.run(path, out=out)


def test_a_device_out_of_memory_stops_the_run_and_fails_no_cell(saved, tmp_path, monkeypatch):
    def too_large(*_):
        yield from ()
        jax.numpy.zeros(1 << 50).block_until_ready()

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(_cells, "cell_steps", too_large)
        sweeps.run(saved(BOUNDS), out=tmp_path / "out")
    assert "3 of 3 cells" in sweeps.run(saved(BOUNDS), out=tmp_path / "out").summary
