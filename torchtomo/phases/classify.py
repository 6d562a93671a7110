"""From unlabelled picks to classes and a layered model, with no starting model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtomo.core.draw import Draw, seeded
from torchtomo.core.picks import Picks
from torchtomo.errors import InputError, collected_warnings, warn
from torchtomo.phases import em
from torchtomo.phases.layered import phase_names
from torchtomo.phases.stripping import intercept_models, stripped_models

MOST_LAYERS = 12
SUGGESTED_UP_TO = 6
RANDOM_STARTS = 12
# A phase must raise the log-likelihood by this much; the best of many tries gains some by chance.
EVIDENCE = 8.0
# A parameter with a larger relative error is called unconstrained.
CONSTRAINED_WITHIN = 0.2


@dataclass(frozen=True, kw_only=True)
class PhaseOptions:
    """Give `thicknesses`, or `layers` to solve for them, or neither to let the data choose their number."""

    thicknesses: Sequence[float] = ()  # m, top down
    layers: int | None = None
    velocities: Sequence[float] = ()  # m/s: start from these, with no search and no annealing
    error: float | None = None  # s, of every pick
    outliers: bool = True
    ignore_labels: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        positive = {
            "thickness": self.thicknesses,
            "velocity": self.velocities,
            "error": [self.error] * (self.error is not None),
        }
        for name, values in positive.items():
            if wrong := [value for value in values if value is not None and not 0 < value < math.inf]:
                raise InputError(f"a {name} of {wrong[0]:g} is impossible; give values above zero")
        count = len(self.thicknesses) or self.layers
        if self.thicknesses and self.layers not in (None, count):
            raise InputError(f"--layers {self.layers} contradicts the {count} thicknesses; give one or the other")
        if count is not None and not 1 <= count <= MOST_LAYERS:
            raise InputError(f"{count} layers were asked for; give 1 to {MOST_LAYERS}")
        if self.velocities and not (self.thicknesses and len(self.velocities) - len(self.thicknesses) in (0, 1)):
            raise InputError(
                "--velocities needs --thicknesses, with one value for each and perhaps one for the half-space"
            )


@dataclass(frozen=True)
class Phases:
    """N layers over a half-space, and the class of every pick.

    velocities, velocity_errors : (N + 1,), m/s; NaN for a half-space that no head wave constrains.
    thicknesses, thickness_errors : (N,), m; the errors are zero where they were given.
    memberships : (picks, classes), in the order of `classes`; NaN for a row with no usable time.
    picks : with the columns `phase`, `layer`, `membership`, `predicted_s`, `residual_s` and `first_arrival`.
    history : (iterations + 1, 2 N + 1): the winning start's velocities and then thicknesses, at each iteration.
    """

    velocities: Tensor
    velocity_errors: Tensor
    thicknesses: Tensor
    thickness_errors: Tensor
    classes: list[tuple[str, int | None]]
    memberships: Tensor
    picks: Picks
    history: Tensor
    summary: Mapping[str, Any]

    def __repr__(self) -> str:
        speeds, sizes = (", ".join(f"{v:.4g}" for v in values) for values in (self.velocities, self.thicknesses))
        return f"Phases(velocities {speeds} m/s; thicknesses {sizes} m; {len(self.picks)} picks)"

    def velocity_at(self, depth: Tensor) -> Tensor:
        """m/s at depths below the surface; it can be `InvertOptions.start`."""
        velocities = self.velocities.nan_to_num(float(self.velocities[-2])).to(depth)
        return velocities[torch.bucketize(depth.contiguous(), self.thicknesses.cumsum(0).to(depth), right=True)]


def horizontal_offset(picks: Picks) -> Tensor:
    return (picks.survey.receivers - picks.survey.sources)[:, :2].norm(dim=-1)


def _labels(picks: Picks, layers: int, options: PhaseOptions) -> Tensor:
    """The user's sure labels. Those in a table that this method wrote are its own opinion, and are not held."""
    columns = {name.lower(): name for name in picks.columns}
    labels = [em.FREE] * len(picks)
    if "phase" in columns and "membership" not in columns and not options.ignore_labels:
        index = {name: k for k, name in enumerate([*phase_names(layers), ("outlier", 0)])}
        depths = picks.numbers(columns["layer"]).tolist() if "layer" in columns else [math.nan] * len(picks)
        for row, (phase, layer) in enumerate(zip(picks.columns[columns["phase"]], depths, strict=True)):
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
        return em.Arrivals(offset, time, torch.ones_like(time), label, 2e-5 * float(time.max()), options.outliers)
    error = torch.where(stated, error, error[stated].max()).double()
    return em.Arrivals(offset, time, error, label, 1.0, options.outliers, fixed_scale=options.error is not None)


