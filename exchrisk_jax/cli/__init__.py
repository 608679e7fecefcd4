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


def _ask_for_repeatable_kernels() -> None:
    """XLA reads its flags when JAX starts. A flag that the user has set stays as it is."""
    given = os.environ.get("XLA_FLAGS", "")
    wanted = [flag for flag in REPEATABLE_GPU_FLAGS if flag.partition("=")[0] not in given]
    os.environ["XLA_FLAGS"] = " ".join([given, *wanted]).strip()


def main() -> None:
    """Run the command line."""
    # Importing and tracing make millions of objects that live to the end. Searching them for
    # cycles as usual, and once more at exit, takes a fifth of a short run.
    gc.set_threshold(500_000)
    exit_on_signals()
    _ask_for_repeatable_kernels()
    try:
        _app(prog_name="exchrisk")
    finally:
        gc.freeze()
