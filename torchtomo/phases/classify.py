"""From picks to their classes, a layered model and its errors."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtomo.data.picks import Picks
from torchtomo.errors import collected_warnings, warn
from torchtomo.phases import em
from torchtomo.phases.layered import phase_names
from torchtomo.phases.search import find_solutions, needed_layers
from torchtomo.phases.types import PhaseOptions, Phases, horizontal_offset

# A parameter with a larger relative error is called unconstrained.
CONSTRAINED_WITHIN = 0.2


def _cautions(velocities: Tensor, relative: Tensor, needed: int, outliers: float) -> list[int]:
    """Warn of what limits the model, and give the layers that the data do not constrain."""
    layers = len(velocities) - 1
    doubt = torch.maximum(
        relative[: layers + 1], torch.nn.functional.pad(relative[layers + 1 :], (0, 1))
    )
    doubt[needed:layers] = 1
    loose = ((doubt > CONSTRAINED_WITHIN) | velocities.isnan()).nonzero()[:, 0].tolist()
    for layer in range(layers):
        if layer in loose:
            warn(f"the picks do not constrain layer {layer}; its velocity or thickness is a guess")
        elif layer and velocities[layer] < velocities[:layer].max():
            warn(
                f"layer {layer} is slower than one above it, so it has no head wave; only reflections constrain it"
            )
    if outliers > 0.25:
        warn(
            f"{outliers:.0%} of the picks fit no phase; the layers may be wrong in number or thickness, or not flat"
        )
    return loose


def _annotated(
    picks: Picks,
    classes: list[tuple[str, int | None]],
    memberships: Tensor,
    model: Tensor,
    blind: bool,
) -> Picks:
    time, exists = em.model_times(model, horizontal_offset(picks))
    exists[len(model) // 2] &= not blind
    membership, best = memberships.nan_to_num(-1).max(-1)
    predicted = torch.cat([time, torch.full_like(time[:1], torch.nan)]).gather(0, best[None])[0]
    predicted = torch.where(picks.usable, predicted, torch.nan)
    named = [
        classes[k] if usable else ("", None)
        for k, usable in zip(best.tolist(), picks.usable.tolist(), strict=True)
    ]
    kept = {
        name: values
        for name, values in picks.columns.items()
        if name.lower() not in ("phase", "layer")
    }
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
        solutions = find_solutions(picks[picks.usable], options)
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
        loose = _cautions(velocities, relative, needed_layers(solution), outliers)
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
    return Phases(
        velocities,
        errors[0],
        thicknesses,
        errors[1],
        classes,
        memberships,
        annotated,
        history,
        summary,
    )
