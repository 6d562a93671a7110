"""Where an inversion stands: its blocks, and its terms at their values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchtomo.inversion.solver.parts import Block, Key, Maps, Parts, Term
from torchtomo.inversion.solver.stopping import Stop
from torchtomo.numerics.arrays import rms
from torchtomo.numerics.random import Draw, seeded

SomeBlock = TypeVar("SomeBlock", bound=Block)
SomeTerm = TypeVar("SomeTerm", bound=Term)

# Hutchinson's random probes estimate sums of the resolution. Their scatter falls with the number of
# signs in all of them, so a large survey needs few, and a small one gets more at little cost. With
# fewer signs, the smoothing that a short line learns changes tenfold with the seed.
PROBES, MOST_PROBES = 2, 16
SIGNS = 8000


@dataclass(frozen=True)
class Fit:
    """The state that every method carries from step to step. Its first term is its main data."""

    blocks: Parts[Block]
    terms: Parts[Term]
    seed: int
    is_small: bool = False  # whether the unknowns are few enough for exact linear algebra
    fewest_probes: int = PROBES
    damping: float = 0.0  # Levenberg and Marquardt's, in units of the prior
    determined: float = 0.0  # the degrees of freedom that the data have fixed
    history: tuple[float, ...] = ()  # the first term's rms residual at the start and at each step
    stopped: Stop = Stop.NOT_ITERATED  # why, if no further step follows
    suspects: tuple[tuple[Key[Any], int], ...] = ()  # shots that fitted nowhere, with their terms
    after_step: Callable[["Fit"], None] | None = None

    @property
    def vector(self) -> Tensor:
        """Every block's values, one after another."""
        return torch.cat([block.values for block in self.blocks])

    @property
    def steps(self) -> int:
        return len(self.history) - 1

    @property
    def probes(self) -> int:
        """For each term."""
        rows = sum(len(term.residual) for term in self.terms)
        return max(self.fewest_probes, min(SIGNS // rows, MOST_PROBES))

    def prior_std(self) -> Tensor:
        """Of each unknown in `vector`."""
        return torch.cat([block.prior_std() for block in self.blocks])

    def split(self, vectors: Tensor) -> Iterator[tuple[Key[Any], Block, Tensor]]:
        """Each block, with its own part of `vectors` : (..., unknowns)."""
        parts = vectors.split([len(block.values) for block in self.blocks], -1)
        for (key, block), part in zip(self.blocks.items(), parts, strict=True):
            yield key, block, part

    def part(self, key: Key[Any], vectors: Tensor) -> Tensor:
        """One block's part of `vectors` : (..., unknowns)."""
        return next(part for other, _, part in self.split(vectors) if other == key)

    def maps(self, vectors: Tensor) -> Maps:
        """For `vectors` : (batch, unknowns)."""
        return {key: block.map(values) for key, block, values in self.split(vectors)}

    def with_block(self, key: Key[SomeBlock], block: SomeBlock) -> "Fit":
        """If the block's map has changed, the fit must be `evaluated` again."""
        return replace(self, blocks=self.blocks.replacing(key, block))

    def with_term(self, key: Key[SomeTerm], term: SomeTerm) -> "Fit":
        return replace(self, terms=self.terms.replacing(key, term))

    def evaluated(self) -> "Fit":
        """With every term compared with the blocks' present values."""
        maps = {key: block.present_map() for key, block in self.blocks.items()}
        return replace(self, terms=self.terms.each(lambda term: term.at(maps)))

    def for_posterior(self) -> "Fit":
        """With the priors and the noise that the deviations come from."""
        blocks = self.blocks.each(lambda block: block.for_posterior())
        terms = self.terms.each(lambda term: term.for_posterior())
        return replace(self, blocks=blocks, terms=terms)

    def moved(self, vector: Tensor) -> "Fit":
        """Evaluated at other values."""
        blocks = {key: block.with_values(values) for key, block, values in self.split(vector)}
        return replace(self, blocks=Parts(blocks)).evaluated()

    def recorded(self) -> "Fit":
        """With the present misfit added to the history, as the end of one more step."""
        fit = replace(self, history=(*self.history, rms(next(iter(self.terms)).residual)))
        if self.after_step is not None and fit.steps:
            self.after_step(fit)
        return fit

    def cost(self, prior_std: Tensor) -> float:
        """What Gauss-Newton minimises: the terms' costs and the prior's."""
        prior = torch.where(prior_std > 0, self.vector / prior_std, 0).square().sum()
        penalties = sum(block.penalty(block.values[None]).square().sum() for block in self.blocks)
        return float(sum(term.cost() for term in self.terms) + prior + penalties)

    def draw(self, stream: int = 0) -> Draw:
        """The same random probes at every step, or their noise would keep the choices moving."""
        return Draw(seeded(self.seed + stream, next(iter(self.blocks)).values.device))
