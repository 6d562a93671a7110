"""Tensors as they are shown: in figures, and in a notebook."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
from torch import Tensor


def array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def position(point: Tensor) -> str:
    """x, y and z as text, without a y of zero."""
    x, y, z = (value + 0 for value in point.tolist())
    return f"x = {x:.9g}, {f'y = {y:.9g}, ' if y else ''}z = {z:.6g} m"


def span(values: Tensor, unit: str) -> str:
    """The range of the finite values, as text."""
    known = values[values.isfinite()]
    low, high = (
        (f"{float(end) + 0:.{8 if unit == 'm' else 4}g}" for end in known.aminmax())
        if len(known)
        else ("", "")
    )
    return "none" if not low else f"{low} {unit}" if low == high else f"{low} to {high} {unit}"


def html_summary(
    title: str, lines: Sequence[str], columns: Mapping[str, Sequence[str]] | None = None
) -> str:
    """A heading, some sentences and perhaps a table. All text is escaped, and hidden from MathJax."""

    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in cells) + "</tr>"

    parts = [f"<b>{escape(title)}</b>", *(f"<div>{escape(line)}</div>" for line in lines)]
    if columns:
        body = "".join(row(cells, "td") for cells in zip(*columns.values(), strict=True))
        parts.append(f"<table>{row(list(columns), 'th')}{body}</table>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
