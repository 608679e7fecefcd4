"""`exchrisk devices`."""

import jax
import pytest

from exchrisk_jax.studies import _devices
from tests.cli.support import document, run


@pytest.mark.slow
def test_every_check_runs_on_every_device():
    rows = document("devices")["rows"]
    assert {(row["method"], row["part"]) for row in rows} == {
        (name, str(device)) for name in _devices._CHECKS for device in jax.local_devices()
    }
    assert next(row["value"] for row in rows if row["method"] == "lower bound") < 1e-10


def test_a_wrong_value_fails_and_names_the_device(monkeypatch):
    check, truth = _devices._CHECKS["lower bound"]
    monkeypatch.setattr(_devices, "_CHECKS", {"lower bound": (check, truth)})
    assert "Every check passes on" in run("devices").stdout
    monkeypatch.setattr(_devices, "_CHECKS", {"lower bound": (check, truth + 1e-8)})
    failed = run("devices")
    assert (failed.exit_code, failed.stdout) == (1, "")
    assert f"{jax.local_devices()[0]} fails the check of the lower bound" in failed.stderr
