"""EM over the phases of all shots, with interfaces that vary along the line."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.data.picks import Picks
from torchtomo.errors import InputError, muted_warnings
from torchtomo.inversion.grounds.frames import Frame, why_no_layers
from torchtomo.inversion.grounds.layered import GRADIENTS, LAYERS, SLOWNESS, layer_blocks
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.gauss_newton import Stage, descend
from torchtomo.inversion.solver.parts import Key, Parts
from torchtomo.inversion.survey.gridding import choose_grid
from torchtomo.inversion.survey.observations import Observations, observe
from torchtomo.inversion.survey.site import Site
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.neighbours import distinct
from torchtomo.numerics.random import Draw, seeded
from torchtomo.phases import em
from torchtomo.phases.memberships import Memberships
from torchtomo.phases.search import (
    HALF_SPACE_RATIO,
    Solution,
    against_offset,
    best_layer_count,
    flat_solutions,
    sure_labels,
)
from torchtomo.phases.types import PhaseOptions
from torchtomo.strata.intercept_times import FlatLayers
from torchtomo.strata.tracing import Spread

MEMBERSHIPS = Key[Memberships]("memberships")

MOST_FLAT_PICKS = 400
# Offsets within this share of each other count as one, in the search for first arrivals.
SAME_OFFSET = 0.08
# Each start gets a trial, and only the best of them is finished.
TRIAL = Stage("classifying", most_steps=12, tolerance=0.01, steps_in_a_row=2)
FINISH = TRIAL._replace(most_steps=8)
# While the classes are in doubt, free velocities would bend one phase onto another's picks. So they
# are held stiff at first. These are the most that a layer's log velocity varies along the line, and
# the deviation of its rise with depth.
STIFF, SUPPLE = (0.015, 0.3), (0.05, 0.75)
# Reflections measure how velocity rises across each layer, so one usual share serves for all.
USUAL_RISE = 0.05
SPLIT_CONTRAST = 0.05
THINNEST = 0.02  # of all the layers
# Reflectors lie deep, so their nodes can be fewer than those of shallow refractors.
NODES_A_SPACING, MOST_NODES = 3, 240
DEPTH_MARGIN = 1.5
BOUNDS_FACTOR = 3
# Two picks fit any slope, so it takes three to measure the half-space.
FEWEST_HEAD_WAVES = 3
PATIENCE = 1


@dataclass(frozen=True)
class Relief:
    """One number of interfaces, fitted."""

    frame: Frame
    bounds: tuple[float, float]
    steps: list[Fit]  # from the start to the end

    @property
    def fit(self) -> Fit:
        return self.steps[-1]

    @property
    def term(self) -> Memberships:
        return self.fit.terms[MEMBERSHIPS]

    def after(self, stage: Stage) -> "Relief":
        """After the steps of one more stage."""
        steps = list(self.steps)
        last = descend(replace(self.fit, after_step=steps.append), stage)
        steps[-1] = replace(last, after_step=None)
        return replace(self, steps=steps)

    def with_priors(self, most_variation: float, rise_std: float) -> "Relief":
        """The same model, ready for more steps under these priors on its velocities."""
        fit = self.fit
        slowness = fit.blocks[SLOWNESS]
        variation = slowness.variation.clamp(max=most_variation)
        slowness = replace(slowness, variation=variation, most_variation=most_variation)
        fit = fit.with_block(SLOWNESS, slowness)
        fit = fit.with_block(GRADIENTS, replace(fit.blocks[GRADIENTS], std=rise_std))
        return replace(self, steps=[*self.steps[:-1], fit])

    @property
    def sees_half_space(self) -> bool:
        """Whether a head wave along it is among the classes."""
        head_wave = self.term.curves.strata.layers - 1
        return bool(self.term.expectation.memberships[0, head_wave].sum() >= FEWEST_HEAD_WAVES)

    @property
    def history(self) -> Tensor:
        """(steps, 2 N + 1): the median velocities and then thicknesses along the line."""
        each = (fit.terms[MEMBERSHIPS].curves.strata for fit in self.steps)
        rows = [torch.cat([1 / strata.slowness, strata.thickness.abs()]) for strata in each]
        return torch.stack(rows).median(-1).values.double()

    @property
    def criterion(self) -> float:
        """Schwarz's, with the degrees of freedom that the picks fix and a rate for each class."""
        term = self.term
        unknowns = self.fit.determined + term.state.rates.numel()
        return unknowns * math.log(len(term.data.time)) - 2 * float(term.expectation.log_likelihood)


