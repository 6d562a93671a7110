"""Learning from a survey's own reciprocals, and knowing when nothing was learned."""

import pytest
import torch
from surveys import gathers_for, gradient_times, points, seeded, spaced

import torchtomo as tt

STATIONS = points(spaced(0, 34, 18), 0)
LINE = tt.Survey.all_pairs(STATIONS, STATIONS)
TIME = gradient_times(LINE, 700, 60)


def records(noise):
    return gathers_for(LINE, TIME, shots=18, period=8e-3, interval=4e-4, samples=200, noise=noise)


def weights(picker):
    return torch.cat([each.flatten() for each in picker.network.parameters()])


@pytest.mark.slow
def test_weights_that_gain_nothing_are_not_kept():
    with pytest.warns(tt.DataWarning, match="old ones are kept"):
        found = tt.adapt(records(0.01), steps=2)
    assert (found.is_kept, found.left_out) == (False, 6)
    assert found.hits_before > 0.95
    assert torch.equal(weights(found.picker), weights(tt.Picker.load()))


@pytest.mark.slow
def test_a_noisy_survey_teaches_the_picker():
    gathers = records(0.4)
    found = tt.adapt(gathers, steps=60)
    assert found.is_kept
    before, after = (
        tt.pick(gathers, picker=each).usable_time - TIME for each in (None, found.picker)
    )
    hits = [((miss - miss.nanmedian()).abs() < 1e-3).float().mean() for miss in (before, after)]
    assert hits[1] > hits[0]


def test_a_survey_with_nothing_to_judge_by_is_refused():
    with pytest.raises(tt.InputError, match="reciprocal pairs or repeated"):
        tt.adapt(records(0.01)[:2])


@pytest.mark.slow
def test_fine_tuning_warns_when_it_does_worse():
    gathers = records(0.05)[:3]
    time = TIME[:54].clone()
    is_taught = torch.arange(54) // 18 != 1
    time[is_taught] += 0.02 * torch.rand(36, generator=seeded(0))
    with pytest.warns(tt.DataWarning, match="keep to the old ones"):
        tuned = tt.fine_tune(gathers, tt.Picks(LINE[:54], time), steps=20)
    assert tuned.hits_after < tuned.hits_before
