"""Find shots whose stated position is wrong: a lost sign, a skipped station, the other end of the spread."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtomo.data.display import position
from torchtomo.data.survey import Survey
from torchtomo.errors import muted_warnings, warn
from torchtomo.inversion.fit import Fit
from torchtomo.traveltime.operator import traveltimes

# A shot is searched for if it misfits this many times worse than the rest, and moved if it then fits this much better.
SUSPECT, GAIN = 3.0, 4.0
MOST_PLACES = 400
# A few of its picks choose this many places, and all of them choose among those.
SHORTLIST = 16


def _places(fit: Fit) -> Tensor:
    """Where a shot might really have been: at any sensor, or anywhere on the ground of a line."""
    grid, places = fit.problem.grid, fit.problem.data.survey.sensors
    if grid.line is not None and grid.surface is not None:
        ground = grid.on_map(
            torch.stack([grid.axes(places.device)[-1], grid.surface.to(places)], -1)
        )
        places = torch.cat([places, ground[grid.contains(ground)]])
    return places[:: -(-len(places) // MOST_PLACES)]


def _best_place(fit: Fit, rows: Tensor, places: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """Where the picks `rows` of one shot fit best, and their mean miss there in deviations."""
    problem, data, unknowns = fit.problem, fit.problem.data, fit.problem.split(fit.vector)
    observed = data.time - unknowns.receivers[data.receiver] - unknowns.shift
    for some in (rows[:: -(-len(rows) // SHORTLIST)], rows):
        pairs = Survey.all_pairs(places, data.survey.receivers[some])
        with muted_warnings():
            times = traveltimes(fit.slowness, problem.grid, pairs, rays=problem.options.rays).view(
                len(places), -1
            )
        misfit, order = ((observed[some] - times).abs() / deviation[some]).mean(-1).sort()
        places = places[order[:SHORTLIST]]
    return places[0], misfit[0]


def relocated(fit: Fit) -> Fit:
    """Move each suspect shot to where its picks fit like any other's, if there is such a place, and say so."""
    problem, data = fit.problem, fit.problem.data
    suspects = (fit.noise.doubt > SUSPECT).nonzero()[:, 0].tolist()
    # With many suspects it is the model that is wrong.
    if not suspects or len(suspects) > len(fit.noise.doubt) / 4:
        return fit
    stated, places, vector = data.shots, _places(fit), fit.vector.clone()
    moves, doubt, unknowns = problem.moves.clone(), fit.noise.doubt.clone(), problem.split(vector)
    for shot in suspects:
        rows = data.source == shot
        message = f"the shot at {position(stated[shot])} misfits as a whole"
        place, misfit = _best_place(
            fit, rows.nonzero()[:, 0], places, fit.noise.deviation / doubt[shot]
        )
        present = (fit.residual[rows].abs() / fit.noise.deviation[rows]).mean() * doubt[shot]
        if not (misfit < SUSPECT and GAIN * misfit < present):
            warn(
                f"{message} and counts for little; check its position, its trigger and the order of its channels"
            )
            continue
        message += f", but fits at {position(place)}"
        outcome = "so it was moved there" if problem.options.relocate else "and counts for little"
        if problem.options.relocate:
            moves[shot], doubt[shot], unknowns.sources[shot] = place - stated[shot], 1, 0
        warn(f"{message}, {outcome}; check the geometry")
    problem = replace(problem, moves=moves)
    fit = replace(
        fit,
        problem=problem,
        noise=replace(fit.noise, doubt=doubt),
        prior=replace(fit.prior, doubt=doubt),
    )
    return fit.retraced(vector, fit.slowness)
