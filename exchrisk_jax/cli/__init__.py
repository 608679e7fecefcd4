"""The `exchrisk` command. JAX is imported only once a study is about to run."""

import gc
import os
from typing import Annotated

import typer

import exchrisk_jax
from exchrisk_jax._options import REPEATABLE_GPU_FLAGS, STUDIES, DevicesOptions, Options, RunOptions
from exchrisk_jax.cli._build import Program, Subcommand, build
from exchrisk_jax.cli._signals import exit_on_signals

__all__ = ["main"]

_app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    cls=Program,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: list[type[Options]] = [*STUDIES.values(), RunOptions, DevicesOptions]
for _declaration in _COMMANDS:
    _app.command(_declaration.command, cls=Subcommand)(build(_declaration))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"exchrisk {exchrisk_jax.__version__}")
        raise typer.Exit


@_app.callback()
def _exchrisk(
    version: Annotated[
        bool,
        typer.Option(
            "--version", metavar="", callback=_show_version, is_eager=True, help="Show the version."
        ),
    ] = False,
) -> None:
    """Exact tail risk, and proven bounds on it, for risks whose dependence is partly known."""


def _configure_libraries() -> None:
    """They read these settings when they start. One that the user has set stays as it is."""
    # XLA would cut each kernel into 32 parts to compile, and every part has a fixed cost.
    parts = f"--xla_cpu_parallel_codegen_split_count={min(os.cpu_count() or 1, 32)}"
    given = os.environ.get("XLA_FLAGS", "")
    wanted = [x for x in (*REPEATABLE_GPU_FLAGS, parts) if x.partition("=")[0] not in given]
    os.environ["XLA_FLAGS"] = " ".join([given, *wanted]).strip()
    # Noting the line that wrote each operation slows tracing, and serves only a debugger.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "false")
    # NumPy's products here are small, and its idle threads would spin on the compiler's cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def main() -> None:
    """Run the command line."""
    # Importing and tracing make millions of objects that live to the end. Searching them for
    # cycles as usual, and once more at exit, takes a fifth of a short run.
    gc.set_threshold(500_000)
    exit_on_signals()
    _configure_libraries()
    try:
        _app(prog_name="exchrisk")
    finally:
        gc.freeze()
