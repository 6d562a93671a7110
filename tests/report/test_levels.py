"""Each pair of holes gets the log of its level rays."""

import numpy as np
import pytest
import torch
from surveys import points, spaced

import torchtomo as tt
from torchtomo.drawing.levels import draw_levels
from torchtomo.report.levels import level_logs


def test_each_pair_of_tubes_has_its_own_log_with_marks_below_its_median():
    z = spaced(-1, -4, 31)
    tubes = [points(x, y, z) for x, y in ((0, 0), (1, 0), (0.5, 0.8))]
    survey = tt.Survey(torch.cat([tubes[0], tubes[0]]), torch.cat(tubes[1:]))
    velocity = torch.full((62,), 4000.0)
    velocity[41] = 2500
    time = survey.offset / velocity
    time[3] = torch.nan
    logs = level_logs(tt.Picks(survey, time, columns={"snr": velocity / 100}))
    slow, sound = sorted(logs, key=lambda log: np.nanmin(log.velocity))
    assert slow.title == "(0, 0) to (0.5, 0.8) m"
    assert slow.z[slow.velocity.argmin()] == slow.z[slow.strength.argmin()] == pytest.approx(-2)
    assert sound.z[np.isnan(sound.velocity)] == pytest.approx([-1.3])
    marks = draw_levels([slow]).axes[0].lines[1:3]
    assert [mark.get_xdata()[0] for mark in marks] == pytest.approx([3600, 3200])
