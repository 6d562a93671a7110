"""Search for a body that would explain what a fit leaves over.

Descent cannot find one, because robust weights have already discarded the picks that show it. So
thousands of outlines are tried at once. Each delays a pick in proportion to the time that its ray
spends inside, and is fitted together with a linear trend of the ground under Student's t misfit.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchtomo.inversion.blocks.shapes import Band, Contact, Shape, Space, Zone
from torchtomo.inversion.terms.picked_times import PickedTimes
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.memory import memory_budget
from torchtomo.numerics.random import Draw, scattered, seeded
from torchtomo.numerics.sparse import SparseMatrix

# A zone has the most ways to lie. The best few of each kind are tried again with small changes.
TRIALS: dict[type[Shape], int] = {Zone: 1536, Band: 384, Contact: 128}
GENERATIONS, PARENTS, CHILDREN, MUTATION = 3, 8, 24, 0.25
# Of a trial zone's log radii about their mean.
STRETCH = 0.5
# More picks than this cost time, and show no more.
MOST_PICKS = 2000
# Student's t with so few degrees of freedom rewards a trial that explains only part of a delay.
FREEDOM = 4
REWEIGHTINGS = 3
BYTES_PER_VALUE = 64


class Trials(NamedTuple):
    """Outlines of one kind, as rounded boxes. A band or a contact uses only the first axis."""

    centre: Tensor  # (trials, ndim)
    axes: Tensor  # (trials, ndim, ndim), as rows
    radii: Tensor  # (trials, ndim)

    def only(self, index: Tensor) -> "Trials":
        return Trials(self.centre[index], self.axes[index], self.radii[index])

    def holds(self, kind: type[Shape], points: Tensor) -> Tensor:
        """(trials, points): whether each is inside."""
        axes = (self.axes / self.radii[..., None])[:, : None if kind is Zone else 1]
        along = axes @ points.T - axes @ self.centre[..., None]
        return along[:, 0] > 0 if kind is Contact else along.square_().square_().sum(1) < 1


class Candidate(NamedTuple):
    """The best outline of one kind."""

    shape: Shape
    contrast: float  # of log slowness. Rays go round a slow body, so its true one is greater.
    gain: float  # in twice the log likelihood


def _rotations(matrices: Tensor) -> Tensor:
    """The nearest orthogonal matrices."""
    left, _, right = torch.linalg.svd(matrices)
    return left @ right


def _first_trials(kind: type[Shape], space: Space, generator: torch.Generator) -> Trials:
    """Anywhere among the sensors. There are more small ones, since they have more places."""
    count, ndim = TRIALS[kind], space.ndim
    with torch.device("cpu"):
        sobol = torch.quasirandom.SobolEngine(ndim + 1)
        place, size = sobol.draw(count, dtype=torch.float32).to(space.middle).split([ndim, 1], -1)
    noise = Draw(generator).normal(count, ndim + 1, ndim).to(place)
    # Their density falls as one over the radius.
    radius = 1 / torch.lerp(place.new_tensor(1 / space.cell), 1 / space.reach.median(), size**0.5)
    # Beds are level, and a flaw in a long structure lies across it, more often than not.
    tilt = torch.linspace(0, 1, count, dtype=place.dtype, device=place.device)[:, None, None]
    turn = place.new_ones(ndim).diag() + tilt * noise[:, 1:]
    centre = space.middle + space.reach * (2 * place - 1)
    return Trials(centre, _rotations(turn), radius * (STRETCH * noise[:, 0]).exp())


def _children(parents: Trials, generator: torch.Generator) -> Trials:
    """The parents themselves, and outlines near them."""
    centre, axes, radii = (part.repeat_interleave(CHILDREN, 0) for part in parents)
    count, ndim = centre.shape
    noise = MUTATION * Draw(generator).normal(count, ndim + 2, ndim).to(centre)
    noise[::CHILDREN] = 0
    centre = centre + ((noise[:, 0] * radii)[:, None] @ axes)[:, 0]
    return Trials(centre, _rotations(axes + noise[:, 2:] / 2), radii * noise[:, 1].exp())


def _misfit(deviations: Tensor) -> Tensor:
    return (FREEDOM + 1) * (deviations.square() / FREEDOM).log1p()


def robust_fit(patterns: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The amounts of `patterns` : (trials, patterns, picks) in a `target`, and the misfits."""
    weight = torch.ones_like(patterns[:, :1])
    # The amounts are changes of log slowness, and a unit ridge keeps them finite.
    ridge = target.new_ones(patterns.shape[1]).diag()
    for _ in range(1 + REWEIGHTINGS):
        weighted = patterns * weight
        normal = (weighted @ patterns.mT).double() + ridge
        amounts = torch.linalg.solve(normal, (weighted @ target).double()).float()
        left = target - amounts[:, None] @ patterns
        weight = 1 / (1 + left.square() / FREEDOM)
    return amounts, _misfit(left[:, 0])


