"""Checks and data that several test modules share."""

import contextlib
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest

_HERE = Path(__file__).parent


def reference(name):
    """Figures that were computed independently of the product."""
    return json.loads((_HERE / "reference" / f"{name}.json").read_text())


def public_data(name):
    """A public data file from beside the repository. Its licence keeps it out of it."""
    path = _HERE.parents[1] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data file {name} is not beside the repository")
    return str(path)


def close(actual, expected, rtol=1e-12, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def finite_differences(fn, x, step=1e-4):
    """The Jacobian of `fn` at the vector x, by fourth-order differences with a relative step."""
    x = np.asarray(x, dtype=float)

    def along(h):
        near, far = (np.asarray(fn(x + j * h)) - np.asarray(fn(x - j * h)) for j in (1, 2))
        return (8 * near - far) / (12 * h.sum())

    return np.stack([along(h) for h in np.diag(step * np.where(x == 0, 1, x))], axis=-1)


def check_lowers_for_cuda(fn, *args):
    text = jax.jit(fn).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    assert "f64" in text
    assert not re.search(r"[<x](f32|f16|bf16)>", text)
    assert "callback" not in text


@contextlib.contextmanager
def no_compilation():
    """Fail if anything is lowered inside the block, as it would be after a new trace."""
    events = []

    def listener(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert not events


def slow_but(cases, *quick):
    """`cases`, of which `make test` runs only the `quick` ones."""
    assert set(quick) <= set(cases)
    return [*quick, *slow(*(case for case in cases if case not in quick))]


def slow(*cases):
    """Cases of one parameter that are left to `make test-slow`."""
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]
