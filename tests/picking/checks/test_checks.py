"""Later waves, the air wave, and reciprocal pairs."""

import pytest
import torch
from solvers import marched_times
from surveys import crosshole, gathers_for, gradient_times, points, seeded, spaced

import torchtomo as tt
from torchtomo.picking.checks.air_wave import on_the_air_wave
from torchtomo.picking.checks.later_waves import latest_times
from torchtomo.picking.checks.reciprocity import reciprocity


def test_no_true_first_arrival_is_too_late_and_a_slide_onto_a_later_wave_is():
    def velocity(x, z):
        body = ((x - 40) ** 2 + (z + 7) ** 2) < 16
        return 500 + (1800 - 1300 * body) * (z < -4 - 2 * (x > 25)) - 20 * z

    line = tt.Survey.all_pairs(points(spaced(-1, 63, 9), 0), points(spaced(0, 62, 32), 0))
    time = marched_times(line, velocity, spacing=0.25, below=15)
    time += 3e-3 * torch.randn(9, generator=seeded(0)).repeat_interleave(32)
    time += 1e-3 * torch.randn(32, generator=seeded(1)).repeat(9)
    excess = time - latest_times(line, time)
    assert excess.isfinite().float().mean() > 0.4
    assert excess.nan_to_num().max() < 2e-4

    time[24:32] += 2e-3 * torch.arange(1, 9)
    assert (time - latest_times(line, time))[26:32].min() > 4e-3
    assert latest_times(crosshole(), gradient_times(crosshole())).isnan().all()


def test_no_bound_is_set_between_two_close_tubes():
    down = spaced(-1, -20, 20)
    tubes = tt.Survey.all_pairs(points(0, down), points(0.8, down))
    assert latest_times(tubes, tubes.offset / 4000).isnan().all()


def test_a_reflection_is_called_a_later_wave_unless_a_window_selects_it():
    line = tt.Survey.all_pairs(points(spaced(-16, -4, 4), 0), points(spaced(0, 46, 24), 0))
    time = line.offset.hypot(torch.tensor(40.0)) / 1500
    gathers = gathers_for(line, time, shots=4, samples=1200)
    assert tt.pick(gathers).reasons()["later wave"] > 20
    assert tt.pick(gathers, tt.PickOptions(velocity_range=(100, 1500))).usable.all()


def test_sound_is_set_aside_only_over_soil_that_is_slower():
    offset = spaced(3, 10, 8).repeat(4)
    is_air = torch.arange(32) % 3 == 0
    mixed = offset / torch.where(is_air, 343, 220)
    found = on_the_air_wave(offset, mixed[:, None], mixed, 0.012)
    assert torch.equal(found[:, 0], is_air)
    assert not on_the_air_wave(offset, offset[:, None] / 335, offset / 335, 0.012).any()


@pytest.mark.parametrize(("scatter", "factor"), [(0.5, 1), (2.5, 2.5)])
def test_reciprocal_pairs_raise_the_errors_but_trigger_delays_do_not(scatter, factor):
    stations = points(spaced(0, 58, 30), 0)
    line = tt.Survey.all_pairs(stations, stations)
    time = line.offset / 800 + 1e-4 * scatter * torch.randn(900, generator=seeded(0))
    trigger = 4e-4 * torch.randn(30, generator=seeded(1)).repeat_interleave(30)
    found = reciprocity(line, time + trigger, torch.full_like(time, 1e-4))
    assert found.factor == pytest.approx(factor, rel=0.12)
    assert (found.trigger - (trigger - trigger.mean())).std() < 0.4e-4 * scatter
