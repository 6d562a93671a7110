"""Tensors as text, for messages and for a notebook."""

from collections.abc import Mapping, Sequence
from html import escape

from torch import Tensor


def position(point: Tensor) -> str:
    """x, y and z, without a y of zero."""
    # Adding zero turns -0 into 0.
    x, y, z = (value + 0 for value in point.tolist())
    across = f"y = {y:.9g}, " if y else ""
    return f"x = {x:.9g}, {across}z = {z:.6g} m"


def span(values: Tensor, unit: str) -> str:
    """The range of the finite values."""
    known = values[values.isfinite()]
    if not len(known):
        return "none"
    digits = 8 if unit == "m" else 4  # map coordinates are long
    low, high = (f"{float(end) + 0:.{digits}g}" for end in known.aminmax())
    return f"{low} {unit}" if low == high else f"{low} to {high} {unit}"


def _table_row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in cells) + "</tr>"


def html_summary(
    title: str, lines: Sequence[str], columns: Mapping[str, Sequence[str]] | None = None
) -> str:
    """A heading, some sentences and perhaps a table, all escaped and hidden from MathJax."""
    parts = [f"<b>{escape(title)}</b>", *(f"<div>{escape(line)}</div>" for line in lines)]
    if columns:
        body = "".join(_table_row(cells, "td") for cells in zip(*columns.values(), strict=True))
        parts.append(f"<table>{_table_row(list(columns), 'th')}{body}</table>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
