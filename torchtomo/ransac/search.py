"""Random sample consensus over candidate arrivals, for many gathers and hypotheses at once."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.memory import batch_size, halving_batches
from torchtomo.ransac.curves import Curves, Model, is_wavefront, parameter_count

CONFIDENCE = 0.999
# Not every sample of inliers lies close enough to the truth to find the rest, so this many times
# the paper's number are drawn.
SAFETY = 3
# Of valid samples. More are drawn, since some use a trace twice.
MOST_HYPOTHESES = 10_000
MOST_DRAWS_EACH = 3
# Rounds double in size, so an easy gather ends early. A chunk counts hypotheses times traces.
FIRST_ROUND = 500
CHUNK_ON_CPU, CHUNK_ON_GPU = 200_000, 20_000_000
DRAWING_POWER = 3
# A minimal sample's noise bends its curve, so the best few of each round are fitted again to their
# inliers, within these multiples of the tolerance in turn.
REFITTED = 6
WIDENINGS = (2.0, 1.5, 1.0, 1.0)
# A conic must score this many times a hyperbola's score, and one inlier more.
CONIC_GAIN = 1.1
# Scores below any real one, and the time of a candidate that does not exist.
IMPOSSIBLE, INVALID = -1, -2
NEVER = -1e9


def iterations_needed(inlier_share: Tensor, parameters: int, confidence: float = 0.99) -> Tensor:
    """The paper's N: the draws that give one sample of inliers alone, with this confidence."""
    return (math.log(1 - confidence) / torch.log1p(-(inlier_share**parameters))).ceil().abs()


