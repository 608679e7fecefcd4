"""The commands for large experiments."""

from exchrisk_jax._options._declare import (
    OUTPUT,
    REQUIRED,
    Options,
    file_argument,
    option,
    optional,
    switch,
)
from exchrisk_jax._options._types import File, Text, Whole

_MAX_PROCESSES = 10**6

REPEATABLE_GPU_FLAGS = ("--xla_gpu_exclude_nondeterministic_ops=true", "--xla_gpu_autotune_level=0")
"""Without these, a GPU adds in an order that varies, and XLA picks its kernels by timing them."""


class RunOptions(Options):
    """Sweep any command over a grid. Run it again to resume."""

    command = "run"
    example = "experiments/provisions.toml --out provisions"
    main_panel = "Several processes, which must share the folder"
    package = "sweeps"

    experiment = file_argument(
        "EXPERIMENT.toml",
        "A command, with tables of its fixed options and of a grid.",
        required=True,
    )
    out = option(
        File(), REQUIRED, "DIR", "The folder for results.csv and report.html.", panel=OUTPUT
    )
    coordinator = optional(Text(), "HOST:PORT", "Where process 0 is reached.")
    bind = optional(Text(), "HOST:PORT", "Where process 0 listens. Default: the coordinator.")
    processes = optional(Whole(1, _MAX_PROCESSES), "N", "How many there are.")
    process_id = optional(Whole(0, _MAX_PROCESSES - 1), "I", "This one's number, from 0.")
    detect_cluster = switch("Let JAX ask the scheduler for the rest, such as its GPUs.")


class DevicesOptions(Options):
    """Show the devices that JAX can use, and check the kernels on them."""

    command = "devices"

    bench = switch("Also time the main kernels on each device, beside NumPy and SciPy on the CPU.")
