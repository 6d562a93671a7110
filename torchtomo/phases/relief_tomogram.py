"""A relief and its classes as a layered tomogram, with the same appraisal as any other."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtomo.data.picks import Picks
from torchtomo.inversion.ensemble.assembly import warn_if_unreversed
from torchtomo.inversion.ensemble.ensemble import Ensemble
from torchtomo.inversion.ensemble.member import Kind, Member
from torchtomo.inversion.grounds.layered import LAYERED, LAYERS
from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.problem import Outcome, Problem, instrument_blocks
from torchtomo.inversion.results.tomogram import build_tomogram
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.parts import Parts
from torchtomo.inversion.terms.layered_arrivals import LayeredArrivals
from torchtomo.inversion.terms.noise import Noise
from torchtomo.numerics.arrays import TINY
from torchtomo.phases.relief import Relief
from torchtomo.tomogram.types import Tomogram


def _with_sure_phases(relief: Relief) -> Fit:
    """The same model, with each pick as its nearest phase. The robust weights drop the outliers."""
    frame = relief.frame
    term = relief.term
    found = term.expectation
    miss = found.residual[0].abs().masked_fill(~term.curves.exists, torch.inf)
    likeliest = found.memberships[0].argmax(0)
    is_outlier = likeliest == len(miss)
    noise = Noise(
        frame.data,
        pick_error=term.data.error.float(),
        error_scale=float(term.state.scale),
        shot_error_factor=frame.data.time.new_ones(len(frame.data.shots)),
        is_robust=term.data.has_outliers,
        stated_scale=None,
    )
    delays = instrument_blocks(TIMES, frame.data, frame.site, frame.options)
    arrivals = LayeredArrivals(
        residual=frame.data.time,
        data=frame.data,
        noise=noise,
        delays=tuple(delays),
        moves=torch.zeros_like(frame.data.shots),
        grid=frame.grid,
        bounds=relief.bounds,
        keys=LAYERS,
        x=frame.x,
        spread=frame.spread,
        phase=torch.where(is_outlier, miss.argmin(0), likeliest),
    )
    blocks = Parts({key: relief.fit.blocks[key] for key in LAYERS} | delays)
    return replace(relief.fit, blocks=blocks, terms=Parts({LAYERED: arrivals})).evaluated()


def relief_tomogram(relief: Relief, picks: Picks) -> Tomogram:
    """Its picks have only the columns of the fit, and its summary has no warnings."""
    frame = relief.frame
    warn_if_unreversed(frame)
    fit = _with_sure_phases(relief)
    outcome = Outcome(fit, fit, fit.steps, "the evidence")
    interfaces = relief.term.curves.strata.layers - 1
    member = Member(Kind.LAYERED, outcome, interfaces)
    picks = replace(picks, columns={})
    problem = Problem(picks, frame.data, frame.site, frame.grid, frame.options, fit)
    return build_tomogram(problem, Ensemble.weighed([member], frame=frame, has_phases=True), [])


def relative_errors(tomogram: Tomogram) -> Tensor:
    """(2 N + 1,): the medians along the line, for the velocities and then the thicknesses."""
    layers = tomogram.layers
    assert layers is not None
    thickness = -layers.top.diff(dim=0)
    thickness_std = layers.top_std[1:].hypot(layers.top_std[:-1])
    errors = [layers.velocity_std / layers.velocity, thickness_std / thickness.clamp(min=TINY)]
    return torch.cat(errors).median(-1).values
