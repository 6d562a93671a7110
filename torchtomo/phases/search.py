"""The best layered model for each number of layers, with no starting model."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.data.picks import Picks
from torchtomo.errors import InputError
from torchtomo.numerics.random import Draw, seeded
from torchtomo.phases import em
from torchtomo.phases.layered import phase_names
from torchtomo.phases.stripping import intercept_models, stripped_models
from torchtomo.phases.types import PhaseOptions, horizontal_offset

SUGGESTED_UP_TO = 6
RANDOM_STARTS = 12
# A phase must raise the log-likelihood by this much; the best of many tries gains some by chance.
EVIDENCE = 8.0


def _labels(picks: Picks, layers: int, options: PhaseOptions) -> Tensor:
    """The user's sure labels. Those in a table that this method wrote are its own opinion, and are not held."""
    columns = {name.lower(): name for name in picks.columns}
    labels = [em.FREE] * len(picks)
    if "phase" in columns and "membership" not in columns and not options.ignore_labels:
        index = {name: k for k, name in enumerate([*phase_names(layers), ("outlier", 0)])}
        depths = (
            picks.numbers(columns["layer"]).tolist()
            if "layer" in columns
            else [math.nan] * len(picks)
        )
        for row, (phase, layer) in enumerate(
            zip(picks.columns[columns["phase"]], depths, strict=True)
        ):
            if name := str(phase).strip().lower():
                if (key := (name, 0 if name in ("direct", "outlier") else layer)) not in index:
                    raise InputError(
                        f"pick {row} is labelled {phase!r} in layer {layer:g}, which {layers} layers do not have; give "
                        "direct, reflection, refraction or outlier and a layer from 0, or --ignore-labels"
                    )
                labels[row] = index[key]
    return torch.tensor(labels, device=picks.time.device)


def _arrivals(picks: Picks, options: PhaseOptions) -> em.Arrivals:
    offset, time = horizontal_offset(picks), picks.time.double()
    if "measured_s" in picks.columns:
        # An event's fitted times are one smooth curve; its measurements are independent.
        time = torch.where((measured := picks.numbers("measured_s")).isfinite(), measured, time)
    if not ((offset > 0) & (time > 0)).any():
        raise InputError("no pick has an offset and a time above zero; give positions or offset_m")
    error = picks.error if options.error is None else torch.full_like(time, options.error)
    label = torch.full_like(time, em.FREE).long()
    if error is None or not (stated := error.isfinite() & (error > 0)).any():
        return em.Arrivals(
            offset, time, torch.ones_like(time), label, 2e-5 * float(time.max()), options.outliers
        )
    error = torch.where(stated, error, error[stated].max()).double()
    return em.Arrivals(
        offset, time, error, label, 1.0, options.outliers, fixed_scale=options.error is not None
    )


