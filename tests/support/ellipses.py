"""Times through elliptical ground, in closed form."""

import math

import torch


def exact_times(survey, ratio, dip, top=1000.0, gradient=0.0):
    """Stretching space along the slow direction makes the ground isotropic, with arcs for rays."""
    angle = math.radians(dip)
    fast = torch.tensor([math.cos(angle), 0, math.sin(angle)], dtype=torch.float64)
    slow = torch.tensor([-math.sin(angle), 0, math.cos(angle)], dtype=torch.float64)
    away = survey.receivers - survey.sources
    across = away @ slow
    distance2 = (away.square().sum(-1) - across**2) / ratio + across**2 * ratio
    if not gradient:
        return distance2.sqrt() / top
    slope = gradient * math.sqrt(fast[2] ** 2 * ratio + slow[2] ** 2 / ratio)
    speeds = [top - gradient * end[:, 2] for end in (survey.sources, survey.receivers)]
    return torch.acosh(1 + slope**2 * distance2 / (2 * speeds[0] * speeds[1])) / slope
