"""A result as a table for the terminal."""

import textwrap

from exchrisk_jax._text import printable
from exchrisk_jax.report._layout import lay_out
from exchrisk_jax.result import Result

_GAP = "  "


def to_table(result: Result, *, width: int = 80) -> str:
    """Methods side by side. Columns that do not fit in `width` go on in a table below."""
    layout = lay_out(result)
    names = ["", "method", *map(printable, layout.methods)]
    side = max(map(len, names))
    blocks: list[list[str]] = []
    for column in layout.columns:
        # Figures that leave room for a bracket have their heading moved in with them.
        pad = " " * any(cell.endswith("]") for cell in column.cells)
        heads = [column.measure, column.at] if column.at else ["", column.measure]
        cells = [*(head + pad for head in heads), *column.cells]
        size = max(map(len, cells))
        if not blocks or len(blocks[-1][0]) + len(_GAP) + size > width:
            blocks.append([name.ljust(side) for name in names])
        blocks[-1] = [a + _GAP + b.rjust(size) for a, b in zip(blocks[-1], cells, strict=True)]

    def wrapped(text: str) -> list[str]:
        return textwrap.wrap(printable(text), width, break_long_words=False, break_on_hyphens=False)

    lines = [line for text in result.heading for line in wrapped(text)]
    for block in blocks:
        lines += ["", *block[:2], "-" * len(block[0]), *block[2:]]
    lines += wrapped(layout.footnote)
    if layout.parameters:
        lines += ["", "Parameters"]
        lines += [printable(m).ljust(side) + _GAP + text for m, text in layout.parameters.items()]
    lines += ["", *wrapped(result.summary)]
    return "\n".join(line.rstrip() for line in lines).strip("\n") + "\n"
