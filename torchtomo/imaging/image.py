"""From arrival probabilities to a tomogram, by three methods.

plain: Henley's back-projection along straight rays, which loses contrast.
iterated: shift each distribution by the time through the current image, and project again.
joint: maximise the traces' joint probability through the differentiable operator.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from torchtomo.data.gather import Gather, as_gathers
from torchtomo.data.picks import Column, Picks
from torchtomo.data.survey import require_offsets
from torchtomo.errors import InputError, collected_warnings
from torchtomo.imaging.probabilities import (
    Function,
    Probabilities,
    envelope_lag,
    from_picks,
    from_records,
)
from torchtomo.imaging.volume import Volume, back_project, surface_terms
from torchtomo.inversion.fit import Fit, rms
from torchtomo.inversion.invert import conclude, expected_times, set_up, solve
from torchtomo.inversion.options import InvertOptions, with_reading
from torchtomo.inversion.problem import Problem
from torchtomo.picking.panels import PickOptions
from torchtomo.picking.picker import Picker
from torchtomo.picking.quality import quality_weight, signal_to_noise
from torchtomo.progress import progress
from torchtomo.tomogram import Tomogram

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    surface: str | None = (
        None  # the median by default; the joint method's own model unless one is named
    )
    lag: float | None = (
        None  # s by which the probabilities lag the onset; estimated for the envelope
    )

    def __post_init__(self) -> None:
        surface_terms(self.surface or "median")
        if self.method not in ("joint", "iterated", "plain") or self.probability not in (
            "network",
            "envelope",
        ):
            raise InputError(
                "the method must be joint, iterated or plain, and the probability network or envelope"
            )


@dataclass(frozen=True)
class Image:
    """A tomogram, and the probability volume behind it."""

    tomogram: Tomogram
    volume: Volume

    def __repr__(self) -> str:
        return f"Image({self.tomogram})"

    def _repr_html_(self) -> str:
        return self.tomogram._repr_html_()

    def plot(self) -> "Figure":
        """Draw slices through the volume. `tomogram.plot` draws the maps."""
        from torchtomo.drawing.figure import shown
        from torchtomo.imaging.plot import plot_volume

        return shown(plot_volume(self.volume, self.tomogram))

    def cut(self, surface: str) -> "Image":
        """Another surface of the same volume, with its own fit and maps."""
        old = self.tomogram
        options = InvertOptions(
            grid=old.grid, rays=old.rays, layout=old.summary["settings"].get("layout")
        )
        with collected_warnings() as notices:
            notices += [notice for notice in old.summary["warnings"] if notice not in notices]
            problem = set_up(old.picks, options)
            fit = _fit_of(problem, self.volume.slowness(surface))
            return _finish(
                old.picks, fit, self.volume, {**old.summary["imaging"], "surface": surface}, notices
            )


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
    error = (
        (width**2 * variance / (1 - variance) + (BANDWIDTH * found.period) ** 2)
        / trust.clamp(min=0.01)
    ).sqrt()
    accepted, quality = (found.weight > SURE) & (trust > 0.2) & time.isfinite(), trust
    if found.traces is not None and accepted.any():
        sample = ((time - found.start - found.lag) / found.step).nan_to_num()[:, None]
        quality = (
            quality_weight(
                signal_to_noise(found.traces, sample, round(found.period / found.step))[:, 0]
            )
            * accepted
        )
    columns: dict[str, Column] = {
        "file": [file for file, _ in found.origin],
        "trace": torch.tensor([trace for _, trace in found.origin], device=time.device),
        "reason": ["" if kept else "no arrival" for kept in accepted.tolist()],
        "p_no_arrival": 1 - found.weight,
        "period_s": torch.full_like(time, found.period),
    }
    return Picks(
        found.survey,
        time.masked_fill(~accepted, torch.nan),
        error.double(),
        quality,
        accepted,
        columns,
    )


def _fit_of(problem: Problem, slowness: Tensor, history: Sequence[float] = ()) -> Fit:
    start = Fit.at_start(problem)
    fit = start.retraced(start.vector, problem.grid.extended(slowness))
    notes = {"chosen_by": "probability imaging", "converged": True}
    return replace(fit, history=(*start.history, *history, rms(fit.residual)), notes=notes)


def _joint(found: Probabilities, picks: Picks, options: InvertOptions) -> tuple[Picks, Fit, Volume]:
    """Expectation-maximisation: summarise each trace near its predicted time, then fit those by Gauss-Newton."""
    for width in progress(WIDTHS[1:], "imaging"):
        expected, miss = expected_times(picks, options)
        picks = _arrivals(found, expected, max(width * found.period, 2 * miss))
    fit = solve(picks, options)
    problem, data = fit.problem, fit.problem.data
    delays = problem.corrections(problem.split(fit.vector)).double()
    shifted = replace(found, start=found.start.index_add(0, data.rows, -delays))
    reach = min(0.7 * found.period / float(data.time.median()), 0.8)
    return (
        picks,
        fit,
        back_project(
            shifted, data.rows, fit.rays, fit.slowness, problem.grid, reach, smoothing=1.0
        ),
    )


def _project(
    found: Probabilities, problem: Problem, surface: str, iterations: int
) -> tuple[Fit, Volume]:
    """Back-project about a uniform background, and then about each image in turn."""
    if problem.diving:
        raise InputError(
            "these rays dive from the surface and return, which back-projection cannot image; "
            "use `torchtomo run`, or --method joint"
        )
    if problem.options.water_velocity is not None:
        raise InputError(
            "back-projection cannot hold the water at --water-velocity; use --method joint"
        )
    data, grid = problem.data, problem.grid
    apparent, period = (
        data.time / data.survey.offset.float(),
        found.period / float(data.time.median()),
    )
    slowness, history = apparent.median().expand(grid.shape).contiguous(), []
    if problem.options.start is not None:
        slowness = problem.slowness(data.time.new_zeros(sum(problem.sizes)))
    reach = min(1.5 * float((apparent / apparent.median() - 1).abs().quantile(0.95)) + period, 0.8)
    limits = [1 / speed for speed in reversed(problem.options.bounds or (1e-30, 1e30))]

    def about(background: Tensor, count: int) -> Volume:
        rays, narrowed = problem.rays(background), max(reach * 0.8**count, min(reach, 0.7 * period))
        history.append(rms(data.time - rays(background.flatten())))
        return back_project(
            found,
            data.rows,
            rays,
            background,
            grid,
            narrowed,
            smoothing=1 if iterations > 1 else 0.5,
        )

    volume = about(slowness, 0)
    for count in progress(range(1, iterations), "imaging"):
        # Any other surface is offset from the centre, and would walk the image away a little at each pass.
        centre = volume.slowness(surface if surface in ("expected", "maximum") else "median")
        volume = about(grid.extended(centre.clamp(*limits)), count)
    return _fit_of(problem, volume.slowness(surface), history[1:]), volume


def _finish(
    picks: Picks, fit: Fit, volume: Volume, settings: dict[str, object], notices: list[str]
) -> Image:
    tomogram = conclude(picks, fit, notices)
    spread = volume.spread.masked_fill(tomogram.coverage == 0, torch.nan)
    summary = {**tomogram.summary, "imaging": settings}
    summary["settings"] = {**summary["settings"], "method": f"image, {settings['method']}"}
    return Image(
        replace(tomogram, extras={**tomogram.extras, "velocity_spread": spread}, summary=summary),
        volume,
    )


def _probabilities(
    data: Sequence[Gather] | Picks,
    options: ImageOptions,
    picking: PickOptions,
    picker: Picker | None,
) -> Probabilities:
    """Each trace's distribution, with any lag taken off."""
    if isinstance(data, Picks):
        found = from_picks(data)
    else:
        found = from_records(as_gathers(data), options.probability, picking, picker)
    require_offsets(found.survey)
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
    if options.lag is None and options.probability == "envelope" and found.traces is not None:
        return found.earlier_by(envelope_lag(found, found.median))
    return found.earlier_by(options.lag or 0.0)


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
    options, picking, inversion = (
        options or ImageOptions(),
        picking or PickOptions(),
        with_reading(inversion, data),
    )
    with collected_warnings() as notices:
        found = _probabilities(data, options, picking, picker)
        picks, surface = (
            _arrivals(found, found.median, WIDTHS[0] * found.period),
            options.surface or "median",
        )
        if options.method == "joint":
            picks, fit, volume = _joint(found, picks, inversion)
            fit = fit if options.surface is None else _fit_of(fit.problem, volume.slowness(surface))
        elif options.method == "iterated":
            fit, volume = _project(
                found, set_up(picks, inversion), surface, inversion.iterations or ITERATIONS
            )
        else:
            fit, volume = _project(
                found, set_up(picks, replace(inversion, rays="straight")), surface, 1
            )
        settings: dict[str, object] = {
            "method": options.method,
            "probability": "picks" if isinstance(data, Picks) else options.probability,
            "surface": options.surface,
            "lag_s": found.lag,
            "period_s": found.period,
            "velocity_range_m_s": picking.velocity_range,
        }
        return _finish(picks, fit, volume, settings, notices)
