"""The measures of single waves, and the waves that must be left out."""

import math
from dataclasses import replace

import pytest
from absorbing import PITCH, along_straight_rays, as_gathers
from surveys import crosshole

import torchtomo as tt
from torchtomo.absorption.waves import measured_waves

HOLES = crosshole()
PICKS = tt.Picks(HOLES, HOLES.offset / 2200)
RESPONSE = along_straight_rays(HOLES, 12, lambda *_: (2200, 1 / 25))


def measured(gathers):
    return measured_waves(gathers, PICKS.to(gathers[0].traces.device), 1 / PITCH)


def test_both_measures_fall_by_the_loss_along_the_ray(device):
    waves = measured([each.to(device) for each in as_gathers(HOLES, RESPONSE, uneven=0)])
    rows = waves.rows.cpu()
    loss = math.pi * waves.centre * PICKS.time[rows] / 25
    level, tilt = waves.values.cpu()
    for values in (level + HOLES.offset[rows].log(), tilt):
        assert (values + loss).std() < 0.1 * loss.std()
    assert waves.frequency[0] < PITCH / 2 and waves.frequency[-1] > 1.5 * PITCH


def test_the_errors_are_those_that_the_noise_makes():
    first, second = (
        measured(as_gathers(HOLES, RESPONSE, noise=0.04, uneven=0, seed=seed)) for seed in (1, 2)
    )
    deviations = (first.values - second.values) / first.errors.hypot(second.errors)
    assert ((deviations.std(-1) > 0.6) & (deviations.std(-1) < 1.2)).all()


def test_clipped_waves_and_those_with_a_later_one_are_left_out():
    gathers = as_gathers(HOLES, RESPONSE)
    first = gathers[0].traces
    first[2] = first[2].clamp(-0.5 * first[2].abs().max(), 0.5 * first[2].abs().max())
    first[5] += 0.8 * first[5].roll(24)
    gathers[1] = replace(gathers[1], traces=gathers[1].traces[:, :115])
    flags = measured(gathers).flags
    assert {row: flag for row, flag in enumerate(flags[:12]) if flag} == {
        2: "clipped",
        5: "later wave",
    }
    assert (flags[12], flags[23]) == ("", "cut short")
    assert not any(flags[24:])


def test_coarse_whole_numbers_are_not_taken_for_clipping():
    gathers = [
        replace(each, traces=(20 * each.traces).round())
        for each in as_gathers(HOLES, RESPONSE, noise=0.03)
    ]
    assert "clipped" not in measured(gathers).flags


def test_records_that_are_all_clipped_are_refused():
    gathers = [
        replace(each, traces=each.traces.clamp(-0.05, 0.05)) for each in as_gathers(HOLES, RESPONSE)
    ]
    with pytest.raises(tt.InputError, match="144 clipped"):
        measured(gathers)
