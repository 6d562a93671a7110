"""The layers that were found, and the choice between models, in plain words."""

from collections.abc import Mapping
from typing import Any

from torchtomo.drawing.units import show_number
from torchtomo.errors import spelled
from torchtomo.tomogram.layers import Layers, sampled_nodes, typical_velocity

# Between these velocities, m/s, a layer is called rock. Wet soil is slower, and radar is faster.
ROCK = (2000.0, 10_000.0)
# The choice is clear if the runner-up has less than the first chance, and close from the second.
CLEAR, CLOSE = 0.025, 0.2


def _metres(value: float, error: float) -> str:
    """To the first digit of its error."""
    decimals = max(-int(f"{error:.0e}".split("e")[1]), 0) if error > 0 else 1
    return f"{value:,.{min(decimals, 3)}f}"


def _about_one(layers: Layers, number: int, *, is_under_water: bool) -> str:
    sampled = sampled_nodes(layers, number)
    depth = layers.depth[number, sampled]
    error = float(layers.top_std[number, sampled].median())
    velocity = typical_velocity(layers, number)
    ends = dict.fromkeys(_metres(float(end), error) for end in depth.aminmax())
    kind = "Rock" if ROCK[0] <= velocity < ROCK[1] else "Ground"
    text = f"{kind} of {show_number(velocity)} m/s lies"
    if is_under_water:
        return f"{text} under {' to '.join(ends)} m of water."
    return f"{text} {' to '.join(ends)} m down, ± {_metres(error, error)} m."


def about_the_layers(layers: Layers | None, summary: Mapping[str, Any]) -> str:
    """Each one's velocity and depth."""
    if layers is None:
        return ""
    found = summary["layers"]
    sentences = [
        _about_one(layers, number, is_under_water=found["water"] and number == 1)
        for number in range(1, len(layers.top))
    ]
    if not found["water"]:
        sentences.insert(0, f"The top layer has {show_number(typical_velocity(layers, 0))} m/s.")
    return " ".join(sentences)


def about_the_rises(layers: Layers | None, summary: Mapping[str, Any]) -> str:
    """Each interface that has moved by over two deviations, where it has moved most."""
    if layers is None or layers.rise is None or layers.rise_std is None:
        return ""
    sentences = []
    for repeat, rises in enumerate(layers.rise * layers.sampled[1:], 1):
        for interface, rise in enumerate(rises):
            node = int(rise.abs().argmax())
            most, std = float(rise[node]), float(layers.rise_std[repeat - 1, interface, node])
            if abs(most) > 2 * std:
                moved = "risen" if most > 0 else "fallen"
                sentences.append(
                    f"In repeat {repeat}, interface {interface} has {moved} by up to "
                    f"{_metres(abs(most), std)} ± {_metres(std, std)} m, at x = "
                    f"{float(layers.x[node]):.0f} m."
                )
    if sentences:
        chance = per_cent(1 - summary["timelapse"]["chance_of_rises"])
        sentences.append(f"The chance that only velocities have changed instead is {chance}.")
    return " ".join(sentences)


def about_the_rock(summary: Mapping[str, Any]) -> str:
    """Its depth with a range, and what was taken for rock."""
    if not (rock := summary.get("rock")):
        return ""
    velocity = f"{show_number(rock['velocity_m_s'])} m/s"
    other = "" if rock["chosen_by"] == "the user" else spelled(" (or give `rock_velocity`)")
    opening = f"If rock is ground faster than {velocity}{other}, it lies"
    if not rock["trusted_share"]:
        return f"{opening} below the depth that the data constrain."
    typical, least, greatest = (
        rock[f"typical_{name}_m"] for name in ("depth", "depth_least", "depth_greatest")
    )
    text = f"{opening} typically {show_number(typical, 2)} m down"
    if greatest is None:
        return f"{text}, and at least {show_number(least, 2)} m."
    return f"{text}, with a 95 % range of {show_number(least, 2)} to {show_number(greatest, 2)} m."


def _about_a_hidden_layer(summary: Mapping[str, Any]) -> str:
    if "boreholes" in summary or not (hidden := summary.get("layers", {}).get("hidden_layer")):
        return ""
    velocity, thickness, deepening = (f"{float(f'{each:.2g}'):,g}" for each in hidden.values())
    text = (
        f"A layer of {velocity} m/s and up to {thickness} m could hide above the deepest "
        f"interface without changing a first arrival, and would put it {deepening} m deeper."
    )
    if any(each.get("kind") == "hidden layer" for each in summary["models"].get("candidates", [])):
        text += " The ranges allow for that."
    return text


def about_the_unseen(summary: Mapping[str, Any]) -> str:
    """What could lie under a refraction survey and give no first arrival."""
    sentences = [_about_a_hidden_layer(summary)]
    if "rock" in summary and not {"known_velocities", "boreholes"} & set(summary):
        sentences.append("Only a borehole would show a slow layer under a faster one.")
    return " ".join(filter(None, sentences))


def per_cent(share: float) -> str:
    """Never all or none."""
    return {"0%": "under 1%", "100%": "over 99%"}.get(f"{share:.0%}", f"{share:.0%}")


def _about_the_weights(models: Mapping[str, Any]) -> str:
    fewer = ", which is fewer than a smaller survey gets" * models["are_fewer"]
    return (
        f"The result weighs {len(models['candidates'])} models{fewer}. They give "
        f"{per_cent(models['chosen_chance'])} of the weight to {models['chosen']}, and "
        f"{per_cent(models['runner_up_chance'])} to {models['runner_up']}."
    )


def about_the_choice(summary: Mapping[str, Any]) -> str:
    """Which model the picks favour, and how clearly."""
    models = summary.get("models", {})
    if reason := models.get("untried"):
        return (
            f"Layers were not tried, since {reason}; over a sharp interface, this smooth model "
            "would be less sure and less deep than it says."
        )
    if "chosen" not in models:
        return ""
    chosen = models["chosen"]
    other = models["runner_up"]
    chance = models["runner_up_chance"]
    if models["was_asked_for"]:
        return f"The picks favour {other}, but {chosen} was asked for; the deviations cover both."
    if "chosen_chance" in models:
        return _about_the_weights(models)
    # A result of format 2 reports its one best model.
    if chance >= CLOSE:
        return f"The picks only just favour {chosen} over {other}, so the deviations cover both."
    return f"The picks {'clearly ' * (chance < CLEAR)}favour {chosen} over {other}."
