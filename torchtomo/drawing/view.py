"""What a user may choose about the drawing of a map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchtomo.errors import InputError, require_positive

METRES_PER_FOOT = 0.3048
# More contours than this would run together.
MOST_CONTOURS = 200


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        numbers = np.array(values, dtype=float).ravel()
    except (TypeError, ValueError):
        numbers = np.array([math.nan])
    if not np.isfinite(numbers).all():
        raise InputError(f"`{name}` is {values!r}; give numbers")
    return numbers


@dataclass(frozen=True)
class View:
    """`Tomogram.plot` explains each. Lengths and values are in the units that are shown."""

    cmap: str | None = None
    limits: Sequence[float] | None = None
    contours: bool | float | Sequence[float] | None = None
    exaggeration: float | None = None
    extent: Sequence[float] | None = None
    title: str | None = None
    feet: bool = False

    def __post_init__(self) -> None:
        require_positive("exaggeration", self.exaggeration)
        if self.limits is not None:
            limits = _numbers("limits", self.limits)
            if len(limits) != 2 or limits[0] >= limits[1]:
                raise InputError("`limits` must be two numbers, with the lower one first")
        if self.contours is not None and not isinstance(self.contours, bool):
            levels = _numbers("contours", self.contours)
            if np.ndim(self.contours) == 0:
                require_positive("contours", levels[0], "an interval")

    def ranges(self, names: Sequence[str]) -> dict[str, tuple[float, float]]:
        """The `extent` along each of the model's axes, whose `names` come x first."""
        if self.extent is None:
            return {}
        edges = _numbers("extent", self.extent)
        if len(edges) != 2 * len(names) or (edges[::2] >= edges[1::2]).any():
            wanted = ",".join(f"{name}0,{name}1" for name in names).upper()
            raise InputError(f"`extent` for this model is {wanted}, with each pair rising")
        return {
            name: (low, high) for name, (low, high) in zip(names, edges.reshape(-1, 2), strict=True)
        }

    @property
    def per_metre(self) -> float:
        """The unit of length that is shown."""
        return 1 / METRES_PER_FOOT if self.feet else 1.0
