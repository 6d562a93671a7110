"""Lines over a dipping refractor, whose first arrivals are known in closed form."""

import torch
from surveys import noisy_picks, points, spaced

import torchtomo as tt

SOIL, ROCK = 500.0, 2500.0
CORNER = torch.tensor([423600.0, 565200, 0], dtype=torch.float64)
SLOPES = torch.tensor([0.03, 0.05], dtype=torch.float64)


def rock_depth(places):
    return 3 + (places[:, :2] - CORNER[:2]) @ SLOPES


def planar_times(survey):
    """The direct wave or the head wave, for sensors at z = 0."""
    cosine = (1 + SLOPES @ SLOPES).rsqrt()
    first, second = (cosine * rock_depth(end) for end in (survey.sources, survey.receivers))
    along = (survey.offset**2 - (first - second) ** 2).sqrt()
    head = along / ROCK + (first + second) * (SOIL**-2 - ROCK**-2) ** 0.5
    return head.minimum(survey.offset / SOIL)


def line(start, heading, seed=0):
    start, heading = CORNER.new_tensor([[*start, 0], [*heading, 0]])
    ends = (spaced(-1, 47, 5), spaced(0, 46, 16))
    survey = tt.Survey.all_pairs(*(CORNER + start + each[:, None] * heading for each in ends))
    return noisy_picks(survey, planar_times(survey), 2e-4, seed)


def patch():
    def square(count, first, last):
        x, y = torch.cartesian_prod(*[spaced(first, last, count)] * 2).T
        return CORNER + points(x, y, 0)

    survey = tt.Survey.all_pairs(square(3, 2, 46), square(7, 0, 48))
    return noisy_picks(survey, planar_times(survey), 2e-4)