def _search(starts: Tensor, data: em.Arrivals, free: Tensor, seed: int) -> list[em.State]:
    """Anneal the stripped starts, and shaken copies of the best, in one batch; gives the winner's whole path."""
    draw = Draw(seeded(seed, starts.device), starts.dtype)
    if free.all():
        starts = torch.cat([starts, intercept_models(data, starts.shape[1] // 2, draw)])
    shaken = starts[:1] + 0.15 * free * draw.normal(RANDOM_STARTS, starts.shape[1])
    unit = data.time.median() / data.shape.median()
    heat = torch.cat([starts.new_full((len(starts),), 0.015), starts.new_full((RANDOM_STARTS,), 0.08)])
    history = [em.State.starting(torch.cat([starts, shaken]), (heat * unit).clamp(min=data.least_scale), data)]
    for iteration in range(18):
        history.append(em.iterate(history[-1], data, free, cooling=0.7))
        if iteration in (9, 17):
            leaders = em.evaluate(history[-1], data).likelihood.topk(6 if iteration == 9 else 1).indices
            history = [state[leaders] for state in history]
    return history[:-1] + em.converge(history[-1], data, free)


@dataclass(frozen=True)
class _Solution:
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


def _solve(starts: Tensor, data: em.Arrivals, options: PhaseOptions) -> _Solution:
    layers = starts.shape[1] // 2
    free = torch.arange(2 * layers + 1, device=starts.device) <= (layers if options.thicknesses else 2 * layers)
    if options.velocities:
        scale = (
            1.0 if data.fixed_scale else max(data.least_scale, float(0.03 * data.time.median() / data.shape.median()))
        )
        found = _Solution(
            em.converge(em.State.starting(starts, starts.new_tensor(scale), data), data, free), data, free
        )
    else:
        found = _Solution(_search(starts, data, free, options.seed), data, free)
    if (data.label == layers).any():
        return found
    blind = free.clone()
    blind[layers] = False
    without = _Solution(
        found.history[:-1] + em.converge(em.without_phase(found.history[-1], layers), data, blind), data, blind
    )
    return found if found.likelihood > without.likelihood + EVIDENCE else without


def _solutions(picks: Picks, options: PhaseOptions) -> dict[int, _Solution]:
    """For each number of layers worth trying."""
    wanted = len(options.thicknesses) or options.layers
    unknowns = (wanted or 1) * (1 if options.thicknesses else 2) + 1
    if len(picks) <= unknowns:
        raise InputError(f"{len(picks)} usable picks cannot fix {unknowns} unknowns; give more picks or fewer layers")
    data = _arrivals(picks, options)
    known = data.time.new_tensor(options.thicknesses) if options.thicknesses else None
    most = len(options.thicknesses) or min((wanted or SUGGESTED_UP_TO - 1) + 1, max((len(picks) - 2) // 2, 1))
    if options.velocities and known is not None:
        speeds = [*options.velocities, 1.3 * options.velocities[-1]][: len(known) + 1]
        stages = {len(known): torch.cat([1 / known.new_tensor(speeds), known]).log()[None]}.items()
    else:
        stages = enumerate(stripped_models(data, most, known), 1)  # type: ignore[assignment]
    solutions: dict[int, _Solution] = {}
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


def _needed_layers(solution: _Solution) -> int:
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


def _cautions(velocities: Tensor, relative: Tensor, needed: int, outliers: float) -> list[int]:
    """Warn of what limits the model, and give the layers that the data do not constrain."""
    layers = len(velocities) - 1
    doubt = torch.maximum(relative[: layers + 1], torch.nn.functional.pad(relative[layers + 1 :], (0, 1)))
    doubt[needed:layers] = 1
    loose = ((doubt > CONSTRAINED_WITHIN) | velocities.isnan()).nonzero()[:, 0].tolist()
    for layer in range(layers):
        if layer in loose:
            warn(f"the picks do not constrain layer {layer}; its velocity or thickness is a guess")
        elif layer and velocities[layer] < velocities[:layer].max():
            warn(f"layer {layer} is slower than one above it, so it has no head wave; only reflections constrain it")
    if outliers > 0.25:
        warn(f"{outliers:.0%} of the picks fit no phase; the layers may be wrong in number or thickness, or not flat")
    return loose


def _annotated(
    picks: Picks, classes: list[tuple[str, int | None]], memberships: Tensor, model: Tensor, blind: bool
) -> Picks:
    time, exists = em.model_times(model, horizontal_offset(picks))
    exists[len(model) // 2] &= not blind
    membership, best = memberships.nan_to_num(-1).max(-1)
    predicted = torch.cat([time, torch.full_like(time[:1], torch.nan)]).gather(0, best[None])[0]
    predicted = torch.where(picks.usable, predicted, torch.nan)
    named = [
        classes[k] if usable else ("", None) for k, usable in zip(best.tolist(), picks.usable.tolist(), strict=True)
    ]
    kept = {name: values for name, values in picks.columns.items() if name.lower() not in ("phase", "layer")}
    each = {
        f"membership_{name}{'' if k is None else f'_{k}'}": z
        for (name, k), z in zip(classes, memberships.T, strict=True)
    }
    return replace(picks, columns=kept).with_columns(
        phase=[name for name, _ in named],
        layer=["" if layer is None else str(layer) for _, layer in named],
        membership=torch.where(picks.usable, membership, torch.nan),
        predicted_s=predicted,
        residual_s=picks.time - predicted,
        first_arrival=picks.usable & (best == time.masked_fill(~exists, torch.inf).argmin(0)),
        **each,
    )


def classify_phases(picks: Picks, options: PhaseOptions | None = None) -> Phases:
    """Fit flat layers to picks of several arrivals a trace, and say which arrival each pick is."""
    options = options or PhaseOptions()
    with collected_warnings() as notices:
        solutions = _solutions(picks[picks.usable], options)
        suggested = min(solutions, key=lambda n: solutions[n].criterion)
        layers = len(options.thicknesses) or options.layers or suggested
        if suggested != layers:
            warn(f"the picks favour {suggested} layers over the {layers} asked for")
        solution = solutions[layers]
        state, data, blind = solution.history[-1], solution.data, not solution.free[layers]
        found, relative = em.evaluate(state, data), em.deviations(state, data, solution.free)
        history = torch.cat([past.models for past in solution.history]).exp()
        history[:, : layers + 1] **= -1
        history[:, layers] *= torch.nan if blind else 1
        velocities, thicknesses = history[-1].tensor_split([layers + 1])
        outliers = float(found.memberships[0, -1].mean())
        loose = _cautions(velocities, relative, _needed_layers(solution), outliers)
    memberships = state.models.new_full((len(picks), 2 * layers + 2), torch.nan)
    memberships[picks.usable] = found.memberships[0].T
    classes: list[tuple[str, int | None]] = [*phase_names(layers), ("outlier", None)]
    summary = {
        "pick_error_s": float(state.scale * data.shape.median()),
        "outlier_share": outliers,
        "log_likelihood": float(found.likelihood),
        "iterations": len(history) - 1,
        "unconstrained_layers": loose,
        "suggested_layers": None if options.thicknesses else suggested,
        "information_criterion": {str(n): other.criterion for n, other in solutions.items()},
        "settings": vars(options),
        "warnings": list(notices),
    }
    errors = (history[-1] * relative).tensor_split([layers + 1])
    annotated = _annotated(picks, classes, memberships, state.models[0], blind)
    return Phases(velocities, errors[0], thicknesses, errors[1], classes, memberships, annotated, history, summary)
