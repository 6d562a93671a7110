"""From arrival probabilities to a tomogram, by three methods.

plain: Henley's back-projection along straight rays, which loses contrast.
iterated: shift each distribution by the time through the current image, and project again.
joint: maximise the traces' joint probability through the differentiable operator.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchtomo.core.gather import Gather, as_gathers
from torchtomo.core.picks import Column, Picks
from torchtomo.errors import InputError, collected_warnings
from torchtomo.imaging.probabilities import Function, Probabilities, envelope_lag, from_picks, from_records
from torchtomo.imaging.volume import Volume, back_project, surface_terms
from torchtomo.inversion.fit import Fit, rms
from torchtomo.inversion.invert import conclude, expected_times, set_up, solve
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.problem import Problem
from torchtomo.picking.panels import PickOptions
from torchtomo.picking.picker import Picker
from torchtomo.picking.quality import quality_weight, signal_to_noise
from torchtomo.progress import progress
from torchtomo.tomogram import Tomogram

ITERATIONS = 30
# The joint method weighs each distribution near the predicted time, within these shares of a period in turn.
# The first is about its own median.
WIDTHS = (0.6, 0.3, 0.2)
# No arrival time is better known than this share of a period.
BANDWIDTH = 0.04
# A trace that is less likely than this to hold an arrival carries no weight.
SURE = 0.7


@dataclass(frozen=True, kw_only=True)
class ImageOptions:
    """docs/imaging.md says when to choose which."""

    method: Literal["joint", "iterated", "plain"] = "joint"
    probability: Function = "network"
    surface: str | None = None  # the median by default; the joint method's own model unless one is named
    lag: float | None = None  # s by which the probabilities lag the onset; estimated for the envelope

    def __post_init__(self) -> None:
        surface_terms(self.surface or "median")
        if self.method not in ("joint", "iterated", "plain") or self.probability not in ("network", "envelope"):
            raise InputError("the method must be joint, iterated or plain, and the probability network or envelope")


@dataclass(frozen=True)
class Image:
    tomogram: Tomogram
    volume: Volume

    def cut(self, surface: str) -> "Image":
        """Another surface of the same volume, with its own fit and maps."""
        old = self.tomogram
        options = InvertOptions(grid=old.grid, rays=old.rays)
        with collected_warnings() as notices:
            notices += [notice for notice in old.summary["warnings"] if notice not in notices]
            problem = set_up(old.picks, options)
            fit = _fit_of(problem, self.volume.slowness(surface))
            return _finish(old.picks, fit, self.volume, {**old.summary["imaging"], "surface": surface}, notices)


def _arrivals(found: Probabilities, centre: Tensor, width: float) -> Picks:
    """Each distribution as a normal one, where it comes near `centre`. These are summaries, not choices of a peak.

    The distribution is multiplied by a normal window, and the window is then divided out of the product's mean and
    variance, so that `centre` selects among the trace's own peaks without pulling on them.
    """
    lag = (found.times - centre[:, None]).float() / width
    mass = found.density * torch.exp(-0.5 * lag.square().clamp(max=60))
    evidence = mass.sum(-1)
    mean = (mass * lag).sum(-1) / evidence
    variance = ((mass * (lag - mean[:, None]) ** 2).sum(-1) / evidence).clamp(max=0.5)
    time = centre + width * mean / (1 - variance)
    trust = found.weight * evidence / (evidence + 0.03)
    error = ((width**2 * variance / (1 - variance) + (BANDWIDTH * found.period) ** 2) / trust.clamp(min=0.01)).sqrt()
    accepted, quality = (found.weight > SURE) & (trust > 0.2) & time.isfinite(), trust
    if found.traces is not None and accepted.any():
        sample = ((time - found.start - found.lag) / found.step).nan_to_num()[:, None]
        quality = (
            quality_weight(signal_to_noise(found.traces, sample, round(found.period / found.step))[:, 0]) * accepted
        )
    columns: dict[str, Column] = {
        "file": [file for file, _ in found.origin],
        "trace": torch.tensor([trace for _, trace in found.origin], device=time.device),
        "reason": ["" if kept else "no arrival" for kept in accepted.tolist()],
        "p_no_arrival": 1 - found.weight,
        "period_s": torch.full_like(time, found.period),
    }
    return Picks(found.survey, time.masked_fill(~accepted, torch.nan), error.double(), quality, accepted, columns)


def _fit_of(problem: Problem, slowness: Tensor, history: Sequence[float] = ()) -> Fit:
    start = Fit.at_start(problem)
    fit = start.retraced(start.vector, problem.grid.extended(slowness))
    notes = {"chosen_by": "probability imaging", "converged": True}
    return replace(fit, history=(*start.history, *history, rms(fit.residual)), notes=notes)


def _joint(found: Probabilities, picks: Picks, options: InvertOptions) -> tuple[Picks, Fit]:
    """Expectation-maximisation: summarise each trace near its predicted time, then fit those by Gauss-Newton."""
    for width in progress(WIDTHS[1:], "imaging"):
        expected, miss = expected_times(picks, options)
        picks = _arrivals(found, expected, max(width * found.period, 2 * miss))
    return picks, solve(picks, options)


def _project(found: Probabilities, problem: Problem, surface: str, iterations: int) -> tuple[Volume, list[float]]:
    """Back-project about a uniform background, and then about each image in turn."""
    data, grid = problem.data, problem.grid
    apparent = data.time / data.survey.offset.float()
    slowness, history = apparent.median().expand(grid.shape).contiguous(), []
    if problem.options.start is not None:
        slowness = problem.slowness(data.time.new_zeros(sum(problem.sizes)))
    reach = min(
        float(1.5 * (apparent / apparent.median() - 1).abs().quantile(0.95) + found.period / data.time.median()), 0.8
    )
    for count in progress(range(iterations), "imaging"):
        rays = problem.rays(slowness)
        narrowed = max(reach * 0.8**count, min(reach, 0.7 * found.period / float(data.time.median())))
        volume = back_project(
            found, data.rows, rays, slowness, grid, narrowed, smoothing=1.0 if iterations > 1 else 0.5
        )
        history.append(rms(data.time - rays(slowness.flatten())))
        # Any other surface is offset from the centre, and would walk the image away a little at each pass.
        slowness = volume.slowness(surface if surface in ("expected", "maximum") else "median")
        slowness = grid.extended(slowness.clamp(*(1 / v for v in reversed(problem.options.bounds or (1e-30, 1e30)))))
    return volume, history[1:]


def _finish(picks: Picks, fit: Fit, volume: Volume, settings: dict[str, object], notices: list[str]) -> Image:
    tomogram = conclude(picks, fit, notices)
    spread = volume.spread.masked_fill(tomogram.coverage == 0, torch.nan)
    summary = {**tomogram.summary, "imaging": settings}
    summary["settings"] = {**summary["settings"], "method": f"image, {settings['method']}"}
    return Image(replace(tomogram, extras={**tomogram.extras, "velocity_spread": spread}, summary=summary), volume)


def _check(found: Probabilities, picking: PickOptions) -> None:
    if not found.survey.offset.any():
        raise InputError("the gathers have no geometry; give each a Survey")
    if (found.weight > SURE).sum() < max(5, 0.1 * len(found.weight)):
        where = (
            "the records"
            if picking.velocity_range is None
            else "the window of --velocity-range {:g} {:g}".format(*picking.velocity_range)
        )
        raise InputError(
            f"only {int((found.weight > SURE).sum())} of {len(found.weight)} traces have an arrival in {where}; "
            "check that it lies inside the records, and check --first-sample-time"
        )


@torch.no_grad()
def image(
    data: Sequence[Gather] | Picks,
    options: ImageOptions | None = None,
    picking: PickOptions | None = None,
    inversion: InvertOptions | None = None,
    *,
    picker: Picker | None = None,
) -> Image:
    """Image gathers, or picks with errors. `picking` sets the window and the filters, and `inversion` the grid."""
    options, picking, inversion = options or ImageOptions(), picking or PickOptions(), inversion or InvertOptions()
    surface = options.surface or "median"
    with collected_warnings() as notices:
        if isinstance(data, Picks):
            found = from_picks(data)
        else:
            found = from_records(as_gathers(data), options.probability, picking, picker)
        _check(found, picking)
        if options.lag is not None:
            found = found.earlier_by(options.lag)
        elif options.probability == "envelope" and found.traces is not None:
            found = found.earlier_by(envelope_lag(found, found.median))
        picks = _arrivals(found, found.median, WIDTHS[0] * found.period)

        if options.method == "joint":
            picks, fit = _joint(found, picks, inversion)
            problem, rows = fit.problem, fit.problem.data.rows
            delays = torch.zeros_like(found.start).index_copy(
                0, rows, problem.corrections(problem.split(fit.vector)).double()
            )
            reach = min(0.7 * found.period / float(problem.data.time.median()), 0.8)
            shifted = replace(found, start=found.start - delays)
            volume = back_project(shifted, rows, fit.rays, fit.slowness, problem.grid, reach, smoothing=1.0)
            fit = fit if options.surface is None else _fit_of(problem, volume.slowness(surface))
        else:
            plain = options.method == "plain"
            problem = set_up(picks, replace(inversion, rays="straight") if plain else inversion)
            if problem.diving:
                raise InputError(
                    "these rays dive from the surface and return, which back-projection cannot image; "
                    "use `torchtomo run`, or --method joint"
                )
            volume, history = _project(found, problem, surface, 1 if plain else inversion.iterations or ITERATIONS)
            fit = _fit_of(problem, volume.slowness(surface), history)
        settings = {
            **vars(options),
            "lag_s": found.lag,
            "period_s": found.period,
            "velocity_range_m_s": picking.velocity_range,
        }
        settings |= {"probability": "picks"} if isinstance(data, Picks) else {}
        return _finish(picks, fit, volume, {k: v for k, v in settings.items() if k != "lag"}, notices)
