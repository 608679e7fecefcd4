"""The devices that JAX found, and a check of the kernels on each against known values."""

import platform
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from exchrisk_jax import cashflows, credit, montecarlo
from exchrisk_jax._options import DevicesOptions, command_function
from exchrisk_jax._runtime import Progress
from exchrisk_jax._text import counted
from exchrisk_jax.errors import AccuracyError
from exchrisk_jax.result import Column, Grid, Result, Row


def _provision() -> cashflows.LognormalSum:
    return cashflows.provision(np.ones(20), cashflows.Brownian(0.07, 0.1))


def _simulated(method: str) -> tuple[float, float]:
    run = montecarlo.simulate(_provision(), jax.random.key(0), levels=[0.995], method=method)
    return float(run.tvar.value[0]), 5 * float(jnp.hypot(run.tvar.stderr[0], 2.3e-5))


# Each check gives a figure and the error that is allowed. The true values come from elsewhere: the
# alternating sum in 900 digits, two closed forms, and a long simulation.
_CHECKS: dict[str, tuple[Callable[[], tuple[float, float]], float]] = {
    "default count": (
        lambda: (
            float(credit.defaults(credit.Stable.calibrate(0.049, 0.0156), 1000).tvar(0.999)),
            1e-8,
        ),
        120.28585399866166,
    ),
    "lower bound": (lambda: (float(_provision().lower().tvar(0.995)), 1e-10), 21.217619898688625),
    "life annuity": (
        lambda: (
            float(cashflows.annuity(65, cashflows.Brownian(0.05, 0.1)).upper().quantile(0.995)),
            1e-8,
        ),
        30.298332517121235,
    ),
    "plain simulation": (lambda: _simulated("plain"), 21.275134400744623),
    "auto simulation": (lambda: _simulated("auto"), 21.275134400744623),
}


@command_function(DevicesOptions)
def devices(options: DevicesOptions, plots: bool, progress: Progress | None) -> Result:
    local, rows, allowed = jax.local_devices(), [], {}
    for device in local:
        for name, (check, truth) in _CHECKS.items():
            with jax.default_device(device):
                value, allowed[name] = check()
            if not abs(value - truth) <= allowed[name]:
                raise AccuracyError(
                    f"{device} fails the check of the {name}: {value!r} should be {truth!r}"
                )
            rows.append(Row(name, "error", None, str(device), abs(value - truth)))
            if progress:
                progress(len(rows), len(local) * len(_CHECKS))
    worst = [max(row.value for row in rows if row.method == name) for name in _CHECKS]
    kinds = [
        Column(["platform"], [d.platform for d in local]),
        Column(["kind"], [d.device_kind for d in local]),
    ]
    errors = [
        Column([title], [f"{x:.1e}" for x in values])
        for title, values in (("error", worst), ("allowed", list(allowed.values())))
    ]
    return Result(
        command="devices",
        inputs={},
        rows=rows,
        heading=[f"JAX {jax.__version__} on Python {platform.python_version()}, in float64"],
        summary=f"Every check passes on {counted(len(local), jax.default_backend() + ' device')}.",
        stated=("error",),
        grids=[
            Grid("Devices", "device", list(map(str, local)), kinds, ()),
            Grid("Self-check", "kernel", list(_CHECKS), errors, ()),
        ],
    )
