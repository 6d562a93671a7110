"""Find shots that are misplaced: a lost sign, a skipped station, the spread's far end."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtomo.data.display import position
from torchtomo.data.survey import Survey
from torchtomo.errors import muted_warnings, warn
from torchtomo.inversion.blocks.delays import delay_keys
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.parts import Key
from torchtomo.inversion.terms.picked_times import PickedTimes

# A shot is searched for if it misfits this many times worse than the rest, and it is moved if it
# then fits that many times better than before.
SUSPECT = 3.0
GAIN = 4.0
# If more than this share of the shots are suspect, it is the model that is wrong.
MOST_SUSPECTS = 0.25
MOST_PLACES = 400
# A few picks draw up a shortlist of places cheaply, and all of the shot's picks choose from it.
SHORTLIST = 16


def _thinned(values: Tensor, most: int) -> Tensor:
    return values[:: math.ceil(len(values) / most)]


def _places(times: PickedTimes) -> Tensor:
    """Where a shot might really have been: at any sensor, or anywhere on the ground of a line."""
    grid = times.grid
    places = times.data.survey.sensors
    if grid.line is not None and grid.surface is not None:
        x = grid.axes(places.device)[-1]
        ground = grid.on_map(torch.stack([x, grid.surface.to(places)], -1))
        places = torch.cat([places, ground[grid.contains(ground)]])
    return _thinned(places, MOST_PLACES)


def _best_place(
    arrivals: PickedTimes, observed: Tensor, rows: Tensor, places: Tensor
) -> tuple[Tensor, float]:
    """Where one shot's `rows` of `observed` fit best, and their mean miss there in deviations."""
    data = arrivals.data
    for some in (_thinned(rows, SHORTLIST), rows):
        with muted_warnings():
            times = arrivals.times_of(Survey.all_pairs(places, data.survey.receivers[some]))
        miss = (observed[some] - times.view(len(places), -1)).abs() / arrivals.noise.own_std[some]
        mean_miss, order = miss.mean(-1).sort()
        places = places[order[:SHORTLIST]]
    return places[0], float(mean_miss[0])


def _with_shot_at(fit: Fit, key: Key[PickedTimes], shot: int, place: Tensor) -> Fit:
    """With a fresh start for that shot: no delay, and no more error than any other."""
    arrivals = fit.terms[key]
    of_shots = delay_keys(key.name).shots
    delays = fit.blocks[of_shots]
    is_moved = torch.arange(len(delays.values), device=place.device) == shot
    moves = torch.where(is_moved[:, None], place - arrivals.data.shots, arrivals.moves)
    factors = arrivals.noise.shot_error_factor.masked_fill(is_moved, 1)
    noise = replace(arrivals.noise, shot_error_factor=factors)
    delays = replace(delays, values=delays.values.masked_fill(is_moved, 0), widening=factors)
    moved = replace(arrivals.with_moves(moves), noise=noise)
    return fit.with_term(key, moved).with_block(of_shots, delays)


def _relocate_in(fit: Fit, key: Key[PickedTimes], options: InvertOptions) -> Fit:
    arrivals = fit.terms[key]
    data = arrivals.data
    suspects = (arrivals.noise.shot_error_factor > SUSPECT).nonzero()[:, 0].tolist()
    if not 0 < len(suspects) <= MOST_SUSPECTS * len(data.shots):
        return fit
    places = _places(arrivals)
    keys = delay_keys(key.name)
    statics = fit.blocks[keys.receivers].values[data.station]
    observed = data.time - statics - fit.blocks[keys.shift].values
    mended = fit
    for shot in suspects:
        rows = (data.shot == shot).nonzero()[:, 0]
        place, miss = _best_place(arrivals, observed, rows, places)
        present_miss = float((arrivals.residual.abs() / arrivals.noise.own_std)[rows].mean())
        message = f"the shot at {position(data.shots[shot])} misfits as a whole"
        if not (miss < SUSPECT and GAIN * miss < present_miss):
            # The ground may yet explain it, so any warning waits until the end.
            mended = replace(mended, suspects=(*mended.suspects, (key, shot)))
            continue
        fate = "so it was moved there" if options.relocate else "and counts for little"
        warn(f"{message}, but fits at {position(place)}, {fate}; check the geometry")
        if options.relocate:
            mended = _with_shot_at(mended, key, shot, place)
    return fit if mended is fit else mended.evaluated()


def relocate_shots(fit: Fit, options: InvertOptions) -> Fit:
    """Move each suspect shot to where its picks fit like any other's, if they do, and say so."""
    for key in fit.terms.of_kind(PickedTimes):
        fit = _relocate_in(fit, key, options)
    return fit