class Peaks(NamedTuple):
    """Candidate arrivals, (gathers, traces, candidates), with the strongest first."""

    time: Tensor  # NaN where a trace has fewer
    strength: Tensor  # as a share of the trace's strongest; 0 where it has fewer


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
    """The search for one event in each gather. Times are in any unit near that of a sample."""

    peaks: Peaks
    position: Tensor  # (gathers, traces, ndim), within about ±1
    present: Tensor  # (gathers, traces): False for padding
    model: Model
    tolerance: float
    concave: bool = False
    prefers_hyperbolas: bool = False  # keep the full conic only where it gains inliers

    @property
    def parameters(self) -> int:
        return parameter_count(self.model, self.position.shape[-1])

    def _of(self, gathers: Tensor) -> "Search":
        peaks = Peaks(*(values[gathers] for values in self.peaks))
        return replace(
            self, peaks=peaks, position=self.position[gathers], present=self.present[gathers]
        )

    def nearest(self, time: Tensor) -> Tensor:
        """For curves `time` : (gathers, curves, traces), the time of each nearest candidate."""
        candidates = self.peaks.time[:, None]
        distance = (candidates.to(time.dtype) - time[..., None]).abs().nan_to_num(torch.inf)
        return candidates.expand(*time.shape, -1).gather(-1, distance.argmin(-1, keepdim=True))[
            ..., 0
        ]

    def score(self, time: Tensor) -> Tensor:
        """The count of inliers, in which close and strong candidates count for more."""
        support = torch.zeros_like(time)
        # In place and rank by rank, since this is where the search spends its time and memory.
        for rank in range(self.peaks.time.shape[-1]):
            candidate, strength = (part[:, None, :, rank].to(time.dtype) for part in self.peaks)
            distance = (time - candidate.nan_to_num(NEVER)) / self.tolerance
            closeness = distance.square_().neg_().add_(1)
            support = torch.maximum(support, closeness.mul_(strength))
        position = self.position[:, None].to(time.dtype)
        is_possible = is_wavefront(
            time, position, self.present[:, None], self.tolerance, concave=self.concave
        )
        return torch.where(is_possible, support.nan_to_num().sum(-1), IMPOSSIBLE)

    @property
    def chances(self) -> Tensor:
        """How often each candidate is drawn."""
        weight = self.peaks.strength.double() ** DRAWING_POWER + TINY
        return weight / weight.sum((1, 2), keepdim=True)

    def hypotheses(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Curves through minimal samples, (gathers, count, traces); and which samples are valid."""
        gathers, _, ranks = self.peaks.time.shape
        draws = count * self.parameters
        drawn = torch.multinomial(
            self.chances.flatten(1), draws, replacement=True, generator=generator
        )
        time = self.peaks.time.flatten(1).gather(1, drawn).view(gathers, count, -1)
        trace = drawn // ranks
        position = self.position.take_along_dim(trace[..., None], 1).view(*time.shape, -1)
        curves = Curves.through(self.model, position, time.nan_to_num())
        uses_each_trace_once = (trace.view_as(time).sort(-1).values.diff(dim=-1) > 0).all(-1)
        return curves(self.position[:, None].float()), uses_each_trace_once & time.isfinite().all(
            -1
        )

    def refit(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """Least squares on all inliers, as those change: the best times, and their score."""
        position = self.position[:, None]
        best = time = time.double()
        best_score = self.score(time)
        for widening in WIDENINGS:
            measured = self.nearest(time)
            weight = ((measured - time).abs() <= widening * self.tolerance).double()
            inliers = (position, measured.nan_to_num(), weight)
            curves = Curves.through(self.model, *inliers)
            curves = curves.refitted(*inliers, self.tolerance).refitted(*inliers, self.tolerance)
            fitted = curves(position)
            score = self.score(fitted)
            time = torch.where((score > IMPOSSIBLE)[..., None], fitted, time)
            best = torch.where((score > best_score)[..., None], fitted, best)
            best_score = best_score.maximum(score)
        return best, best_score

    def _one_round(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """Each gather's best curve of `count`, its score, and the number of valid samples."""
        time, is_valid = self.hypotheses(count, generator)
        leaders = torch.where(is_valid, self.score(time), INVALID).topk(REFITTED).indices
        time, score = self.refit(time.take_along_dim(leaders[..., None], 1))
        score, winner = score.max(-1)
        return time.take_along_dim(winner[:, None, None], 1)[:, 0], score, is_valid.sum(-1)

    def _draws_needed(self, time: Tensor) -> Tensor:
        """By the paper's formula, if these curves are the right ones."""
        is_inlier = (self.peaks.time - time[..., None]).abs() <= self.tolerance
        inlier_share = (self.chances * is_inlier).sum((1, 2))
        return SAFETY * iterations_needed(inlier_share, self.parameters, CONFIDENCE)

    @halving_batches
    def run(self, generator: torch.Generator, most: int = MOST_HYPOTHESES) -> Consensus:
        """Draw hypotheses for each gather until it has had enough, or `most`."""
        if self.prefers_hyperbolas:
            simpler = replace(self, model="hyperbola", prefers_hyperbolas=False)
            hyperbola = simpler.run(generator, most).time
            conic, score = self.refit(hyperbola[:, None])
            gains = score > CONIC_GAIN * self.score(hyperbola[:, None]) + 1
            return self._consensus(torch.where(gains, conic[:, 0], hyperbola))

        gathers, traces = self.present.shape
        chunk = batch_size(self.position.device, on_cpu=CHUNK_ON_CPU, on_gpu=CHUNK_ON_GPU)
        best = self.position.new_full((gathers, traces), torch.nan)
        best_score = self.position.new_zeros(gathers)
        valid = torch.zeros_like(best_score)
        has_candidates = (self.peaks.strength[..., 0] > 0).sum(-1) > self.parameters
        needed = most * has_candidates.to(valid)
        count = FIRST_ROUND
        drawn = 0
        while drawn < MOST_DRAWS_EACH * most and len(active := (valid < needed).nonzero()[:, 0]):
            count = max(REFITTED, min(count, chunk // (len(active) * traces)))
            part = self._of(active)
            time, score, valid_now = part._one_round(count, generator)
            best[active] = torch.where((score > best_score[active])[:, None], time, best[active])
            best_score[active] = best_score[active].maximum(score)
            needed[active] = part._draws_needed(best[active]).clamp(max=most)
            valid[active] += valid_now
            drawn += count
            count *= 2
        return self._consensus(best)

    def _consensus(self, time: Tensor) -> Consensus:
        measured = self.nearest(time[:, None])[:, 0]
        is_inlier = (measured - time).abs() <= self.tolerance
        return Consensus(time, torch.where(is_inlier, measured, torch.nan))
