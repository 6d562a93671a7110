"""What is known before an inversion: a starting model, measured velocities and densities."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchtomo.errors import InputError
from torchtomo.inversion.options import KnownVelocities
from torchtomo.inversion.survey.observations import SLOWEST
from torchtomo.io.records.holes import hole_positions
from torchtomo.io.results.folder import read_summary
from torchtomo.io.results.tomogram import read_result
from torchtomo.io.tables.positions import MAP_QUANTITIES, has_y, point_columns, point_quantities
from torchtomo.io.tables.table import Table, read_table
from torchtomo.io.tables.unread import warn_of_unread
from torchtomo.layout.types import NO_LENGTH
from torchtomo.numerics.interpolation import interpolate
from torchtomo.paths import PathLike
from torchtomo.tomogram.types import Tomogram

LAYERS = "layers.csv"


def _velocity_column(table: Table, *, may_be_shear: bool) -> str:
    kinds = ["velocity", "slowness", *(["shear_velocity", "shear_slowness"] * may_be_shear)]
    return next((kind for kind in kinds if kind in table), "velocity")


def _velocities(table: Table, column: str) -> np.ndarray:
    values = table.values(column)
    if (values <= 0).any():
        place = table.place(int(values.argmin()))
        raise InputError(f"{place}: a velocity must be above zero; delete the row")
    if column.endswith("slowness"):
        return 1 / values
    if not table.unit(column) and values.max() < SLOWEST:
        raise InputError(
            f"{table.path}: velocities of at most {values.max():g} cannot be in m/s; add their "
            "unit to the heading, as in velocity (km/s) or velocity (m/ns)"
        )
    return values


def _errors(table: Table, column: str, velocity: np.ndarray) -> tuple[str, np.ndarray | None]:
    """The column that holds those of the velocities, and its values in m/s."""
    own = column.replace("slowness", "velocity") + "_error"
    if own in table and column.endswith("slowness"):
        return own, table.values(own, blank=True)
    named = own if own in table else "error"
    error = table.errors(named, column)
    # A velocity has the same relative error as its slowness.
    return named, None if error is None else error / table.values(column) * velocity


def read_known(
    path: PathLike,
    *,
    hole: PathLike | None = None,
    crs: str | None = None,
    may_be_shear: bool = True,
) -> KnownVelocities:
    """Rows of x, [y,] z and velocity, with any error, and the name of any outline.

    A log has depths in place of positions, down a `hole` that is given by its collar and course.
    """
    table = read_table(path)
    column = _velocity_column(table, may_be_shear=may_be_shear)
    table = table.without_gaps(column)
    velocity = _velocities(table, column)
    error_column, error = _errors(table, column, velocity)
    if hole is not None:
        points = hole_positions(hole, table.values("depth"))
    elif "x" in table or "longitude" in table:
        points = point_columns(table, crs=crs)
        points = points if has_y(table, "") else points[:, ::2]
    else:
        raise InputError(
            f"{table.path} does not say where it was measured; add a column x, or give the "
            "hole's collar with `log_hole`"
        )
    used = (column, error_column, "outline", "depth" if hole else "x", *point_quantities(table))
    warn_of_unread(table, used)
    outline = table.text("outline") if "outline" in table else None
    return KnownVelocities(points, velocity, error, outline)


def _by_depth(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """Rows of depth and value, in order. A layer from one depth to another gives a row at each."""
    if "top" in table and "base" in table:
        warn_of_unread(table, ("top", "base", column))
        order = table.values("top").argsort()
        depth = np.column_stack([table.values("top"), table.values("base")])[order].ravel()
        if (is_wrong := np.diff(depth) < -NO_LENGTH).any():
            place = table.place(order[(is_wrong.argmax() + 1) // 2])
            raise InputError(f"{place}: the layer overlaps another or is upside down; correct it")
        return np.column_stack([depth, values[order].repeat(2)])
    warn_of_unread(table, ("depth", column, *MAP_QUANTITIES, "ground_level"))
    depth = table.values("depth")
    return np.column_stack([depth, values])[depth.argsort(kind="stable")]


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"`{name}` {text} is neither a number nor a file; check it") from None


def read_start(
    text: str, *, may_be_shear: bool = True
) -> float | Tomogram | Callable[[Tensor], Tensor]:
    """A speed, a result folder, or a table of depth and velocity."""
    path = Path(text)
    if not path.exists():
        return _number("start", text)
    if path.is_dir() and LAYERS not in read_summary(path)["files"]:
        return read_result(path)
    table = read_table(path / LAYERS if path.is_dir() else path)
    column = _velocity_column(table, may_be_shear=may_be_shear)
    table = table.without_gaps(column)
    depth, velocity = torch.from_numpy(_by_depth(table, column, _velocities(table, column))).T
    if (depth < 0).any():
        raise InputError(f"{table.path}: depths must be zero or more; correct the rows")
    # A depth that is given twice is a step.
    depth = depth + NO_LENGTH * torch.arange(len(depth)).to(depth)
    return lambda at: interpolate(at, depth.to(at), velocity.to(at))


def read_density(text: str) -> float | np.ndarray:
    """One number, or a table of depth and density as rows."""
    if not Path(text).exists():
        return _number("density", text)
    table = read_table(text).without_gaps("density")
    return _by_depth(table, "density", table.values("density"))
