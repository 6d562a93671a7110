"""Random crosshole panels of many fabrics, with first arrivals from shortest paths on a graph."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from solvers import ellipse, graph_times

import torchtomo as tt

Random = np.random.Generator
Map = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of x and z

KINDS = (
    "isotropic",
    "level beds",
    "dipping beds",
    "foliation",
    "fold",
    "lens",
    "not elliptical",
    "misplaced holes",
    "unconformity",
)
# Beds merge into each other over this distance, m.
TRANSITION = 0.5
HOLE_ERROR = 0.25


@dataclass(frozen=True)
class Panel:
    """One model, the picks through it, and the options that suit it."""

    width: float
    depth: float
    velocity: Map
    ratio: Map
    dip: Map
    picks: tt.Picks
    options: dict[str, Any] = field(default_factory=dict)


def _beds(random: Random, depth: float, level: Map, *ranges: tuple[float, float]) -> list[Map]:
    """For each range, a map that takes one value from it in each of a few beds."""
    tops = -np.sort(random.uniform(0.15, 0.85, random.integers(1, 5))) * depth

    def stepped(values: np.ndarray) -> Map:
        def at(x: np.ndarray, z: np.ndarray) -> np.ndarray:
            below = (1 + np.tanh((tops - level(x, z)[..., None]) / TRANSITION)) / 2
            return values[0] + below @ np.diff(values)

        return at

    return [stepped(random.uniform(*limits, len(tops) + 1)) for limits in ranges]


def _body(random: Random, width: float, depth: float, radius: float) -> Map:
    """From one at its centre to zero far away."""
    centre_x, centre_z = random.uniform(0.3, 0.7, 2) * [width, -depth]
    return lambda x, z: np.exp(-((np.hypot(x - centre_x, z - centre_z) / radius) ** 3))


def _fabric(kind: str, random: Random, width: float, depth: float) -> tuple[Map, Map, Map]:
    """The velocity, the ratio and the dip."""
    slope = np.tan(np.radians(random.choice([-1, 1]) * random.uniform(10, 45)))
    slope *= kind in ("dipping beds", "lens", "unconformity")
    bend = random.choice([-1, 1]) * random.uniform(0.4, 0.8) / width * (kind == "fold")
    foliation = random.uniform(-90, 90)

    def tilt(z: np.ndarray) -> np.ndarray:
        """Level beds lie over an unconformity."""
        return slope * ((z < -depth / 2) | (kind != "unconformity"))

    def level(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return z - tilt(z) * (x - width / 2) - bend * (x - width / 2) ** 2

    def dip(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        along_beds = np.degrees(np.arctan(tilt(z) + 2 * bend * (x - width / 2)))
        return np.full_like(x, foliation) if kind == "foliation" else along_beds

    of_beds, by_bed = _beds(random, depth, level, (2200, 2900), (1.0, 1.25))
    anomaly = _body(random, width, depth, random.uniform(2, 4))
    contrast = random.choice([-1, 1]) * random.uniform(0.08, 0.18)
    lens = _body(random, width, depth, random.uniform(5, 8))
    strength = random.uniform(0.08, 0.25)
    ratios = {
        "isotropic": lambda x, z: np.ones_like(x),
        "foliation": lambda x, z: np.full_like(x, 1 + strength),
        "lens": lambda x, z: 1 + strength * lens(x, z),
    }
    return (
        lambda x, z: of_beds(x, z) * (1 + contrast * anomaly(x, z)),
        ratios.get(kind, by_bed),
        dip,
    )


def panel(kind: str, random: Random) -> Panel:
    """Two holes with a sensor every metre, and picks that are good to about 0.4 %."""
    width = float(random.integers(10, 19))
    depth = float(random.integers(24, 35))
    velocity, ratio, dip = _fabric(kind, random, width, depth)
    # Thomsen's ε - δ, as a share of ε.
    flattening = random.uniform(0.4, 0.9) * (kind == "not elliptical")

    def speed(x: np.ndarray, z: np.ndarray, angle: float) -> np.ndarray:
        mean = velocity(x, z)
        stretch = ratio(x, z)
        dent = flattening * np.log(stretch) * np.sin(2 * angle) ** 2 / 4
        return ellipse(mean * stretch**0.5, mean / stretch**0.5, dip(x, z), angle) * (1 - dent)

    z = -np.arange(1.0, depth)
    holes = [np.stack([np.full_like(z, x), z], -1) for x in (0.0, width)]
    time = graph_times(tt.Survey.all_pairs(*holes), speed).numpy()
    error = np.full_like(time, random.uniform(0.002, 0.006) * np.median(time))
    is_upright = kind in ("level beds", "not elliptical", "misplaced holes")
    options: dict[str, Any] = {"medium": "vti" if is_upright else "tti"}
    if kind == "misplaced holes":
        options["hole_error"] = HOLE_ERROR
        for hole in holes:
            shift, lean = random.normal(0, HOLE_ERROR, 2)
            hole[:, 0] += 0.8 * shift + lean * (1 + 2 * z / depth)
    picks = tt.Picks(tt.Survey.all_pairs(*holes), random.normal(time, error), error)
    return Panel(width, depth, velocity, ratio, dip, picks, options)
