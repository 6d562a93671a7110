"""Random sample consensus over candidate arrivals, for many gathers and hypotheses at once. Times are in samples."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.moveout.candidates import Peaks
from torchtomo.moveout.models import Curves, Model, is_wavefront, parameter_count

CONFIDENCE = 0.999
MOST_HYPOTHESES = 10_000
# Hypotheses times traces evaluated in one step, which bounds the memory.
CHUNK = {"cpu": 200_000, "cuda": 20_000_000}
# The best few of each chunk are refitted, since a minimal sample's noise bends its curve.
REFITTED = 6


def iterations_needed(inlier_share: Tensor, parameters: int, confidence: float = 0.99) -> Tensor:
    """The paper's N: draws after which one sample of inliers alone has come up with this confidence."""
    return (math.log(1 - confidence) / torch.log1p(-(inlier_share**parameters))).ceil().abs()


def iterations_deviation(inlier_share: Tensor, parameters: int) -> Tensor:
    """The standard deviation of the number of draws until that sample."""
    return (1 - inlier_share**parameters).sqrt() / inlier_share**parameters


@dataclass(frozen=True)
class Consensus:
    """Each gather's best curve."""

    time: Tensor  # (gathers, traces); NaN for a gather with no curve
    measured: Tensor  # the inlying candidate's time, or NaN

    @property
    def inlier(self) -> Tensor:
        return self.measured.isfinite()


@dataclass(frozen=True)
class Search:
    """One event's search. `position` : (gathers, traces, ndim) spans about ±1; padding is not `present`."""

    peaks: Peaks
    position: Tensor
    present: Tensor
    model: Model
    tolerance: float
    concave: bool = False
    simplest: bool = (
        False  # try hyperbolas first, and keep the full conic only where it gains inliers
    )

    @property
    def parameters(self) -> int:
        return parameter_count(self.model, self.position.shape[-1])

    def nearest(self, time: Tensor) -> Tensor:
        """For curves `time` : (gathers, curves, traces), the time of each trace's nearest candidate."""
        candidates = self.peaks.time[:, None]
        rank = (
            (candidates.to(time.dtype) - time[..., None])
            .abs()
            .nan_to_num(torch.inf)
            .argmin(-1, keepdim=True)
        )
        return candidates.expand(*time.shape, -1).gather(-1, rank)[..., 0]

    def score(self, time: Tensor) -> Tensor:
        """The inlier count, softened so that close and strong candidates count for more; -1 for an impossible shape."""
        total = torch.zeros_like(time)
        for rank in range(self.peaks.time.shape[-1]):
            candidate, strength = (part[:, None, :, rank].to(time.dtype) for part in self.peaks)
            gain = ((time - candidate.nan_to_num(-1e9)) / self.tolerance).square_().neg_().add_(1)
            total = torch.maximum(total, gain.mul_(strength))
        position, present = self.position[:, None].to(time.dtype), self.present[:, None]
        possible = is_wavefront(time, position, present, self.tolerance, concave=self.concave)
        return torch.where(possible, total.nan_to_num().sum(-1), -1)

    @property
    def chances(self) -> Tensor:
        """How often each candidate is drawn: the strong ones more."""
        weight = self.peaks.strength.double() ** 3 + 1e-30
        return weight / weight.sum((1, 2), keepdim=True)

    def hypotheses(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Curves through minimal samples, (gathers, count, traces), and which samples came from distinct traces."""
        gathers, _, ranks = self.peaks.time.shape
        drawn = torch.multinomial(
            self.chances.flatten(1), count * self.parameters, True, generator=generator
        )
        trace = drawn // ranks
        time = self.peaks.time.flatten(1).gather(1, drawn).view(gathers, count, -1)
        position = self.position.gather(1, trace[..., None].expand(-1, -1, self.position.shape[-1]))
        curves = Curves.through(self.model, position.view(*time.shape, -1), time.nan_to_num())
        distinct = (trace.view_as(time).sort(-1).values.diff(dim=-1) > 0).all(
            -1
        ) & time.isfinite().all(-1)
        return curves(self.position[:, None].float()), distinct

    def refit(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """Least squares on all inliers, a few times over as the inliers change: the best times, and their score."""
        time, position = time.double(), self.position[:, None]
        best, highest = time, self.score(time)
        for widening in (2.0, 1.5, 1.0, 1.0):
            measured = self.nearest(time)
            weight = ((measured - time).abs() <= widening * self.tolerance).double()
            curves = Curves.through(self.model, position, measured.nan_to_num(), weight)
            curves = curves.refitted(position, measured.nan_to_num(), weight, self.tolerance)
            fitted = curves.refitted(position, measured.nan_to_num(), weight, self.tolerance)(
                position
            )
            score = self.score(fitted)
            time = torch.where((score >= 0)[..., None], fitted, time)
            best, highest = (
                torch.where((score > highest)[..., None], fitted, best),
                highest.maximum(score),
            )
        return best, highest

    def run(self, generator: torch.Generator, most: int = MOST_HYPOTHESES) -> Consensus:
        """Draw hypotheses until the paper's formula, at each gather's best inlier share so far, says enough."""
        if self.simplest:
            found = replace(self, model="hyperbola", simplest=False).run(generator, most)
            time, score = self.refit(found.time[:, None])
            better = score > 1.1 * self.score(found.time[:, None]) + 1
            return self._consensus(torch.where(better, time[:, 0], found.time))
        gathers, traces = self.present.shape
        row = torch.arange(gathers, device=self.position.device)
        best, highest = (
            self.position.new_full((gathers, traces), torch.nan),
            self.position.new_zeros(gathers),
        )
        drawn, needed = torch.zeros_like(highest), torch.full_like(highest, most)
        needed *= (self.peaks.strength[..., 0] > 0).sum(-1) > self.parameters
        count, total = 250, 0
        while len(active := row[(drawn < needed) & (total < 3 * most)]):
            peaks = Peaks(*(values[active] for values in self.peaks))
            part = replace(
                self, peaks=peaks, position=self.position[active], present=self.present[active]
            )
            count = max(
                REFITTED,
                min(2 * count, CHUNK.get(row.device.type, CHUNK["cpu"]) // (len(active) * traces)),
            )
            time, distinct = part.hypotheses(count, generator)
            leaders = torch.where(distinct, part.score(time), -2).topk(REFITTED).indices
            time, score = part.refit(time.gather(1, leaders[..., None].expand(-1, -1, traces)))
            score, winner = score.max(-1)
            better = score > highest[active]
            best[active] = torch.where(
                better[:, None], time[row[: len(active)], winner], best[active]
            )
            highest[active] = highest[active].maximum(score)
            inlying = (part.peaks.time - best[active, :, None]).abs() <= self.tolerance
            share = (part.chances * inlying).sum((1, 2))
            # Not every sample of inliers lies close enough to the truth to find the rest, hence the factor.
            needed[active] = (3 * iterations_needed(share, self.parameters, CONFIDENCE)).clamp(
                max=most
            )
            drawn[active] += distinct.sum(-1)
            total += count
        return self._consensus(best)

    def _consensus(self, time: Tensor) -> Consensus:
        measured = self.nearest(time[:, None])[:, 0]
        return Consensus(
            time, torch.where((measured - time).abs() <= self.tolerance, measured, torch.nan)
        )
