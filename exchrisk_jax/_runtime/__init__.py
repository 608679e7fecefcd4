"""Argument checks, compilation and devices. Importing this turns on JAX's float64."""

import jax

from exchrisk_jax._interval import POSITIVE, REAL
from exchrisk_jax._runtime._checks import (
    Interval,
    as_jax,
    assemble,
    broadcast_shape,
    checked,
    checked_count,
    checked_for_kernel,
    checked_if_shown,
    checked_on_host,
    checked_weights,
    interval,
    is_traced,
    numpy_for,
    refuse_traced,
    replaced,
    require,
    scalar,
    spoil,
    whole_numbers,
)
from exchrisk_jax._runtime._covariance import checked_covariance
from exchrisk_jax._runtime._devices import (
    across_devices,
    check_cluster,
    cluster,
    device_list,
    devices_in_use,
    on_devices,
    placed_like,
)
from exchrisk_jax._runtime._kernels._batching import (
    Steps,
    few_at_a_time,
    once,
    run_cell,
    run_cells,
    together,
)
from exchrisk_jax._runtime._kernels._cell_kernel import cell_kernel
from exchrisk_jax._runtime._kernels._compile import is_direct, small_kernel, stored_kernel
from exchrisk_jax._runtime._kernels._kernel_store import store_kernels_in, unload_kernels
from exchrisk_jax._runtime._layout import MAX_WIDE_STEP, MIN_WIDE_STEP, cores, is_wide
from exchrisk_jax._runtime._on_host import host_only, host_value, with_host_derivative
from exchrisk_jax._runtime._prefetch import block_size, in_order
from exchrisk_jax._runtime._repeatability import generator_settings, is_repeatable
from exchrisk_jax._runtime._repr import Readable, described
from exchrisk_jax._runtime._sizes import padded, size_class
from exchrisk_jax._runtime._tasks import Progress, run_tasks

jax.config.update("jax_enable_x64", True)

__all__ = [
    "MAX_WIDE_STEP",
    "MIN_WIDE_STEP",
    "POSITIVE",
    "REAL",
    "Interval",
    "Progress",
    "Readable",
    "Steps",
    "across_devices",
    "as_jax",
    "assemble",
    "block_size",
    "broadcast_shape",
    "cell_kernel",
    "check_cluster",
    "checked",
    "checked_count",
    "checked_covariance",
    "checked_for_kernel",
    "checked_if_shown",
    "checked_on_host",
    "checked_weights",
    "cluster",
    "cores",
    "described",
    "device_list",
    "devices_in_use",
    "few_at_a_time",
    "generator_settings",
    "host_only",
    "host_value",
    "in_order",
    "interval",
    "is_direct",
    "is_repeatable",
    "is_traced",
    "is_wide",
    "numpy_for",
    "on_devices",
    "once",
    "padded",
    "placed_like",
    "refuse_traced",
    "replaced",
    "require",
    "run_cell",
    "run_cells",
    "run_tasks",
    "scalar",
    "size_class",
    "small_kernel",
    "spoil",
    "store_kernels_in",
    "stored_kernel",
    "together",
    "unload_kernels",
    "whole_numbers",
    "with_host_derivative",
]