def _search(starts: Tensor, data: em.Arrivals, free: Tensor, seed: int) -> list[em.State]:
    """Anneal the stripped starts, and shaken copies of the best, in one batch; gives the winner's whole path."""
    draw = Draw(seeded(seed, starts.device), starts.dtype)
    if free.all():
        starts = torch.cat([starts, intercept_models(data, starts.shape[1] // 2, draw)])
    shaken = starts[:1] + 0.15 * free * draw.normal(RANDOM_STARTS, starts.shape[1])
    unit = data.time.median() / data.shape.median()
    heat = torch.cat(
        [starts.new_full((len(starts),), 0.015), starts.new_full((RANDOM_STARTS,), 0.08)]
    )
    history = [
        em.State.starting(
            torch.cat([starts, shaken]), (heat * unit).clamp(min=data.least_scale), data
        )
    ]
    for iteration in range(18):
        history.append(em.iterate(history[-1], data, free, cooling=0.7))
        if iteration in (9, 17):
            leaders = (
                em.evaluate(history[-1], data).likelihood.topk(6 if iteration == 9 else 1).indices
            )
            history = [state[leaders] for state in history]
    return history[:-1] + em.converge(history[-1], data, free)


@dataclass(frozen=True)
class Solution:
    history: list[em.State]
    data: em.Arrivals
    free: Tensor

    @property
    def likelihood(self) -> float:
        return float(em.evaluate(self.history[-1], self.data).likelihood)

    @property
    def criterion(self) -> float:
        """Schwarz's information criterion; each free parameter brings a class, and so a rate, with it."""
        return 2 * int(self.free.sum()) * math.log(len(self.data.time)) - 2 * self.likelihood


def _solve(starts: Tensor, data: em.Arrivals, options: PhaseOptions) -> Solution:
    layers = starts.shape[1] // 2
    free = torch.arange(2 * layers + 1, device=starts.device) <= (
        layers if options.thicknesses else 2 * layers
    )
    found = Solution(_search(starts, data, free, options.seed), data, free)
    if options.velocities:
        # The paper's plain EM. Even from a near start it can lock a curve onto its neighbour's picks.
        spread = max(data.least_scale, float(0.03 * data.time.median() / data.shape.median()))
        start = em.State.starting(
            starts, starts.new_tensor(1.0 if data.fixed_scale else spread), data
        )
        plain = Solution(em.converge(start, data, free), data, free)
        found = plain if plain.likelihood > found.likelihood - 1 else found
    if (data.label == layers).any():
        return found
    blind = free.clone()
    blind[layers] = False
    without = Solution(
        found.history[:-1] + em.converge(em.without_phase(found.history[-1], layers), data, blind),
        data,
        blind,
    )
    return found if found.likelihood > without.likelihood + EVIDENCE else without


def find_solutions(picks: Picks, options: PhaseOptions) -> dict[int, Solution]:
    """For each number of layers worth trying."""
    wanted = len(options.thicknesses) or options.layers
    unknowns = (wanted or 1) * (1 if options.thicknesses else 2) + 1
    if len(picks) <= unknowns:
        raise InputError(
            f"{len(picks)} usable picks cannot fix {unknowns} unknowns; give more picks or fewer layers"
        )
    data = _arrivals(picks, options)
    known = data.time.new_tensor(options.thicknesses) if options.thicknesses else None
    most = len(options.thicknesses) or min(
        (wanted or SUGGESTED_UP_TO - 1) + 1, max((len(picks) - 2) // 2, 1)
    )
    if options.velocities and known is not None:
        speeds = [*options.velocities, 1.3 * options.velocities[-1]][: len(known) + 1]
        stages = {len(known): torch.cat([1 / known.new_tensor(speeds), known]).log()[None]}.items()
    else:
        stages = enumerate(stripped_models(data, most, known), 1)  # type: ignore[assignment]
    solutions: dict[int, Solution] = {}
    for layers, starts in stages:
        if known is not None:
            if layers < len(known):
                continue
            starts[:, layers + 1 :] = known.log()
        try:
            labelled = replace(data, label=_labels(picks, layers, options))
        except InputError:
            if layers >= (wanted or most):
                raise
            continue
        solutions[layers] = _solve(starts, labelled, options)
        if wanted is None and layers >= min(solutions, key=lambda n: solutions[n].criterion) + 2:
            break
    return solutions


def needed_layers(solution: Solution) -> int:
    """How many layers the picks would miss; a deeper one has at most borrowed picks from a curve that it touches."""
    state, layers = solution.history[-1], len(solution.free) // 2
    while layers > 1 and not solution.free[len(solution.free) // 2]:
        phases = [layers - 1, len(solution.free) // 2 + layers]
        state = em.without_phase(em.without_phase(state, phases[0]), phases[1])
        fewer = replace(solution, history=em.converge(state, solution.data, solution.free, 4))
        if (
            fewer.likelihood < solution.likelihood - EVIDENCE
            or (solution.data.label[:, None] == solution.data.label.new_tensor(phases)).any()
        ):
            break
        layers -= 1
    return layers
