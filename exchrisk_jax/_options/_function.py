"""A command as a Python function, whose signature and docstring come from its declaration."""

import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

from exchrisk_jax._options._declare import Options
from exchrisk_jax.result import Result, defer_plots

# Arguments that a function may take beside the options: the default, the type and the help.
_EXTRAS: dict[str, tuple[Any, Any, str]] = {
    "plots": (False, bool, "Also compute the result's plots."),
    "progress": (
        None,
        Callable[[int, int], None] | None,
        "Called with the number of steps done, and the number in all.",
    ),
}


def command_function(
    declaration: type[Options],
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Turn `body(options, plots, progress)` into the public function of a command."""

    def decorate(body: Callable[..., Result]) -> Callable[..., Result]:
        extras = {k: v for k, v in _EXTRAS.items() if k in inspect.signature(body).parameters}
        parameters = declaration.parameters() + [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=value, annotation=kind)
            for name, (value, kind, _) in extras.items()
        ]
        signature = inspect.Signature(parameters, return_annotation=Result)

        @functools.wraps(body)
        def function(*args: Any, **kwargs: Any) -> Result:
            given = dict(signature.bind(*args, **kwargs).arguments)
            more = {name: given.pop(name, default) for name, (default, *_) in extras.items()}
            options = declaration(**given)
            with options.doubts_in_refusals():
                result = with_inputs(body(options, **more), options)
            if "plots" in more and not more["plots"]:
                defer_plots(result, functools.partial(function, **given, plots=True))
            return result

        helps = {name: each.described(domain=True) for name, each in declaration.declared.items()}
        helps |= {name: text for name, (*_, text) in extras.items()}
        function.__signature__ = signature  # type: ignore[attr-defined]
        function.__annotations__ = {p.name: p.annotation for p in parameters} | {"return": Result}
        function.__doc__ = _docstring(declaration, helps, inspect.cleandoc(body.__doc__ or ""))
        return function

    return decorate


def with_inputs(result: Result, options: Options) -> Result:
    """`result` with every option among its inputs, any doubts of them, and what was read.

    A study lists only the values that it settled itself, such as a pd that it estimated.
    """
    if options.package != "studies":
        return result
    inputs = options.inputs() | dict(result.inputs)
    warnings = [*options.doubts, *result.warnings] if options.doubts else result.warnings
    read = tuple(options.sources)
    return dataclasses.replace(result, inputs=inputs, read=read, warnings=warnings)


def _docstring(declaration: type[Options], helps: dict[str, str], notes: str) -> str:
    arguments = (
        textwrap.fill(f"{name}: {text}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, text in helps.items()
    )
    sections = [
        f"{declaration.__doc__}\n\nThis is the command `exchrisk {declaration.command}`.",
        "\n".join(["Args:", *arguments]),
        "Returns:\n    A `Result`, with a row for each method and measure.",
        "Raises:\n    InputError: An argument or a file is not valid.\n"
        "    AccuracyError: The computation failed its own check.",
        notes,
    ]
    return "\n\n".join(filter(None, sections)) + "\n"
