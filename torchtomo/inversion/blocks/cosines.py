"""Smooth maps on a grid, as sums of cosines."""

import math

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.numerics.interpolation import corners
from torchtomo.numerics.sparse import SparseMatrix

# The shortest cosines would only draw the grid itself, but a small grid needs all of its own.
KEPT_SHARE = 0.7
FEWEST_COSINES = 16
# Levels that follow the ground thicken with depth, as weathering does. They are even above a knee,
# which is set by the depth or by the cells.
MOST_LEVELS = 48
KNEE_SHARE, KNEE_CELLS = 1 / 8, 2


def _drape(grid: Grid, levels: int, device: torch.device) -> tuple[SparseMatrix, float]:
    """Interpolation from levels that follow the ground to the nodes, and the depth they span."""
    depth = grid.depth(device).clamp(min=0).flatten()
    deepest = float(depth.max())
    knee = max(KNEE_SHARE * deepest, KNEE_CELLS * grid.spacing[0])
    fraction = torch.log1p(depth / knee) / math.log1p(deepest / knee)
    level, weight = corners(fraction[:, None] * (levels - 1), [levels])
    columns = grid.size // grid.shape[0]
    node = torch.arange(grid.size, device=device)[:, None]
    below_node = level * columns + node % columns
    shape = (grid.size, levels * columns)
    return SparseMatrix.summing(node, below_node, weight.float(), shape), deepest


def _tilt(grid: Grid, dip: float, device: torch.device) -> tuple[SparseMatrix, Grid]:
    """Interpolation to a 2-D grid's nodes from a grid whose rows run along `dip`; and that grid."""
    z, x = (along.flatten() for along in grid.nodes(device))
    cosine = math.cos(math.radians(dip))
    sine = math.sin(math.radians(dip))
    places = torch.stack([cosine * z - sine * x, cosine * x + sine * z], -1)
    places = places - places.amin(0)
    across, along = places.amax(0).tolist()
    tilted = Grid.spanning(x=(0, along), z=(0, across), spacing=max(grid.spacing))
    corner, weight = tilted.corners(places)
    node = torch.arange(grid.size, device=device)[:, None]
    return SparseMatrix.summing(node, corner, weight.float(), (grid.size, tilted.size)), tilted


class Cosines:
    """A basis of products of cosines, each with a mean square of one.

    Its levels may follow the ground, or in 2-D have a `dip` in degrees. With about `most`
    functions, all axes stop at one wavelength.

    Attributes
    ----------
    vertical2, horizontal2 : Tensor, shape (size,)
        Each function's squared wavenumber along the first axis, and along the others.
    """

    def __init__(
        self,
        grid: Grid,
        device: torch.device,
        *,
        follows_ground: bool = False,
        dip: float = 0.0,
        most: float = math.inf,
    ) -> None:
        self.ndim = grid.ndim
        shape = list(grid.shape)
        lengths = list(grid.lengths)
        self._drape = None
        if follows_ground and grid.surface is not None:
            shape[0] = min(shape[0], MOST_LEVELS)
            self._drape, lengths[0] = _drape(grid, shape[0], device)
        elif dip:
            self._drape, tilted = _tilt(grid, dip, device)
            shape = list(tilted.shape)
            lengths = list(tilted.lengths)

        self._cosines = []
        wavenumbers = []
        per_metre = (most / math.prod(lengths)) ** (1 / len(lengths))
        for nodes, length in zip(shape, lengths, strict=True):
            count = min(nodes, max(math.ceil(KEPT_SHARE * nodes), FEWEST_COSINES))
            count = math.ceil(min(count, per_metre * length))
            mode = torch.arange(count, dtype=torch.float32, device=device)
            place = torch.linspace(0, 1, nodes, dtype=torch.float32, device=device)
            amplitude = 1 + (math.sqrt(2) - 1) * (mode > 0).float()
            self._cosines.append((torch.pi * mode[:, None] * place).cos() * amplitude[:, None])
            wavenumbers.append(torch.pi * mode / length)
        vertical, *horizontal = torch.meshgrid(*wavenumbers, indexing="ij")
        self.vertical2 = vertical.flatten() ** 2
        self.horizontal2 = torch.stack(horizontal).square().sum(0).flatten()
        self.size = len(self.vertical2)

    def __call__(self, coefficients: Tensor) -> Tensor:
        """(batch, size) to (batch, nodes), one axis at a time."""
        *others, last = self._cosines
        values = coefficients.reshape(-1, len(last)) @ last
        # From here on the batch lies innermost in memory, as sparse products need it.
        values = values.view(len(coefficients), -1).T.contiguous()
        summed_nodes = last.shape[1] * len(coefficients)
        for cosines in reversed(others):
            values = cosines.T @ values.view(-1, len(cosines), summed_nodes)
            summed_nodes *= cosines.shape[1]
        values = values.view(-1, len(coefficients)).T
        return values if self._drape is None else self._drape(values)
