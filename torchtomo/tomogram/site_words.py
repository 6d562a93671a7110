"""A site's lines and its boreholes, in plain words."""

from collections.abc import Mapping
from typing import Any

from torchtomo.drawing.units import show_number


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _place(point: list[float]) -> str:
    x, y = point
    return f"x = {x:.0f}" + (f", y = {y:.0f} m" if y else " m")


def about_the_site(summary: Mapping[str, Any], lines: int) -> str:
    """How well its lines agreed before they were brought to one ground."""
    if "site" not in summary:
        return ""
    crossings = summary["site"]["crossings"]
    if not crossings:
        return f"The site has {lines} lines, and none crosses another to check it."
    worst = max(crossings, key=lambda each: abs(each["mismatch_m"]))
    first, second = worst["lines"]
    return (
        f"The site has {lines} lines and {_count(len(crossings), 'crossing')}. Fitted alone, lines "
        f"{first} and {second} differ most there, by {abs(worst['mismatch_m']):.2f} m in the depth "
        "to rock."
    )


def about_the_boreholes(summary: Mapping[str, Any]) -> str:
    """How well each is foretold without it, and where one more would tell most."""
    holes = summary.get("boreholes", [])
    sentences = []
    if checked := [each for each in holes if "rock_miss_m" in each]:
        worst = max(checked, key=lambda each: abs(each["rock_miss_m"]))
        sentences.append(
            f"The model is tied to {_count(len(holes), 'borehole')}. When each is left out, the "
            f"greatest miss of the rock is {abs(worst['rock_miss_m']):.2f} m, at {worst['name']}."
        )
    elif any("rock_agrees" in each or "water_agrees" in each for each in holes):
        sentences.append(f"The model is tied to {_count(len(holes), 'borehole')}.")
    members = summary.get("models", {}).get("candidates", [])
    if sum(each["weight"] for each in members if each.get("kind") == "slow layer") > 1 / 2:
        sentences.append("They call for a slow layer under a faster one, which no pick shows.")
    if (holes or "site" in summary) and (best := summary.get("rock", {}).get("next_hole")):
        sentences.append(
            f"One more hole would narrow the range most at {_place(best['position_m'])}, by about "
            f"{show_number(100 * best['narrows_by'], 2)} %."
        )
    return " ".join(sentences)
