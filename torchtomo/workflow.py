"""The main job: records to picks to a tomogram."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchtomo.core.gather import Gather
from torchtomo.errors import InputError, collected_warnings, muted_warnings
from torchtomo.inversion.invert import invert, solve
from torchtomo.inversion.observations import FEWEST_PICKS
from torchtomo.inversion.options import InvertOptions
from torchtomo.io.load import Records
from torchtomo.picking.first_breaks import FirstBreaks, Prior, first_breaks, warn_of_empty_shots
from torchtomo.picking.panels import PickOptions
from torchtomo.picking.picker import Picker
from torchtomo.tomogram import Tomogram
from torchtomo.traveltime.operator import traveltimes

# The first inversion only has to tell one cycle of the wave from the next.
DRAFT_ITERATIONS = 5


def with_topography(options: InvertOptions | None, gathers: Sequence[Gather]) -> InvertOptions:
    """The records' topography is the inversion's too, unless that has its own."""
    options = options or InvertOptions()
    if options.topography is None and isinstance(gathers, Records):
        return replace(options, topography=gathers.topography)
    return options


def expected_times(found: FirstBreaks, options: InvertOptions) -> Prior:
    """Where a rough inversion of the first picks expects every trace's arrival."""
    draft = replace(options, method="gauss-newton", iterations=DRAFT_ITERATIONS, blocky=False)
    with muted_warnings():
        fit = solve(found.picks(), draft)
    problem, grid = fit.problem, fit.problem.grid
    survey, time = problem.corrected(problem.split(fit.vector)).applied(found.survey, 0.0)
    inside = grid.contains(survey.sources) & grid.contains(survey.receivers)
    time[inside] += traveltimes(fit.slowness, grid, survey[inside], rays=options.rays)
    width = max(0.1 * found.period, 2 * float(fit.residual.abs().median()))
    return Prior(torch.where(inside, time, torch.nan), width)


def run(
    gathers: Sequence[Gather],
    picking: PickOptions | None = None,
    inversion: InvertOptions | None = None,
    *,
    picker: Picker | None = None,
) -> Tomogram:
    """Pick, invert, choose again among each trace's candidates in the light of that model, and invert again."""
    options = with_topography(inversion, gathers)
    with collected_warnings():
        found = first_breaks(gathers, picking, picker=picker)
        if not found.survey.offset.any():
            raise InputError("the gathers have no geometry; give each a Survey")
        if (count := int(found.picks().usable.sum())) < FEWEST_PICKS:
            raise InputError(
                f"a first break was found on only {count} of {len(found.survey)} traces; "
                "check --first-sample-time and --velocity-range, and that the records hold a shot"
            )
        picks = found.picks(expected_times(found, options))
        warn_of_empty_shots(picks)
        tomogram = invert(picks, options)
    chosen = {"period_s": found.period, "velocity_range_m_s": picking and picking.velocity_range}
    chosen |= {"band_hz": picking and picking.band, "notch_hz": list(picking.notch) if picking else []}
    return replace(tomogram, summary={**tomogram.summary, "picking": chosen})
