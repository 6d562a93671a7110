"""From picks to their classes, a layered model and its errors."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtomo.data.picks import Picks
from torchtomo.drawing.phases import PhaseClass
from torchtomo.errors import collected_warnings, warn
from torchtomo.phases import em
from torchtomo.phases.search import Solution, best_layer_count, find_solutions, needed_layers
from torchtomo.phases.types import PhaseOptions, Phases, horizontal_offset
from torchtomo.strata.names import phase_names

# A parameter with a larger relative error is called unconstrained.
CONSTRAINED_WITHIN = 0.2
MOST_OUTLIERS = 0.25


def _unconstrained_layers(solution: Solution, relative_errors: Tensor) -> list[int]:
    layers = solution.layers
    of_velocity, of_thickness = (relative_errors > CONSTRAINED_WITHIN).tensor_split([layers + 1])
    is_loose = of_velocity | torch.nn.functional.pad(of_thickness, (0, 1))
    is_loose[needed_layers(solution) : layers] = True
    is_loose[layers] |= not solution.sees_half_space
    return is_loose.nonzero()[:, 0].tolist()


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


def _history(solution: Solution) -> Tensor:
    """The velocities and then the thicknesses, at each iteration."""
    history = torch.cat([state.models for state in solution.history]).exp()
    history[:, : solution.layers + 1] **= -1
    if not solution.sees_half_space:
        history[:, solution.layers] = torch.nan
    return history


def _annotated(
    picks: Picks, classes: list[PhaseClass], memberships: Tensor, solution: Solution
) -> Picks:
    time, exists = em.model_times(solution.history[-1].models[0], horizontal_offset(picks))
    exists[solution.layers] &= solution.sees_half_space
    earliest = time.masked_fill(~exists, torch.inf).argmin(0)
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
    """Fit flat layers to picks of several arrivals a trace, and say which arrival each pick is.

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
    with collected_warnings() as notices:
        solutions = find_solutions(picks[picks.usable], options)
        suggested = best_layer_count(solutions)
        layers = len(options.thicknesses) or options.layers or suggested
        if suggested != layers:
            warn(f"the picks favour {suggested} layers over the {layers} asked for")
        solution = solutions[layers]
        state = solution.history[-1]
        found = em.evaluate(state, solution.data)
        relative_errors = em.relative_errors(state, solution.data, solution.free)
        history = _history(solution)
        velocities, thicknesses = history[-1].tensor_split([layers + 1])
        outlier_share = float(found.memberships[0, -1].mean())
        unconstrained = _unconstrained_layers(solution, relative_errors)
        _warn_of_limits(velocities, unconstrained, outlier_share)

    classes: list[PhaseClass] = [*phase_names(layers), ("outlier", None)]
    memberships = history.new_full((len(picks), len(classes)), torch.nan)
    memberships[picks.usable] = found.memberships[0].T
    velocity_errors, thickness_errors = (history[-1] * relative_errors).tensor_split([layers + 1])
    summary = {
        "pick_error_s": float(state.scale * solution.data.error.median()),
        "outlier_share": outlier_share,
        "log_likelihood": float(found.log_likelihood),
        "iterations": len(history) - 1,
        "unconstrained_layers": unconstrained,
        "suggested_layers": None if options.thicknesses else suggested,
        "information_criterion": {
            str(count): other.criterion for count, other in solutions.items()
        },
        "settings": vars(options),
        "warnings": list(notices),
    }
    return Phases(
        velocities=velocities,
        velocity_errors=velocity_errors,
        thicknesses=thicknesses,
        thickness_errors=thickness_errors,
        classes=classes,
        memberships=memberships,
        picks=_annotated(picks, classes, memberships, solution),
        history=history,
        summary=summary,
    )