@dataclass(frozen=True)
class Scan:
    """Of one fit's residuals, along its own rays."""

    space: Space
    by_nodes: SparseMatrix  # the picks' slopes by log slowness, over their deviations
    nodes: Tensor  # (crossed nodes, ndim): the places of its columns
    target: Tensor  # their residuals over their deviations

    @classmethod
    def of(cls, times: PickedTimes, residual: Tensor, space: Space) -> Self:
        """No pick or shot is weighed down."""
        picks = scattered(len(residual), MOST_PICKS, residual.device)
        rays = times.rays.of_rows(picks).scaled(times.slowness.flatten())
        weight = (times.data.copy_weight.sqrt() / times.noise.own_std)[picks]
        crossed, column = rays.columns.unique(return_inverse=True)
        shape = (len(picks), len(crossed))
        by_nodes = SparseMatrix(rays.starts, column.int(), rays.values * weight[rays.rows], shape)
        return cls(space, by_nodes, space.nodes[crossed], residual[picks] * weight)

    @cached_property
    def _trends(self) -> Tensor:
        """(1 + ndim, picks): the patterns of a uniform change, and of each axis's gradient."""
        places = ((self.nodes - self.space.middle) / self.space.reach).T
        return self.by_nodes(torch.cat([torch.ones_like(places[:1]), places]))

    @cached_property
    def _without_a_body(self) -> Tensor:
        return robust_fit(self._trends[None], self.target)[1]

    def _tried(self, kind: type[Shape], trials: Trials) -> tuple[Tensor, Tensor]:
        """Each one's contrast and its gain. One pick may be wild, so the best does not count."""
        size = BYTES_PER_VALUE * max(self.by_nodes.shape)
        batch = max(min(memory_budget(self.target.device) // size, CHILDREN * PARENTS), 1)
        contrasts = []
        gains = []
        for some in torch.arange(len(trials.centre), device=self.target.device).split(batch):
            own = self.by_nodes(trials.only(some).holds(kind, self.nodes).float())
            patterns = torch.cat([own[:, None], self._trends.expand(len(own), -1, -1)], 1)
            amounts, misfit = robust_fit(patterns, self.target)
            contrasts.append(amounts[:, 0])
            gain = self._without_a_body - misfit
            gains.append(gain.sum(-1) - gain.amax(-1))
        return torch.cat(contrasts), torch.cat(gains)

    def best(self, kind: type[Shape], faintest: float) -> Candidate:
        """Among those whose contrast is at least the `faintest`. Its gain is zero if none is."""
        # It is a search, so it does not follow the user's seed.
        generator = seeded(0)
        trials = _first_trials(kind, self.space, generator)
        for generation in range(GENERATIONS):
            contrast, gain = self._tried(kind, trials)
            gain = gain * (contrast.abs() >= faintest)
            if generation < GENERATIONS - 1:
                trials = _children(trials.only(gain.topk(PARENTS).indices), generator)
        best = gain.argmax()
        shape = kind.at(self.space, *trials.only(best))
        return Candidate(shape, float(contrast[best]) + TINY, float(gain[best]))


# Noise alone gives the best of n trials a gain of about 2 log n.
BY_CHANCE = 2 * math.log(sum(TRIALS.values()))
