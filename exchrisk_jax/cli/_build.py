"""A declared command as a function that Typer can run."""

import importlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from exchrisk_jax._options import OUTPUT, Option, Options, Switch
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


def build(declaration: type[Options]) -> Callable[..., None]:
    """Options arrive as text, so that their errors can be worded here."""
    options = declaration.declared

    def call(format: Format, report: Path | None, **typed: Any) -> None:
        def study() -> Result:
            given = {
                name: _parse(name, options[name], text)
                for name, text in typed.items()
                if text not in (None, False, [])
            }
            declaration(**given)  # A value outside its domain is refused before JAX is imported.
            start_jax()
            module = importlib.import_module(f"exchrisk_jax.{declaration.package}")
            if report and declaration.package == "studies":
                given["plots"] = True
            return getattr(module, declaration.command)(**given, progress=show_progress)

        run(study, format, report, [name for name in options if not options[name].positional])

    shown = typer.Option(
        Format.TABLE, case_sensitive=False, help="What is printed.", rich_help_panel=OUTPUT
    )
    page = typer.Option(
        None, metavar="FILE.html", help="Also write a report with plots.", rich_help_panel=OUTPUT
    )
    parameters = [
        *(_flag(name, option) for name, option in options.items()),
        _parameter("format", Format, shown),
        _parameter("report", Path | None, page),
    ]
    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in parameters}
    call.__doc__ = (
        f"{declaration.__doc__}\n\nExample: exchrisk {declaration.command} {declaration.example}"
    )
    return call


def _parse(name: str, option: Option[Any], typed: Any) -> Any:
    if option.type.repeats:
        return [item for text in typed for item in option.type.parse(name, text)]
    return option.type.parse(name, typed)


def _parameter(name: str, kind: Any, default: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)


def _flag(name: str, option: Option[Any]) -> inspect.Parameter:
    """Typer's default stands for "not given". The true default belongs to the declaration."""
    is_switch = isinstance(option.type, Switch)
    default = ... if option.required else False if is_switch else None
    shown: dict[str, Any] = {
        "metavar": option.metavar,
        "help": option.described(domain=False),
        "show_default": False,
    }
    if option.positional:
        return _parameter(name, str | None, typer.Argument(default, **shown))
    flag = typer.Option(
        default, "--" + name.replace("_", "-"), rich_help_panel=option.panel, **shown
    )
    kind = bool if is_switch else list[str] | None if option.type.repeats else str | None
    return _parameter(name, kind, flag)
