"""What is known before an inversion: a starting model, measured velocities and densities."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchtomo.errors import InputError
from torchtomo.inversion.options import KnownVelocities
from torchtomo.io.results.folder import read_summary
from torchtomo.io.results.tomogram import read_result
from torchtomo.io.tables.positions import point_columns
from torchtomo.io.tables.table import read_table
from torchtomo.layout.types import NO_LENGTH
from torchtomo.numerics.interpolation import interpolate
from torchtomo.paths import PathLike
from torchtomo.tomogram.types import Tomogram

LAYERS = "layers.csv"


def read_known(path: PathLike) -> KnownVelocities:
    """Rows of x, [y,] z and velocity, with any error, and the name of any outline."""
    table = read_table(path)
    velocity = table.values("velocity")
    if (velocity <= 0).any():
        place = table.place(int(velocity.argmin()))
        raise InputError(f"{place}: a velocity must be above zero; delete the row")
    error = table.values("velocity_error", blank=True) if "velocity_error" in table else None
    points = point_columns(table)
    outline = table.text("outline") if "outline" in table else None
    return KnownVelocities(points if "y" in table else points[:, ::2], velocity, error, outline)


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"`{name}` {text} is neither a number nor a file; check it") from None


def read_start(text: str) -> float | Tomogram | Callable[[Tensor], Tensor]:
    """A speed, a result folder, or a table of depth and velocity."""
    path = Path(text)
    if not path.exists():
        return _number("start", text)
    if path.is_dir() and LAYERS not in read_summary(path)["files"]:
        return read_result(path)
    table = read_table(path / LAYERS if path.is_dir() else path)
    depth, order = torch.from_numpy(table.values("depth")).sort(stable=True)
    velocity = torch.from_numpy(table.values("velocity"))[order]
    if (velocity <= 0).any() or (depth < 0).any():
        raise InputError(
            f"{table.path}: depths must be zero or more, and velocities above zero; "
            "correct the rows"
        )
    # A depth that is given twice is a step.
    depth = depth + NO_LENGTH * torch.arange(len(depth)).to(depth)
    return lambda at: interpolate(at, depth.to(at), velocity.to(at))


def read_density(text: str) -> float | np.ndarray:
    """One number, or a table of depth and density as rows."""
    if not Path(text).exists():
        return _number("density", text)
    table = read_table(text)
    return np.column_stack([table.values("depth"), table.values("density")])
