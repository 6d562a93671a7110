"""Starting models by layer stripping: scan each layer in turn from the top, keeping several of the best so far."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.numerics.random import Draw
from torchtomo.phases.em import Arrivals
from torchtomo.phases.layered import head_wave_times, reflection_times

BEAM = 8
MOST_PICKS = 200
# A pick supports a curve within about this share of its time.
WIDTH = {True: 0.008, False: 0.014}
CHUNK = 4_000_000


@dataclass(frozen=True)
class _Beam:
    """Partial models, and the support that the curves of their settled layers give each pick."""

    slowness: Tensor  # (models, layers)
    thickness: Tensor  # (models, layers)
    support: Tensor  # (models, picks)


class _Scanner:
    def __init__(self, data: Arrivals, known: Tensor | None) -> None:
        order = data.offset.argsort()
        rows = order[
            torch.linspace(
                0, len(order) - 1, min(len(order), MOST_PICKS), device=order.device
            ).long()
        ]
        self.time, self.known = data.time[rows].float(), known
        self.offset, self.column = data.offset[rows].float().unique(return_inverse=True)
        self.width = WIDTH[known is not None] * (self.time.abs() + 0.3 * self.time.median())
        apparent = (data.time / data.offset)[(data.offset > 0) & (data.time > 0)]
        self.fastest, self.slowest = (float(apparent.quantile(q)) for q in (0.02, 0.9))

    def spaced(self, low: float, high: float, count: int) -> Tensor:
        return low * (high / low) ** torch.linspace(0, 1, count, device=self.time.device)

    def support(self, time: Tensor, exists: Tensor | None = None) -> Tensor:
        near = (
            (1 - ((time[..., self.column] - self.time) / (2.5 * self.width)).square_())
            .clamp_(min=0)
            .square_()
        )
        return near if exists is None else near * exists[..., self.column]

    def layer_support(self, slowness: Tensor, thickness: Tensor) -> Tensor:
        """From the wave along the last layer's top and, if it has a thickness, the reflection from its base."""
        above = slowness.shape[-1] - 1
        along = head_wave_times(
            slowness[:, :above], thickness[:, :above], slowness[:, above:], self.offset
        )
        support = self.support(*along)
        if thickness.shape[-1] > above:
            support = support.maximum(
                self.support(reflection_times(slowness, thickness, self.offset))
            )
        return support

    def best(self, beam: _Beam, slowness: Tensor, thickness: Tensor, count: int) -> _Beam:
        """The best distinct peaks among trial models on a grid, (beam, rows, columns, layers)."""
        shape = torch.broadcast_shapes(slowness.shape[:3], thickness.shape[:3])
        slowness, thickness = (
            part.expand(*shape, -1).flatten(0, 2) for part in (slowness, thickness)
        )
        parent = torch.arange(shape[0], device=slowness.device).repeat_interleave(
            shape[1] * shape[2]
        )

        def total(rows: Tensor) -> Tensor:
            return self.layer_support(slowness[rows], thickness[rows]).maximum(
                beam.support[parent[rows]]
            )

        trials = torch.arange(len(parent), device=parent.device).split(
            CHUNK // (4 * len(self.time))
        )
        score = torch.cat([total(rows).sum(-1) for rows in trials]).view(shape)
        peaks = score * (score >= torch.nn.functional.max_pool2d(score, 7, 1, 3))
        rows = peaks.flatten().topk(min(count, peaks.numel())).indices
        return _Beam(slowness[rows], thickness[rows], total(rows))

    def trial_slowness(self, beam: _Beam, count: int) -> Tensor:
        """(beam, count, 1, layers + 1)."""
        if beam.slowness.shape[1] == 0:
            trial = self.spaced(0.6 * self.fastest, 3 * self.slowest, 2 * count).expand(
                len(beam.slowness), -1
            )
        else:
            trial = beam.slowness[:, -1:] * self.spaced(0.15, 1.7, count)
        return torch.cat(
            [beam.slowness[:, None].expand(-1, trial.shape[1], -1), trial[..., None]], -1
        )[:, :, None]

    def with_thickness(self, above: Tensor, slowness: Tensor, count: int) -> Tensor:
        """Trial thicknesses below `above`, by their two-way time: (beam, rows, columns, layers + 1)."""
        if self.known is not None:
            trial = self.known[above.shape[1]].float().expand(len(above), 1, 1, 1)
        else:
            trial = (self.spaced(0.01, 1, count) * self.time.max())[:, None] / (2 * slowness)
        return torch.cat([above[:, None, None].expand(-1, *trial.shape[1:3], -1), trial], -1)

    def refractor(self, beam: _Beam, count: int) -> _Beam:
        """Add a layer by its head wave alone; where thicknesses are unknown, that may also set the one above."""
        kept = self.best(beam, self.trial_slowness(beam, 400), beam.thickness[:, None, None], count)
        if self.known is not None:
            return kept
        beam = _Beam(*(part[:3] for part in vars(beam).values()))
        thickness = self.with_thickness(
            beam.thickness[:, :-1], beam.slowness[:, None, None, -1:], 90
        )
        moved = self.best(beam, self.trial_slowness(beam, 100), thickness, count // 2)
        return _Beam(
            *(
                torch.cat(parts)
                for parts in zip(vars(kept).values(), vars(moved).values(), strict=True)
            )
        )

    def deepen(self, beam: _Beam) -> _Beam:
        """Add a whole layer."""
        slowness = self.trial_slowness(beam, 100 if self.known is None else 500)
        deeper = self.best(
            beam, slowness, self.with_thickness(beam.thickness, slowness[..., -1:], 90), BEAM
        )
        if self.known is not None or beam.slowness.shape[1] == 0:
            return deeper
        found = self.refractor(beam, 4)
        slowness = found.slowness[:, None, None]
        other = self.best(
            found,
            slowness,
            self.with_thickness(found.thickness, slowness[..., -1:], 200),
            BEAM // 2,
        )
        both = _Beam(
            *(
                torch.cat(parts)
                for parts in zip(vars(deeper).values(), vars(other).values(), strict=True)
            )
        )
        order = both.support.sum(-1).topk(min(BEAM, len(both.support))).indices
        return _Beam(*(part[order] for part in vars(both).values()))


def intercept_models(data: Arrivals, layers: int, draw: Draw, count: int = 4) -> Tensor:
    """Starting models from the earliest picks alone, by the intercept-time method with random crossover distances."""
    offset, column = data.distinct
    time = torch.zeros_like(offset).scatter_reduce(0, column, data.time, "amin", include_self=False)
    crossovers = (
        offset[(draw.uniform(0, 1, 400, layers) ** 1.5 * len(offset)).long()].sort(-1).values
    )
    segment = (offset[:, None] > crossovers[:, None]).sum(-1)
    member = (segment[:, None] == torch.arange(layers + 1, device=offset.device)[:, None]).to(
        offset.dtype
    )
    size = member.sum(-1).clamp(min=1e-9)
    x, t = member @ offset / size, member @ time / size
    # The direct wave's line passes through the origin.
    x[:, 0], t[:, 0] = 0, 0
    slowness = (member @ (offset * time) - size * x * t) / (member @ offset**2 - size * x**2)
    intercept = t - slowness * x
    misfit = (member * (time - intercept[..., None] - slowness[..., None] * offset).abs()).sum(
        (1, 2)
    )
    delays = 2 * (slowness[:, None, :-1] ** 2 - slowness[:, 1:, None] ** 2).sqrt().tril()
    thickness = torch.linalg.solve_triangular(delays, intercept[:, 1:, None], upper=False)[..., 0]
    models = torch.cat([slowness, thickness], -1).log()
    possible = models.isfinite().all(-1)
    return models[possible][misfit[possible].argsort()[:count]]


def stripped_models(data: Arrivals, layers: int, known: Tensor | None) -> Iterator[Tensor]:
    """For one layer, then two, and so on up to `layers`: starting models, in the form that EM takes."""
    scanner = _Scanner(data, known)
    nothing = scanner.time.new_zeros(1, 0)
    beam = _Beam(nothing, nothing, torch.zeros_like(scanner.time)[None])
    for _ in range(layers):
        beam = scanner.deepen(beam)
        whole = scanner.refractor(beam, BEAM)
        # One more start for each, in case the half-space gives no head wave.
        slowness = torch.cat(
            [whole.slowness, torch.cat([beam.slowness, 0.7 * beam.slowness[:, -1:]], -1)]
        )
        yield (
            torch.cat([slowness, torch.cat([whole.thickness, beam.thickness])], -1)
            .to(data.time.dtype)
            .log()
        )
