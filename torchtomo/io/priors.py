"""What is known before an inversion: a starting model, and measured velocities."""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchtomo.errors import InputError
from torchtomo.inversion.options import KnownVelocities
from torchtomo.io.folder import read_summary
from torchtomo.io.geometry import read_known_velocities
from torchtomo.io.results import read_result
from torchtomo.io.table import read_table
from torchtomo.numerics.interpolation import interpolate
from torchtomo.paths import PathLike
from torchtomo.tomogram import Tomogram

# The table of depth and velocity that a layered model's folder holds.
LAYERS = "layers.csv"


def read_known(path: PathLike) -> KnownVelocities:
    return KnownVelocities(*map(torch.from_numpy, read_known_velocities(path)))


def read_start(text: str) -> float | Tomogram | Callable[[Tensor], Tensor]:
    """A speed, a result folder, or a table of depth and velocity."""
    path = Path(text)
    if not path.exists():
        try:
            return float(text)
        except ValueError:
            raise InputError(
                f"--start {text} is neither a number nor a file or folder; check the path"
            ) from None
    if path.is_dir() and LAYERS not in read_summary(path)["files"]:
        return read_result(path)
    table = read_table(path / LAYERS if path.is_dir() else path)
    depth, order = torch.from_numpy(table.values("depth")).sort(stable=True)
    velocity = torch.from_numpy(table.values("velocity"))[order]
    if (velocity <= 0).any() or (depth < 0).any():
        raise InputError(
            f"{table.path}: depths must be zero or more, and velocities above zero; correct the rows"
        )
    # A depth given twice is a step.
    depth = depth + 1e-9 * torch.arange(len(depth))
    return lambda at: interpolate(at, depth.to(at), velocity.to(at))
