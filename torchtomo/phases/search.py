"""The best layered model for each number of layers, with no starting model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchtomo.data.picks import Picks
from torchtomo.errors import InputError
from torchtomo.numerics.random import Draw, seeded
from torchtomo.phases import em
from torchtomo.phases.stripping import stripped_models
from torchtomo.phases.types import PhaseOptions, horizontal_offset
from torchtomo.strata.intercept_times import under_a_line
from torchtomo.strata.names import phase_names

# The search for the number of layers goes a little past the best, in case that is a local one.
SUGGESTED_UP_TO = 6
PATIENCE = 2
# A phase must raise the log-likelihood by this much. The best of many tries gains some by chance.
EVIDENCE = 8.0
# Picks with no errors are never taken as better than this share of the latest time.
LEAST_ERROR = 2e-5

# Restarts about the best start, against local minima. The deviation is of its logarithms.
SHAKEN_STARTS, SHAKING = 12, 0.15
# The errors start at these shares of the times: for a scanned model, a shaken one and the user's.
SCANNED_HEAT, SHAKEN_HEAT, GIVEN_HEAT = 0.015, 0.08, 0.03
COOLING = 0.7
# Successive halving: the iterations of each heat, and the models that go on from it.
HEATS = ((10, 6), (8, 1))
HALF_SPACE_RATIO = 1.3
TRIAL_ITERATIONS = 4


def sure_labels(picks: Picks, layers: int, options: PhaseOptions) -> Tensor:
    """The user's sure labels. Those in a table that this method wrote are only its opinion."""
    heading = {name.lower(): name for name in picks.columns}
    labels = torch.full((len(picks),), em.FREE, device=picks.time.device)
    if "phase" not in heading or "membership" in heading or options.ignore_labels:
        return labels
    classes = [*phase_names(layers), ("outlier", 0)]
    given_layers = [math.nan] * len(picks)
    if "layer" in heading:
        given_layers = picks.numbers(heading["layer"]).tolist()
    for row, (phase, layer) in enumerate(
        zip(picks.columns[heading["phase"]], given_layers, strict=True)
    ):
        name = str(phase).strip().lower()
        if not name:
            continue
        key = (name, 0 if name in ("direct", "outlier") else layer)
        if key not in classes:
            raise InputError(
                f"the pick at {float(picks.time[row]):g} s is labelled {phase!r} "
                f"in layer {layer:g}, which {layers} layers do not have; "
                "give direct, reflection, refraction or outlier and a layer from 0, "
                "or `ignore_labels=True`"
            )
        labels[row] = classes.index(key)
    return labels


def against_offset(picks: Picks, options: PhaseOptions) -> em.OffsetPicks:
    offset = horizontal_offset(picks)
    time = picks.time.double()
    if "measured_s" in picks.columns:
        # An event's fitted times are one smooth curve, but its measurements are independent.
        measured = picks.numbers("measured_s")
        time = torch.where(measured.isfinite(), measured, time)
    if not ((offset > 0) & (time > 0)).any():
        raise InputError("no pick has an offset and a time above zero; give positions or offset_m")
    unlabelled = torch.full_like(time, em.FREE).long()
    least_error = LEAST_ERROR * float(time.max())
    data = em.OffsetPicks(
        offset, time, torch.ones_like(time), unlabelled, least_error, options.outliers
    )

    error = picks.error if options.error is None else torch.full_like(time, options.error)
    if error is None or not (is_stated := error.isfinite() & (error > 0)).any():
        return data
    error = torch.where(is_stated, error, error[is_stated].max()).double()
    return replace(data, error=error, least_scale=1.0, has_fixed_scale=options.error is not None)


def _from_intercept_times(data: em.OffsetPicks, layers: int) -> Tensor:
    """A model from the earliest pick at each offset, as a batch of one if it is a possible one."""
    offset = data.offsets
    time = offset.scatter_reduce(0, data.column, data.time, "amin", include_self=False)
    is_timed = (offset > 0) & (time > 0)
    depth, slowness = under_a_line(offset[is_timed], time[is_timed], layers)
    model = torch.cat([slowness, depth.diff(prepend=depth.new_zeros(1))]).log().to(time)[None]
    return model[model.isfinite().all(-1)]


