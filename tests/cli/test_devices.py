"""`exchrisk devices`."""

import jax
import pytest

from exchrisk_jax.studies._devices import _bench, _study
from tests.cli.support import document, run


@pytest.mark.slow
def test_every_check_runs_on_every_device():
    rows = document("devices")["rows"]
    assert {(row["method"], row["part"]) for row in rows} == {
        (name, str(device)) for name in _study._CHECKS for device in jax.local_devices()
    }
    assert next(row["value"] for row in rows if row["method"] == "lower bound") < 1e-10


def test_a_wrong_value_fails_and_names_the_device(monkeypatch):
    check, truth = _study._CHECKS["lower bound"]
    monkeypatch.setattr(_study, "_CHECKS", {"lower bound": (check, truth)})
    assert "Every check passes on" in run("devices").stdout
    monkeypatch.setattr(_study, "_CHECKS", {"lower bound": (check, truth + 1e-8)})
    failed = run("devices")
    assert (failed.exit_code, failed.stdout) == (1, "")
    assert f"{jax.local_devices()[0]} fails the check of the lower bound" in failed.stderr


def test_bench_times_each_job_and_refuses_a_result_that_differs_from_the_peer(monkeypatch):
    jobs = {
        "bounds": lambda: _bench._bounds(8),
        "paths": lambda: _bench._simulation(2**15, "plain"),
    }
    monkeypatch.setattr(_study, "_CHECKS", {})
    monkeypatch.setattr(_bench, "_PEER_PATHS", 8192)
    for module in (_study, _bench):
        monkeypatch.setattr(module, "JOBS", jobs)
    rows = {(r["method"], r["measure"]): r["value"] for r in document("devices --bench")["rows"]}
    for name in jobs:
        assert rows[name, "speed-up"] == rows[name, "peer seconds"] / rows[name, "seconds"] > 0
    jobs["bounds"] = lambda: _bench.Job(lambda j: [1.0], lambda j: [1.001])
    assert "disagree on bounds" in run("devices --bench").stderr


@pytest.mark.slow
@pytest.mark.parametrize("laws", [1, 64])
def test_the_timed_pmfs_agree_with_their_peer(monkeypatch, laws):
    monkeypatch.setitem(_bench.JOBS, "pmf", lambda: _bench._pmfs(laws, 1000))
    assert _bench.time_job("pmf", jax.local_devices()[0]).ours > 0
