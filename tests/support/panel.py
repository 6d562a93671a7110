"""One crosshole panel through a known gradient, and its inversion."""

from surveys import (
    crosshole,
    gradient_times,
    noisy_picks,
)

import torchtomo as tt

SURVEY = crosshole()
PICKS = noisy_picks(SURVEY, gradient_times(SURVEY), 3e-5)
METHODS = ["gauss-newton", "sirt"]


def invert(picks=PICKS, **options):
    return tt.invert(picks, tt.InvertOptions(**{"cell_size": 1.0} | options))