def _annealed(starts: Tensor, data: em.OffsetPicks, free: Tensor, seed: int) -> list[em.State]:
    """Anneal the starts, and shaken copies of the best, in one batch; return the winner's path."""
    draw = Draw(seeded(seed, starts.device), starts.dtype)
    if free.all():
        starts = torch.cat([starts, _from_intercept_times(data, starts.shape[1] // 2)])
    shaken = starts[:1] + SHAKING * free * draw.normal(SHAKEN_STARTS, starts.shape[1])
    heat = starts.new_tensor([SCANNED_HEAT] * len(starts) + [SHAKEN_HEAT] * SHAKEN_STARTS)
    history = [em.State.starting(torch.cat([starts, shaken]), data.scale_for(heat), data)]
    for iterations, survivors in HEATS:
        for _ in range(iterations):
            history.append(em.iterate(history[-1], data, free, cooling=COOLING))
        leaders = em.evaluate(history[-1], data).log_likelihood.topk(survivors).indices
        history = [state[leaders] for state in history]
    return history[:-1] + em.converge(history[-1], data, free)


@dataclass(frozen=True)
class Solution:
    """One model's path to its end."""

    history: list[em.State]
    data: em.OffsetPicks
    free: Tensor  # which of the model's parameters were fitted

    @property
    def layers(self) -> int:
        return len(self.free) // 2

    @property
    def sees_half_space(self) -> bool:
        """Whether a head wave from the half-space was found."""
        return bool(self.free[self.layers])

    @property
    def log_likelihood(self) -> float:
        return float(em.evaluate(self.history[-1], self.data).log_likelihood)

    @property
    def criterion(self) -> float:
        """Schwarz's. Each free parameter brings a class with it, and so a rate."""
        return 2 * int(self.free.sum()) * math.log(len(self.data.time)) - 2 * self.log_likelihood


def _solve(starts: Tensor, data: em.OffsetPicks, options: PhaseOptions) -> Solution:
    layers = starts.shape[1] // 2
    free = torch.ones_like(starts[0], dtype=torch.bool)
    free[layers + 1 :] = not options.thicknesses
    found = Solution(_annealed(starts, data, free, options.seed), data, free)
    if options.velocities:
        # The paper's plain EM. Even from a near start it can lock a curve onto its neighbour's
        # picks.
        scale = data.scale_for(0.0 if data.has_fixed_scale else GIVEN_HEAT)
        plain = Solution(
            em.converge(em.State.starting(starts, scale, data), data, free), data, free
        )
        if plain.log_likelihood > found.log_likelihood - 1:
            found = plain

    half_space = layers  # the index of its slowness, and of its head wave
    if (data.label == half_space).any():
        return found
    blind = free.clone()
    blind[half_space] = False
    ending = em.converge(em.without_phases(found.history[-1], half_space), data, blind)
    without = Solution(found.history[:-1] + ending, data, blind)
    return found if found.log_likelihood > without.log_likelihood + EVIDENCE else without


def _starts(data: em.OffsetPicks, options: PhaseOptions, most_layers: int) -> Iterator[Tensor]:
    """A batch of models for each number of layers that is to be tried."""
    if not options.thicknesses:
        yield from stripped_models(data, most_layers, None)
        return
    thicknesses = data.time.new_tensor(options.thicknesses)
    layers = len(thicknesses)
    if options.velocities:
        velocities = [*options.velocities, HALF_SPACE_RATIO * options.velocities[-1]][: layers + 1]
        yield torch.cat([1 / thicknesses.new_tensor(velocities), thicknesses]).log()[None]
        return
    *_, starts = stripped_models(data, layers, thicknesses)
    starts[:, layers + 1 :] = thicknesses.log()
    yield starts


class Scored(Protocol):
    """Any fit with an information criterion."""

    @property
    def criterion(self) -> float: ...


def best_layer_count(solutions: Mapping[int, Scored]) -> int:
    """By the information criterion."""
    return min(solutions, key=lambda layers: solutions[layers].criterion)


def flat_solutions(picks: Picks, options: PhaseOptions) -> Iterator[Solution]:
    """With ever more layers."""
    wanted = len(options.thicknesses) or options.layers
    unknowns = (wanted or 1) * (1 if options.thicknesses else 2) + 1
    if len(picks) <= unknowns:
        raise InputError(
            f"{len(picks)} usable picks cannot fix {unknowns} unknowns; "
            "give more picks or fewer layers"
        )
    data = against_offset(picks, options)
    # One layer more than is wanted shows whether the picks would favour it.
    most = min(wanted + 1 if wanted else SUGGESTED_UP_TO, max((len(picks) - 2) // 2, 1))
    for starts in _starts(data, options, most):
        layers = starts.shape[1] // 2
        try:
            labelled = replace(data, label=sure_labels(picks, layers, options))
        except InputError:
            if layers >= (wanted or most):
                raise
            continue
        yield _solve(starts, labelled, options)


def find_solutions(picks: Picks, options: PhaseOptions) -> dict[int, Solution]:
    """For each number of layers that is worth trying."""
    is_open = not (options.thicknesses or options.layers)
    solutions = {}
    for solution in flat_solutions(picks, options):
        solutions[solution.layers] = solution
        if is_open and solution.layers >= best_layer_count(solutions) + PATIENCE:
            break
    return solutions


def needed_layers(solution: Solution) -> int:
    """How many layers the picks would miss. A deeper one has only borrowed from another curve."""
    state = solution.history[-1]
    layers = solution.layers
    while layers > 1 and not solution.sees_half_space:
        head_wave_and_reflection = (layers - 1, solution.layers + layers)
        if any((solution.data.label == phase).any() for phase in head_wave_and_reflection):
            break
        state = em.without_phases(state, *head_wave_and_reflection)
        history = em.converge(state, solution.data, solution.free, TRIAL_ITERATIONS)
        if replace(solution, history=history).log_likelihood < solution.log_likelihood - EVIDENCE:
            break
        layers -= 1
    return layers
