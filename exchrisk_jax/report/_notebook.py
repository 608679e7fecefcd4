"""How a result shows itself in a notebook or at Python's prompt."""

import base64
from collections.abc import Sequence
from typing import Any

from exchrisk_jax._text import printable
from exchrisk_jax.report._html import rendered
from exchrisk_jax.report._layout import lay_out
from exchrisk_jax.report._sources import described
from exchrisk_jax.report._table import to_table
from exchrisk_jax.result import Plot, Result

_MAX_PARTS, _MAX_WARNINGS = 30, 20


def to_text(result: Result) -> str:
    """The terminal's tables, and below them the warnings, which have no other stream here."""
    warnings = "".join(f"\nWarning: {warning}" for warning in _warnings(result))
    return (to_table(result) + warnings).rstrip("\n")


def to_notebook(result: Result) -> str:
    """A fragment of HTML. It has no style sheet, so it takes the notebook's theme and alters none.

    Plots are images, since a notebook that is not trusted loses inline SVG.
    """
    layout = lay_out(result, _MAX_PARTS)
    images = (to_figure([plot], layout.methods)._repr_png_() for plot in result.plots)
    return rendered(
        "_notebook.html",
        result=result,
        layout=layout,
        opening=[printable(line) for line in (*result.heading, *map(described, result.read))],
        warnings=_warnings(result),
        plots=zip(result.plots, (base64.b64encode(png).decode() for png in images), strict=True),
    )


def to_figure(plots: Sequence[Plot], methods: Sequence[str] = ()) -> Any:
    """A Matplotlib figure. A method's place in `methods` fixes its colour."""
    from exchrisk_jax.report._plots import drawn

    return drawn(plots, methods)


def _warnings(result: Result) -> list[str]:
    shown = [printable(warning) for warning in result.warnings[:_MAX_WARNINGS]]
    more = len(result.warnings) - len(shown)
    return [*shown, f"{more:,} more are in the result's warnings."] if more else shown
