"""One inversion for a first survey's ground and for how each further survey's differs from it."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtomo.data.grid import as_map
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError
from torchtomo.inversion.blocks.graded import Graded
from torchtomo.inversion.blocks.rises import ChangesWithRises
from torchtomo.inversion.ensemble.assembly import assemble, require_servable
from torchtomo.inversion.ensemble.draws import Draws
from torchtomo.inversion.ensemble.ensemble import Ensemble
from torchtomo.inversion.ensemble.member import Member
from torchtomo.inversion.ensemble.weights import log_weights
from torchtomo.inversion.keys import CHANGES, FIELD, GROUND
from torchtomo.inversion.methods.schedule import by_gauss_newton
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.problem import Outcome, Problem, laid_out, set_up
from torchtomo.inversion.results.predictions import with_fit
from torchtomo.inversion.results.tomogram import as_kept, build_tomogram
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.gauss_newton import Stage, descend
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.joint.parts import REPEATS, Kind, do_rays_cross, with_further_surveys
from torchtomo.tomogram.types import Tomogram

FINDING = Stage("inverting together", most_steps=10, tolerance=0.02, steps_in_a_row=2)
FOCUSING = Stage("focusing", most_steps=2, tolerance=0.02)
# Each round draws the changes in further, and is one more member.
FOCUSING_ROUNDS = 2
# Each of the first survey's grounds costs several inversions of all the surveys.
MOST_GROUNDS = 3


@dataclass(frozen=True)
class Joint:
    """The finished inversion."""

    problem: Problem
    alone: Ensemble  # of the first survey
    ensemble: Ensemble  # the same, with some members fitted to all the surveys and reported
    further: Sequence[Picks]

    @property
    def fit(self) -> Fit:
        """The heaviest."""
        return self.ensemble.lead.fit

    @cached_property
    def draws(self) -> Draws:
        return Draws.of(self.ensemble, self.problem.grid)

    def tomogram(
        self, maps: Mapping[str, Tensor], draws: Mapping[str, Tensor], notices: list[str]
    ) -> Tomogram:
        """The first survey's, with more `maps` : (nodes,) and their `draws` : (draws, nodes)."""
        grid = self.problem.grid
        first = build_tomogram(self.problem, self.ensemble, notices, self.draws, self.alone)
        return replace(
            first,
            extras={**first.extras, **{name: as_map(maps[name], grid) for name in maps}},
            extra_draws={
                **first.extra_draws,
                **{name: as_kept(draws[name], grid) for name in draws},
            },
            other_picks=self._annotated_picks(),
        )

    def _annotated_picks(self) -> tuple[Picks, ...]:
        """Each further survey's picks, with what is left of them once repeating errors are out."""
        term = self.fit.terms[REPEATS]
        rows = [visit.arrivals.data.rows for visit in term.visits[1:]]
        residuals = term.by_visit(term.residual)
        weights = term.by_visit(term.robust_weight)
        return tuple(map(with_fit, self.further, rows, residuals, weights))


def _require_servable(options: InvertOptions) -> None:
    refused = {
        '`method="sirt"`': options.method == "sirt",
        "`parameterisation`": options.parameterisation is not None,
        "`blocky`": options.blocky,
        "`slope_distances`": options.slope_distances,
        "`straighten`": options.straighten,
        "`boreholes`": options.boreholes is not None,
        "`hole_error`": options.hole_error is not None,
    }
    if name := next((name for name, is_given in refused.items() if is_given), ""):
        raise InputError(f"surveys cannot be inverted together with {name}; leave it out")


def _set_up_for_all(first: Picks, further: Sequence[Picks], options: InvertOptions) -> Problem:
    """The first survey's problem, on a grid that holds every survey's sensors."""
    everywhere = Survey.join([picks.survey for picks in (first, *further)])
    untimed = torch.full_like(everywhere.offset, torch.nan)
    untimed[: len(first)] = first.usable_time
    grid = options.grid or laid_out(Picks(everywhere, untimed), options)[-1]
    return set_up(first, replace(options, grid=grid, dimensions=None, cell_size=None, extent=None))