def _earliest(picks: Picks) -> Observations:
    """The quickest pick of each shot at about each offset. Most of those are first arrivals."""
    survey = picks.survey
    side = (survey.receivers - survey.sources)[:, :2].sign()
    band = (survey.offset.clamp(min=TINY).log() / SAME_OFFSET).floor()
    group = distinct(torch.cat([survey.sources, side, band[:, None]], -1))[1]
    slowness = (picks.time / survey.offset).masked_fill(~picks.usable, torch.inf)
    least = slowness.scatter_reduce(0, group, slowness, "amin", include_self=False)[group]
    return observe(picks.with_columns(first_arrival=slowness == least))


def _frame(site: Site, data: Observations, depth: float, options: InvertOptions) -> Frame:
    floor = float(site.sensors[:, -1].min()) - DEPTH_MARGIN * depth
    grid = choose_grid(site, options, data.time.device, floor)
    if reason := why_no_layers(site, grid) if grid.line else "the survey is not along one line":
        raise InputError(f"no relief can be fitted, since {reason}; leave out `relief`")
    spread = Spread.on(grid, data.survey)
    return Frame(site, grid, data, spread, None, options, NODES_A_SPACING, MOST_NODES)


def _flat_layers(flat: Solution) -> FlatLayers:
    slowness, thickness = flat.history[-1].models[0].exp().float().tensor_split([flat.layers + 1])
    if not flat.sees_half_space:
        slowness[-1] = slowness[-2] / HALF_SPACE_RATIO
    return FlatLayers(thickness.clamp(min=THINNEST * thickness.sum()).cumsum(0), slowness)


def _split(relief: Relief) -> FlatLayers:
    """Its layers made flat, with the thickest cut in two."""
    strata = relief.term.curves.strata
    thickness = strata.thickness.median(-1).values
    thickness = thickness.clamp(min=THINNEST * thickness.sum())
    slowness = strata.slowness.median(-1).values
    slowness[:-1] = (slowness[:-1] + strata.slowness_at_base.median(-1).values) / 2
    cut = int(thickness.argmax())
    parts = torch.ones_like(slowness, dtype=torch.long)
    parts[cut] = 2
    slowness = slowness.repeat_interleave(parts)
    slowness[cut] *= 1 + SPLIT_CONTRAST
    slowness[cut + 1] *= 1 - SPLIT_CONTRAST
    return FlatLayers((thickness / parts[:-1]).repeat_interleave(parts[:-1]).cumsum(0), slowness)


def _starting(start: FlatLayers, flat: Solution, frame: Frame, data: em.OffsetPicks) -> Relief:
    slowest, fastest = (1 / start.slowness).aminmax()
    bounds = (float(slowest) / BOUNDS_FACTOR, float(fastest) * BOUNDS_FACTOR)
    ending = flat.history[-1]
    term = Memberships(
        residual=frame.data.time,
        data=data,
        state=em.State.starting(ending.models, ending.scale, data),
        keys=LAYERS,
        x=frame.x,
        spread=frame.spread,
    )
    rise = torch.full_like(start.slowness, USUAL_RISE)
    blocks = Parts(layer_blocks(frame, start, bounds, rise))
    fit = Fit(blocks, Parts({MEMBERSHIPS: term}), frame.options.seed, is_small=True)
    return Relief(frame, bounds, [fit.evaluated().recorded()]).with_priors(*STIFF)


@torch.no_grad()
def find_reliefs(picks: Picks, options: PhaseOptions) -> dict[int, Relief]:
    """For each number of interfaces that is worth trying."""
    usable = picks[picks.usable]
    chance = Draw(seeded(options.seed, usable.time.device)).uniform(0, 1, len(usable))
    few = usable[chance.argsort()[:MOST_FLAT_PICKS].sort().values]
    number = torch.arange(len(usable), dtype=torch.float64, device=chance.device)
    numbered = replace(against_offset(usable, options), offset=number)
    inversion = InvertOptions(seed=options.seed)
    # The checks of a survey's times assume first arrivals, so their doubts do not apply.
    with muted_warnings():
        first = _earliest(picks)
        site = Site(picks.survey, first, inversion)
        observations = observe(picks, picks.usable)
    site.fault = ""

    wanted = len(options.thicknesses) or options.layers
    found: dict[int, Relief] = {}
    for flat in flat_solutions(few, options):
        count = flat.layers
        starts = [_flat_layers(flat)]
        if count - 1 in found:
            starts.append(_split(found[count - 1]))
        labelled = replace(numbered, label=sure_labels(usable, count, options))
        trials = []
        for start in starts:
            frame = _frame(site, observations, float(start.depth[-1]), inversion)
            trials.append(_starting(start, flat, frame, labelled).after(TRIAL))
        best = min(trials, key=lambda trial: trial.criterion)
        found[count] = best.with_priors(*SUPPLE).after(FINISH)
        if count == wanted or (not wanted and count >= best_layer_count(found) + PATIENCE):
            break
    return found
