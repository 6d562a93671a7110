"""A model's differences from node to node, as a constraint that they be small."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchtomo.inversion.solver.parts import Key, Maps, Term


def differences(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """From (batch, nodes) to (batch, ndim, nodes): forward along each axis, and zero at its end."""
    values = values.view(-1, *shape)
    axes = range(1, len(shape) + 1)
    steps = [values.diff(dim=axis, append=values.narrow(axis, -1, 1)) for axis in axes]
    return torch.stack(steps, 1).flatten(2)


@dataclass(frozen=True, kw_only=True)
class Roughness(Term):
    """Weighted anew at each step, its squares come to stand for the total variation."""

    ground: Key[Any]
    shape: tuple[int, ...]
    weights: Tensor  # (ndim, nodes)

    def at(self, maps: Maps) -> Self:
        return replace(self, residual=-self.prediction(maps)[0])

    def prediction(self, maps: Maps) -> Tensor:
        return differences(maps[self.ground], self.shape).flatten(1)

    @property
    def weight(self) -> Tensor:
        return self.weights.flatten()
