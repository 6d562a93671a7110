"""Starting models by layer stripping: scan each layer from the top, and keep the best few."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.phases.em import OffsetPicks
from torchtomo.phases.layered import head_wave_times, reflection_times

# Beam search over partial models. A refractor's depth is scanned again under the best few.
BEAM = 8
RESCANNED = 3
MOST_PICKS = 200
TRIAL_PICKS_AT_ONCE = 1_000_000
# A pick supports a curve within this share of its time, to which that share of the median time is
# added. Known thicknesses allow a finer scan, and so a narrower band.
BAND, NARROW_BAND = 0.035, 0.02
ADDED_TIME = 0.3
PEAK_REACH = 3  # steps of the scan

# The top layer's slowness runs between these multiples of these quantiles of apparent slowness.
TOP_RANGE, APPARENT_QUANTILES = (0.6, 3), (0.02, 0.9)
# A deeper layer's slowness over that of the one above; and its two-way time over the latest pick's.
SLOWNESS_RATIOS = (0.15, 1.7)
TWO_WAY_TIMES = (0.01, 1)
# The steps in a scan of slowness and thickness together; and of a refractor's slowness, a layer's
# slowness, and a thickness, each alone.
SLOWNESS_STEPS, THICKNESS_STEPS = 100, 90
REFRACTOR_STEPS, LONE_SLOWNESS_STEPS, LONE_THICKNESS_STEPS = 400, 500, 200
UNSEEN_HALF_SPACE = 0.7


@dataclass(frozen=True)
class _Beam:
    """Partial models, and the support that the curves of their settled layers give each pick."""

    slowness: Tensor  # (models, layers)
    thickness: Tensor  # (models, layers)
    support: Tensor  # (models, picks)

    def __getitem__(self, rows: Tensor | slice) -> "_Beam":
        return _Beam(self.slowness[rows], self.thickness[rows], self.support[rows])

    def __add__(self, other: "_Beam") -> "_Beam":
        parts = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Beam(*map(torch.cat, parts))


class _Scanner:
    """Trial models lie on a grid of the shape (beam, slownesses, thicknesses, layers)."""

    def __init__(self, data: OffsetPicks, thicknesses: Tensor | None) -> None:
        order = data.offset.argsort()
        count = min(len(order), MOST_PICKS)
        chosen = torch.linspace(0, len(order) - 1, count, dtype=torch.float32, device=order.device)
        rows = order[chosen.long()]
        self.thicknesses = thicknesses
        self.time = data.time[rows].float()
        self.offsets, self.column = data.offset[rows].float().unique(return_inverse=True)
        band = BAND if thicknesses is None else NARROW_BAND
        self.band = band * (self.time.abs() + ADDED_TIME * self.time.median())
        apparent = (data.time / data.offset)[(data.offset > 0) & (data.time > 0)]
        quantiles = apparent.quantile(apparent.new_tensor(APPARENT_QUANTILES))
        self.top_slowness = (quantiles * quantiles.new_tensor(TOP_RANGE)).tolist()

    def _spaced(self, low: float, high: float, count: int) -> Tensor:
        steps = torch.linspace(0, 1, count, dtype=self.time.dtype, device=self.time.device)
        return low * (high / low) ** steps

    def _support(self, time: Tensor) -> Tensor:
        """Tukey's biweight of each pick about curves with these times."""
        distance = (time[..., self.column] - self.time) / self.band
        return (1 - distance.square_()).clamp_(min=0).square_()

    def _layer_support(self, slowness: Tensor, thickness: Tensor) -> Tensor:
        """From the wave along the last layer's top, and from its base if it has a thickness."""
        above = slowness.shape[-1] - 1
        time, exists = head_wave_times(
            slowness[:, :above], thickness[:, :above], slowness[:, above:], self.offsets
        )
        support = self._support(time) * exists[..., self.column]
        if thickness.shape[-1] == above:
            return support
        return support.maximum(self._support(reflection_times(slowness, thickness, self.offsets)))

    def _best(self, beam: _Beam, slowness: Tensor, thickness: Tensor, count: int) -> _Beam:
        """The highest distinct peaks of support among the trial models."""
        shape = torch.broadcast_shapes(slowness.shape[:3], thickness.shape[:3])
        slowness = slowness.expand(*shape, -1).flatten(0, 2)
        thickness = thickness.expand(*shape, -1).flatten(0, 2)
        trial = torch.arange(len(slowness), device=slowness.device)
        parent = trial // (shape[1] * shape[2])

        def support(rows: Tensor) -> Tensor:
            return self._layer_support(slowness[rows], thickness[rows]).maximum(
                beam.support[parent[rows]]
            )

        pieces = trial.split(TRIAL_PICKS_AT_ONCE // len(self.time))
        score = torch.cat([support(rows).sum(-1) for rows in pieces]).view(shape)
        best_nearby = torch.nn.functional.max_pool2d(score, 2 * PEAK_REACH + 1, 1, PEAK_REACH)
        peaks = (score * (score >= best_nearby)).flatten()
        rows = peaks.topk(min(count, len(peaks))).indices
        return _Beam(slowness[rows], thickness[rows], support(rows))

    def _trial_slownesses(self, beam: _Beam, count: int) -> Tensor:
        """For one layer more."""
        if beam.slowness.shape[1] == 0:
            low, high = self.top_slowness
            trial = self._spaced(low, high, 2 * count).expand(len(beam.slowness), -1)
        else:
            trial = beam.slowness[:, -1:] * self._spaced(*SLOWNESS_RATIOS, count)
        above = beam.slowness[:, None].expand(-1, trial.shape[1], -1)
        return torch.cat([above, trial[..., None]], -1)[:, :, None]

    def _trial_thicknesses(self, above: Tensor, slowness: Tensor, count: int) -> Tensor:
        """For the last layer of the trials' `slowness`, below the thicknesses `above`."""
        if self.thicknesses is None:
            two_way_time = self._spaced(*TWO_WAY_TIMES, count) * self.time.max()
            trial = two_way_time[:, None] / (2 * slowness[..., -1:])
        else:
            trial = self.thicknesses[above.shape[1]].float().expand(len(above), 1, 1, 1)
        return torch.cat([above[:, None, None].expand(-1, *trial.shape[1:3], -1), trial], -1)

    def with_refractor(self, beam: _Beam, count: int) -> _Beam:
        """Add a layer by its head wave alone. That may also set the thickness of the one above."""
        slowness = self._trial_slownesses(beam, REFRACTOR_STEPS)
        as_deep = self._best(beam, slowness, beam.thickness[:, None, None], count)
        if self.thicknesses is not None:
            return as_deep
        beam = beam[:RESCANNED]
        thickness = self._trial_thicknesses(
            beam.thickness[:, :-1], beam.slowness[:, None, None], THICKNESS_STEPS
        )
        return as_deep + self._best(
            beam, self._trial_slownesses(beam, SLOWNESS_STEPS), thickness, count // 2
        )

    def with_layer(self, beam: _Beam) -> _Beam:
        """Add a whole layer: by both its waves at once, or by its head wave and then its base."""
        is_known = self.thicknesses is not None
        slowness = self._trial_slownesses(beam, LONE_SLOWNESS_STEPS if is_known else SLOWNESS_STEPS)
        thickness = self._trial_thicknesses(beam.thickness, slowness, THICKNESS_STEPS)
        at_once = self._best(beam, slowness, thickness, BEAM)
        if is_known or beam.slowness.shape[1] == 0:
            return at_once
        refractors = self.with_refractor(beam, BEAM // 2)
        slowness = refractors.slowness[:, None, None]
        thickness = self._trial_thicknesses(refractors.thickness, slowness, LONE_THICKNESS_STEPS)
        both = at_once + self._best(refractors, slowness, thickness, BEAM // 2)
        return both[both.support.sum(-1).topk(min(BEAM, len(both.support))).indices]


def stripped_models(data: OffsetPicks, layers: int, thicknesses: Tensor | None) -> Iterator[Tensor]:
    """Starting models in the form that EM takes: for one layer, then two, and up to `layers`."""
    scanner = _Scanner(data, thicknesses)
    nothing = scanner.time.new_zeros(1, 0)
    beam = _Beam(nothing, nothing, torch.zeros_like(scanner.time)[None])
    for _ in range(layers):
        beam = scanner.with_layer(beam)
        unseen = torch.cat([beam.slowness, UNSEEN_HALF_SPACE * beam.slowness[:, -1:]], -1)
        whole = scanner.with_refractor(beam, BEAM) + _Beam(unseen, beam.thickness, beam.support)
        yield torch.cat([whole.slowness, whole.thickness], -1).to(data.time.dtype).log()
