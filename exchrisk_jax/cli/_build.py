"""A declared command as a function that Typer can run."""

import importlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from exchrisk_jax._options import Command, Option
from exchrisk_jax.cli._runner import Format, run, show_progress, start_jax
from exchrisk_jax.result import Result


class _PlainHelp:
    """Typer would show `--help` as taking a `<bool>`."""

    def get_help_option(self, ctx: Any) -> Any:
        option = super().get_help_option(ctx)  # type: ignore[misc]
        option.metavar = ""
        return option


class Subcommand(_PlainHelp, TyperCommand):
    pass


class Program(_PlainHelp, TyperGroup):
    pass


def build(command: Command) -> Callable[..., None]:
    """Options arrive as text, so that their errors can be worded here."""
    options = [option for panel in command.panels.values() for option in panel]
    options += filter(None, [command.file])

    def call(format: Format, report: Path | None, **typed: Any) -> None:
        def study() -> Result:
            given = {
                o.name: _read(o, typed[o.name])
                for o in options
                if typed[o.name] not in (None, False, [])
            }
            start_jax()
            module = importlib.import_module(f"exchrisk_jax.{command.package}")
            wanted = {"plots": True} if report and command.package == "studies" else {}
            return getattr(module, command.name)(**given, **wanted, progress=show_progress)

        run(study, format, report, [o.name for o in options if o is not command.file])

    parameters = []
    if file := command.file:
        default = ... if file.required else None
        argument = typer.Argument(default, metavar=file.metavar, help=file.help, show_default=False)
        parameters.append(_parameter(file.name, str | None, argument))
    for panel, listed in command.panels.items():
        parameters += [_option(option, panel) for option in listed]
    shown = typer.Option(
        Format.TABLE, case_sensitive=False, help="What is printed.", rich_help_panel="Output"
    )
    page = _option(Option("report", "FILE.html", "Also write a report with plots."), "Output")
    parameters += [_parameter("format", Format, shown), page.replace(annotation=Path | None)]
    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in parameters}
    call.__doc__ = f"{command.help}\n\nExample: exchrisk {command.name} {command.example}"
    return call


def _read(option: Option, typed: Any) -> Any:
    if option.repeats:
        return [item for text in typed for item in option.read(option.name, text)]
    return option.read(option.name, typed) if option.metavar else typed


def _parameter(name: str, kind: Any, default: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)


def _option(option: Option, panel: str) -> inspect.Parameter:
    declared = typer.Option(
        ... if option.required else None if option.metavar else False,
        "--" + option.name.replace("_", "-"),
        metavar=option.metavar,
        help=option.help,
        rich_help_panel=panel,
        show_default=False,
    )
    kind = list[str] | None if option.repeats else str | None if option.metavar else bool
    return _parameter(option.name, kind, declared)
