"""The arrivals of flat layers, from the textbook's formulas."""

import math

import torch
from surveys import spaced

VELOCITIES, THICKNESSES = [1500.0, 2000, 3500, 6000], [500.0, 1000, 1752, 2248]
OFFSETS = spaced(100, 10000, 20)


def shot_reflection(velocities, thicknesses, offset):
    """By bisection on the take-off angle, with Snell's law."""
    low, high = 0.0, 1 / max(velocities)
    for _ in range(70):
        p = (low + high) / 2
        legs = [
            2 * h / math.sqrt(1 - (p * v) ** 2)
            for v, h in zip(velocities, thicknesses, strict=True)
        ]
        reach = sum(leg * p * v for leg, v in zip(legs, velocities, strict=True))
        low, high = (p, high) if reach < offset else (low, p)
    return sum(leg / v for leg, v in zip(legs, velocities, strict=True))


def arrivals(velocities=VELOCITIES, thicknesses=THICKNESSES, offsets=OFFSETS):
    """Rows of offset, time, phase and layer, from the textbook formulas."""
    rows = []
    for x in offsets.tolist():
        rows.append((x, x / velocities[0], "direct", 0))
        rows += [
            (x, shot_reflection(velocities[: k + 1], thicknesses[: k + 1], x), "reflection", k)
            for k in range(len(thicknesses))
        ]
        for k, v in enumerate(velocities[1:], 1):
            if v > max(velocities[:k]):
                angles = [math.asin(above / v) for above in velocities[:k]]
                if x >= sum(2 * h * math.tan(a) for h, a in zip(thicknesses, angles, strict=False)):
                    delay = sum(
                        2 * h * math.cos(a) / u
                        for h, a, u in zip(thicknesses, angles, velocities, strict=False)
                    )
                    rows.append((x, x / v + delay, "refraction", k))
    return rows


def flat_times(velocities, thicknesses, offset):
    """The earliest of the textbook's direct and head waves."""
    times = []
    for layer, along in enumerate(velocities):
        above = zip(velocities[:layer], thicknesses, strict=False)
        times.append(offset / along + sum(2 * h * (v**-2 - along**-2) ** 0.5 for v, h in above))
    return torch.stack(times)