def _refocused(fit: Fit, free: Tensor) -> Fit:
    """With a new focus, and fields that explain the same times under the same weights."""
    focused = fit.with_block(CHANGES, fit.blocks[CHANGES].focused(free))
    before, after = (
        fit.terms[REPEATS].prediction(each.maps(each.vector[None])) for each in (fit, focused)
    )
    linear = Linearised(focused)
    residual = linear.residual + linear.as_rows(REPEATS, (before - after)[0])
    step = linear.solve(focused.prior_std()[None], probes=0, residual=residual)
    return focused.moved(focused.vector + step.change[0])


def _ever_more_compact(broad: Fit) -> Iterator[Fit]:
    """The `broad` fit, and then those with its changes drawn in."""
    fit = broad
    yield fit
    for _ in range(FOCUSING_ROUNDS * do_rays_cross(broad)):
        fit = descend(_refocused(fit, broad.blocks[CHANGES].focus), FOCUSING)
        yield fit


def _grounds_to_go_on_with(alone: Ensemble) -> dict[Member, float]:
    """A few of the reported members, by systematic sampling, with the share that each stands for.

    A change needs the ground on a grid. So the graded members stand for all that have interfaces.
    """
    has_interfaces = torch.tensor([bool(each.interfaces) for each in alone.members], device="cpu")
    is_gridded = torch.tensor([GROUND in each.fit.blocks for each in alone.members], device="cpu")
    weights = alone.reported * is_gridded
    if (of_graded := weights[has_interfaces].sum()) > 0:
        weights[has_interfaces] *= alone.reported[has_interfaces].sum() / of_graded
    places = (torch.arange(MOST_GROUNDS, device="cpu") + 1 / 2) / MOST_GROUNDS
    chosen = Counter(torch.searchsorted(weights.cumsum(0), places * weights.sum()).tolist())
    return {alone.members[number]: count / MOST_GROUNDS for number, count in chosen.items()}


def _with_reported(
    alone: Ensemble, replaced: Collection[Member], new: Mapping[Member, float]
) -> Ensemble:
    """With only the `new` members reported. They share the weight of the `replaced` ones.

    The others keep theirs, so that the first survey's ranges stay as wide.
    """
    is_replaced = torch.tensor([each in replaced for each in alone.members], device="cpu")
    shares = alone.weights.new_tensor(list(new.values()))
    weights = torch.cat([alone.weights * ~is_replaced, alone.weights[is_replaced].sum() * shares])
    reported = torch.cat([torch.zeros_like(alone.reported), shares])
    return replace(alone, members=(*alone.members, *new), weights=weights, reported=reported)


def invert_together(
    first: Picks, further: Sequence[Picks], kind: Kind, options: InvertOptions
) -> Joint:
    """The first survey is fitted alone, and then some of its grounds with the others."""
    _require_servable(options)
    problem = _set_up_for_all(first, further, options)
    require_servable(problem)
    smooth = by_gauss_newton(problem)
    alone = assemble(problem, smooth)
    finding = FINDING._replace(most_steps=options.iterations or FINDING.most_steps)
    grounds = _grounds_to_go_on_with(alone)
    shares: dict[Member, float] = {}
    for ground, share in grounds.items():
        field = smooth.fit.blocks[FIELD]
        start = with_further_surveys(ground.outcome.appraised, field, further, kind, options)
        changed = list(_ever_more_compact(descend(start, finding)))
        # That an interface has moved is as likely as all the ways in which velocity may change.
        fits = [(fit, 1 / len(changed)) for fit in changed]
        if kind.is_same_wave and isinstance(layers := start.blocks[GROUND], Graded):
            moving = start.with_block(CHANGES, ChangesWithRises.of(start.blocks[CHANGES], layers))
            fits.append((descend(moving, finding), 1.0))
        variants = [
            replace(
                ground,
                outcome=Outcome(fit, fit, fit.steps, ground.outcome.chosen_by),
                prior_odds=odds * ground.prior_odds,
            )
            for fit, odds in fits
        ]
        shares |= zip(variants, (share * log_weights(variants).exp()).tolist(), strict=True)
    return Joint(problem, alone, _with_reported(alone, grounds, shares), further)
