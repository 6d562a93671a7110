"""A batch of models on one grid, and the sources whose time fields are wanted in them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError


class Sources(NamedTuple):
    """One for each time field. A position comes once for each model that it is wanted in."""

    position: Tensor  # (fields, ndim), m from the grid's first node
    model: Tensor  # (fields,), sorted: the index in the batch

    @classmethod
    def in_each(cls, positions: Tensor, models: int) -> "Sources":
        """All the `positions` in the first model, then all in the second, and so on."""
        model = torch.arange(models, device=positions.device)
        return cls(positions.repeat(models, 1), model.repeat_interleave(len(positions)))

    def take(self, fields: slice) -> "Sources":
        return Sources(self.position[fields], self.model[fields])

    def sample(self, values: Tensor, grid: Grid) -> Tensor:
        """(fields, parts): `values` : (models, *grid.shape, parts), each in its own model."""
        corner, weight = grid.corners(self.position)
        at_corners = values.flatten(1, -2)[self.model[:, None], corner]
        return (at_corners * weight[..., None].to(values.dtype)).sum(1)


class Models(NamedTuple):
    """What the solver takes. A single model is a batch of one. They carry no gradient."""

    slowness: Tensor  # (models, *grid.shape), s/m
    elongation: Tensor | None  # (models, *grid.shape, 1 or 2), in anisotropic ground

    @classmethod
    def checked(cls, slowness: Tensor, elongation: Tensor | None, grid: Grid) -> "Models":
        """From tensors with or without the leading axis. It refuses what cannot be solved."""
        if grid.shape not in (slowness.shape, slowness.shape[1:]) or not slowness.numel():
            raise InputError(
                f"`slowness` has the shape {tuple(slowness.shape)}, but the grid has {grid.shape} "
                "nodes; a batch has one more axis in front, with at least one model"
            )
        if slowness.numel() > torch.iinfo(torch.int32).max:
            raise InputError("`slowness` has more nodes than can be counted; give fewer models")
        least, greatest = slowness.aminmax()
        if not (least > 0) & greatest.isfinite():
            raise InputError(
                "`slowness` must be finite and above zero at every node; "
                "optimise its logarithm to keep it so"
            )
        slowness = slowness.detach().reshape(-1, *grid.shape)
        if elongation is not None:
            elongation = elongation.detach().reshape(*slowness.shape, -1)
        return cls(slowness, elongation)

    def take(self, models: slice) -> "Models":
        elongation = None if self.elongation is None else self.elongation[models]
        return Models(self.slowness[models], elongation)

    def to(self, device: torch.device) -> "Models":
        elongation = None if self.elongation is None else self.elongation.to(device)
        return Models(self.slowness.to(device), elongation)
