"""Argument checks, compilation and devices. Importing this turns on JAX's float64."""

import jax

from exchrisk_jax._interval import POSITIVE, REAL
from exchrisk_jax._runtime._checks import (
    Interval,
    assemble,
    broadcast_shape,
    checked,
    checked_count,
    checked_for_kernel,
    checked_on_host,
    checked_weights,
    interval,
    is_traced,
    require,
    spoil,
    whole_numbers,
)
from exchrisk_jax._runtime._compile import small_kernel, stored_kernel
from exchrisk_jax._runtime._covariance import checked_covariance
from exchrisk_jax._runtime._devices import across_devices, check_cluster, cluster, layout
from exchrisk_jax._runtime._kernel_store import store_kernels_in
from exchrisk_jax._runtime._prefetch import block_size, in_order
from exchrisk_jax._runtime._repr import Readable, described
from exchrisk_jax._runtime._tasks import Progress, run_tasks

jax.config.update("jax_enable_x64", True)

__all__ = [
    "POSITIVE",
    "REAL",
    "Interval",
    "Progress",
    "Readable",
    "across_devices",
    "assemble",
    "block_size",
    "broadcast_shape",
    "check_cluster",
    "checked",
    "checked_count",
    "checked_covariance",
    "checked_for_kernel",
    "checked_on_host",
    "checked_weights",
    "cluster",
    "described",
    "in_order",
    "interval",
    "is_traced",
    "layout",
    "require",
    "run_tasks",
    "small_kernel",
    "spoil",
    "store_kernels_in",
    "stored_kernel",
    "whole_numbers",
]
