"""From picks to their classes, a layered model and its errors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.order import sorted_rows
from torchtomo.data.picks import Picks
from torchtomo.drawing.phases import PhaseClass
from torchtomo.errors import collected_warnings, warn
from torchtomo.inversion.solver.stopping import Stop
from torchtomo.phases import em
from torchtomo.phases.relief import Relief, find_reliefs
from torchtomo.phases.relief_tomogram import relative_errors, relief_tomogram
from torchtomo.phases.search import Solution, best_layer_count, find_solutions, needed_layers
from torchtomo.phases.types import PhaseOptions, Phases, horizontal_offset
from torchtomo.strata.names import phase_names
from torchtomo.tomogram.types import Tomogram

# A parameter with a larger relative error is called unconstrained.
CONSTRAINED_WITHIN = 0.2
MOST_OUTLIERS = 0.25


@dataclass(frozen=True)
class _Model:
    """What is reported of N layers, flat or not."""

    history: Tensor  # (steps, 2 N + 1): the velocities, and then the thicknesses
    relative_errors: Tensor  # (2 N + 1,)
    is_unseen: Tensor  # (N + 1,): the layers that no class of picks needs
    time: Tensor  # (phases, rows), s
    exists: Tensor
    expectation: em.Expectation  # for the usable rows
    pick_error: float  # s
    stopped: Stop
    tomogram: Tomogram | None = None


def _flat_model(solution: Solution, picks: Picks) -> _Model:
    layers = solution.layers
    state = solution.history[-1]
    history = torch.cat([state.models for state in solution.history]).exp()
    history[:, : layers + 1] **= -1
    if not solution.sees_half_space:
        history[:, layers] = torch.nan
    is_unseen = torch.arange(layers + 1, device=history.device) >= needed_layers(solution)
    is_unseen[layers] = not solution.sees_half_space
    time, exists = em.model_times(state.models[0], horizontal_offset(picks))
    exists[layers] &= solution.sees_half_space
    return _Model(
        history=history,
        relative_errors=em.relative_errors(state, solution.data, solution.free),
        is_unseen=is_unseen,
        time=time,
        exists=exists,
        expectation=em.evaluate(state, solution.data),
        pick_error=float(state.scale * solution.data.error.median()),
        stopped=em.why_stopped(solution.history),
    )


def _relief_model(relief: Relief, picks: Picks) -> _Model:
    term = relief.term
    tomogram = relief_tomogram(relief, picks)
    history = relief.history
    is_unseen = history.new_zeros(term.curves.strata.layers, dtype=torch.bool)
    if not relief.sees_half_space:
        history[:, len(is_unseen) - 1] = torch.nan
        is_unseen[-1] = True

    def for_all_rows(values: Tensor) -> Tensor:
        empty = values.new_zeros(len(values), len(picks))
        return empty.index_copy(1, relief.frame.data.rows, values)

    return _Model(
        history=history,
        relative_errors=relative_errors(tomogram),
        is_unseen=is_unseen,
        time=for_all_rows(term.curves.time),
        exists=for_all_rows(term.curves.exists),
        expectation=term.expectation,
        pick_error=term.typical_std,
        stopped=relief.fit.stopped,
        tomogram=tomogram,
    )


def _layer_count(tried: Mapping[int, Solution | Relief], options: PhaseOptions) -> int:
    suggested = best_layer_count(tried)
    layers = len(options.thicknesses) or options.layers or suggested
    if suggested != layers:
        warn(f"the picks favour {suggested} layers over the {layers} asked for")
    return layers


def _unconstrained_layers(model: _Model) -> list[int]:
    is_loose = model.relative_errors > CONSTRAINED_WITHIN
    of_velocity, of_thickness = is_loose.tensor_split([len(model.is_unseen)])
    return (
        (of_velocity | functional.pad(of_thickness, (0, 1)) | model.is_unseen)
        .nonzero()[:, 0]
        .tolist()
    )


def _warn_of_limits(velocities: Tensor, unconstrained: list[int], outlier_share: float) -> None:
    for layer in range(len(velocities) - 1):
        if layer in unconstrained:
            warn(f"the picks do not constrain layer {layer}; its velocity or thickness is a guess")
        elif layer and velocities[layer] < velocities[:layer].max():
            warn(
                f"layer {layer} is slower than one above it, so it has no head wave; "
                "only reflections constrain it"
            )
    if outlier_share > MOST_OUTLIERS:
        warn(
            f"{outlier_share:.0%} of the picks fit no phase; "
            "the layers may be wrong in number or thickness, or not flat"
        )


def _annotated(
    picks: Picks, classes: list[PhaseClass], memberships: Tensor, model: _Model
) -> Picks:
    time = model.time
    earliest = time.masked_fill(~model.exists, torch.inf).argmin(0)
    membership, likeliest = memberships.nan_to_num(-1).max(-1)
    with_outliers = torch.cat([time, torch.full_like(time[:1], torch.nan)])
    predicted = torch.where(picks.usable, with_outliers.gather(0, likeliest[None])[0], torch.nan)

    rows = zip(likeliest.tolist(), picks.usable.tolist(), strict=True)
    named = [classes[index] if is_usable else ("", None) for index, is_usable in rows]
    headings = [
        f"membership_{phase}" + ("" if layer is None else f"_{layer}") for phase, layer in classes
    ]
    kept = {
        name: values
        for name, values in picks.columns.items()
        if name.lower() not in ("phase", "layer")
    }
    return replace(picks, columns=kept).with_columns(
        phase=[phase for phase, _ in named],
        layer=["" if layer is None else str(layer) for _, layer in named],
        membership=torch.where(picks.usable, membership, torch.nan),
        predicted_s=predicted,
        residual_s=picks.time - predicted,
        first_arrival=picks.usable & (likeliest == earliest),
        **dict(zip(headings, memberships.T, strict=True)),
    )


def classify_phases(picks: Picks, options: PhaseOptions | None = None) -> Phases:
    """Fit layers to picks of several arrivals a trace, and say which arrival each pick is.

    Parameters
    ----------
    picks : Picks
        From the surface, in any order. The columns `phase` and `layer` hold any sure labels.
    options : PhaseOptions, optional
        What is known of the layers.

    Returns
    -------
    Phases

    Examples
    --------
    >>> offset = np.arange(4.0, 100, 4)
    >>> time, exists = tt.layered_times([1 / 600, 1 / 2000], [8], offset)
    >>> receivers = np.stack([np.tile(offset, 3), np.zeros(72)], -1)
    >>> picks = tt.Picks(tt.Survey(0 * receivers, receivers), time.flatten())[exists.flatten()]
    >>> tt.classify_phases(picks, tt.PhaseOptions(layers=1))
    Phases(velocities 600, 2000 m/s; thicknesses 8 m; 71 picks)
    """
    options = options or PhaseOptions()
    order = sorted_rows(picks)
    as_given = order.argsort()
    picks = picks[order]
    with collected_warnings() as notices:
        tried: Mapping[int, Solution | Relief]
        if options.relief:
            tried = find_reliefs(picks, options)
        else:
            tried = find_solutions(picks[picks.usable], options)
        layers = _layer_count(tried, options)
        chosen = tried[layers]
        if isinstance(chosen, Relief):
            model = _relief_model(chosen, picks)
        else:
            model = _flat_model(chosen, picks)
        found = model.expectation
        velocities, thicknesses = model.history[-1].tensor_split([layers + 1])
        outlier_share = float(found.memberships[0, -1].mean())
        unconstrained = _unconstrained_layers(model)
        _warn_of_limits(velocities, unconstrained, outlier_share)

    classes: list[PhaseClass] = [*phase_names(layers), ("outlier", None)]
    memberships = velocities.new_full((len(picks), len(classes)), torch.nan)
    memberships[picks.usable] = found.memberships[0].T
    errors = model.history[-1] * model.relative_errors
    velocity_errors, thickness_errors = errors.tensor_split([layers + 1])
    summary = {
        "pick_error_s": model.pick_error,
        "outlier_share": outlier_share,
        "log_likelihood": float(found.log_likelihood),
        "iterations": len(model.history) - 1,
        "stopped": str(model.stopped),
        "unconstrained_layers": unconstrained,
        "suggested_layers": None if options.thicknesses else best_layer_count(tried),
        "information_criterion": {str(count): other.criterion for count, other in tried.items()},
        "settings": vars(options),
        "warnings": list(notices),
    }
    picks = _annotated(picks, classes, memberships, model)[as_given]
    tomogram = model.tomogram
    if tomogram is not None:
        picks = picks.with_columns(**tomogram.picks[as_given].columns)
        warned = {**tomogram.summary, "warnings": list(notices)}
        tomogram = replace(tomogram, picks=picks, summary=warned)
    return Phases(
        velocities=velocities,
        velocity_errors=velocity_errors,
        thicknesses=thicknesses,
        thickness_errors=thickness_errors,
        classes=classes,
        memberships=memberships[as_given],
        picks=picks,
        history=model.history,
        summary=summary,
        tomogram=tomogram,
    )
