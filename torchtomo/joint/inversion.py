"""One inversion for a first survey's ground and for how each further survey's differs from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.data.grid import as_map
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError
from torchtomo.inversion.keys import ARRIVALS, GROUND
from torchtomo.inversion.methods.schedule import by_gauss_newton
from torchtomo.inversion.options import InvertOptions, wants_layers
from torchtomo.inversion.problem import Problem, laid_out, set_up
from torchtomo.inversion.results.predictions import with_fit
from torchtomo.inversion.selection.choice import Choice, select_model
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.gauss_newton import Stage, cross_validation, descend
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.inversion.uncertainty.smooth import sampled_stds, smooth_deviations
from torchtomo.joint.parts import CHANGES, REPEATS, Kind, do_rays_cross, with_further_surveys

FINDING = Stage("inverting together", most_steps=10, tolerance=0.02, steps_in_a_row=2)
FOCUSING = Stage("focusing", most_steps=2, tolerance=0.02)
FOCUSING_ROUNDS = 2
# There is something to focus on if the changes lower χ² by this much. Noise would be drawn into
# spots that look real.
WORTH_FOCUSING = 60
# A broad field can also fit what neighbouring picks' errors have in common. So a compact change is
# kept even if its cross-validated misfit is worse by this share.
COMPACT_MAY_LOSE = 0.05


@dataclass(frozen=True)
class Joint:
    """The finished inversion."""

    problem: Problem
    choice: Choice
    further: Sequence[Picks]
    is_compact: bool

    @property
    def fit(self) -> Fit:
        return self.choice.outcome.fit

    @property
    def changes(self) -> Tensor:
        """Of log slowness, (further surveys, nodes)."""
        block = self.fit.blocks[CHANGES]
        return block.map(block.values[None])[0]

    def stds(self, function: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """The posterior deviations, (maps, nodes), of a `function` of the ground and the changes.

        It takes log slowness : (batch, 1, nodes) and `changes` : (batch, surveys, nodes).
        """
        fit = self.fit.for_posterior()

        def quantities(vectors: Tensor) -> Tensor:
            maps = fit.maps(vectors)
            return function(maps[GROUND][:, None], maps[CHANGES]).flatten(1)

        grid = self.problem.grid
        return smooth_deviations(sampled_stds(fit, quantities)[1][1].view(-1, grid.size), grid)

    def as_maps(self, maps: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """From (nodes,) to the grid's shape, and empty above the ground."""
        return {name: as_map(values, self.problem.grid) for name, values in maps.items()}

    def annotate_picks(self) -> tuple[Picks, ...]:
        """Each further survey's picks, with what is left of them once repeating errors are out."""
        term = self.fit.terms[REPEATS]
        rows = [visit.arrivals.data.rows for visit in term.visits[1:]]
        residuals = term.by_visit(term.residual)
        weights = term.by_visit(term.robust_weight)
        return tuple(map(with_fit, self.further, rows, residuals, weights))


def _require_servable(options: InvertOptions) -> None:
    refused = {
        wants_layers(options): bool(wants_layers(options)),
        '`method="sirt"`': options.method == "sirt",
        "`parameterisation`": options.parameterisation is not None,
        "`blocky`": options.blocky,
        "`hole_error`": options.hole_error is not None,
    }
    if name := next((name for name, is_given in refused.items() if is_given), ""):
        raise InputError(f"surveys are inverted together only as smooth ground; leave out {name}")


def _set_up_for_all(first: Picks, further: Sequence[Picks], options: InvertOptions) -> Problem:
    """The first survey's problem, on a grid that holds every survey's sensors."""
    everywhere = Survey.join([picks.survey for picks in (first, *further)])
    untimed = torch.full_like(everywhere.offset, torch.nan)
    untimed[: len(first)] = first.usable_time
    grid = options.grid or laid_out(Picks(everywhere, untimed), options)[-1]
    return set_up(first, replace(options, grid=grid, dimensions=None, cell_size=None, extent=None))


def _gain(fit: Fit) -> float:
    """By how much the changes' fields lower χ²."""
    block = fit.blocks[CHANGES]
    unchanged = fit.with_block(CHANGES, replace(block, focus=0 * block.focus)).evaluated()
    return float(unchanged.terms[REPEATS].cost() - fit.terms[REPEATS].cost())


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


def _compact(broad: Fit) -> Fit | None:
    """With the changes drawn in, unless that predicts left-out picks clearly worse."""
    if not do_rays_cross(broad) or _gain(broad) < WORTH_FOCUSING:
        return None
    free = broad.blocks[CHANGES].focus
    fit = broad
    for _ in range(FOCUSING_ROUNDS):
        fit = descend(_refocused(fit, free), FOCUSING)
    # Both are judged against the same noise.
    term = broad.terms[REPEATS]
    each = zip(term.visits, fit.terms[REPEATS].visits, strict=True)
    term = term.with_visits([replace(old, arrivals=new.arrivals) for old, new in each])
    first = replace(fit.terms[ARRIVALS], noise=broad.terms[ARRIVALS].noise)
    alike = fit.with_term(REPEATS, term).with_term(ARRIVALS, first)
    scores = [cross_validation(each, [each]) for each in (alike, broad)]
    return fit if scores[0] < (1 + COMPACT_MAY_LOSE) * scores[1] else None


def invert_together(
    first: Picks, further: Sequence[Picks], kind: Kind, options: InvertOptions
) -> Joint:
    """The first survey is fitted alone, and then with the others."""
    _require_servable(options)
    problem = _set_up_for_all(first, further, options)
    alone = by_gauss_newton(problem)
    choice = select_model(problem, alone, remedy="invert that survey alone")
    fit = with_further_surveys(alone.fit, further, kind, options)
    fit = descend(fit, FINDING._replace(most_steps=options.iterations or FINDING.most_steps))
    compact = _compact(fit)
    fit = compact or fit
    outcome = replace(alone, fit=fit, appraised=fit, iterations=fit.steps)
    return Joint(problem, choice.with_smooth(outcome), further, compact is not None)
