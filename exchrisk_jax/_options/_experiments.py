"""The commands for large experiments."""

from exchrisk_jax._options._option import Command, Option, text

RUN = Command(
    "run",
    "Sweep any command over a grid. Run it again to resume.",
    "experiments/provisions.toml --out provisions",
    Option(
        "experiment",
        "EXPERIMENT.toml",
        "A command, with tables of its fixed options and of a grid.",
        text,
        required=True,
    ),
    {
        "Output": (
            Option(
                "out", "DIR", "The folder for results.csv and report.html.", text, required=True
            ),
        ),
        "Several processes, which must share the folder": (
            Option("coordinator", "HOST:PORT", "Where process 0 is reached.", text),
            Option("bind", "HOST:PORT", "Where process 0 listens. Default: --coordinator.", text),
            Option("processes", "N", "How many there are."),
            Option("process_id", "I", "This one's number, from 0."),
            Option(
                "detect_cluster", "", "Let JAX ask the scheduler for the rest, such as its GPUs."
            ),
        ),
    },
    package="sweeps",
)

DEVICES = Command("devices", "Show what JAX found, and check the kernels on it.", "", None, {})
