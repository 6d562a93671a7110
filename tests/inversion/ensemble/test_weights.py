"""The evidence and the weights, against a linear problem whose evidence has a closed form."""

import math
from dataclasses import replace

import pytest
import torch
from surveys import crosshole, gradient_times, noisy_picks

import torchtomo as tt
from torchtomo.inversion.ensemble.ensemble import Ensemble
from torchtomo.inversion.ensemble.families import MOST_PICKS, family_count
from torchtomo.inversion.ensemble.member import Kind, Member
from torchtomo.inversion.ensemble.traits import SOIL_RISE, drawn_traits
from torchtomo.inversion.invert import solve
from torchtomo.inversion.problem import set_up
from torchtomo.inversion.solver.stopping import Stop

HOLES = crosshole(8)
ERROR = 1e-4
PICKS = noisy_picks(HOLES, gradient_times(HOLES, 2000, 3), ERROR)
GRID = tt.Grid.spanning(x=(0, 14), z=(-24, 0), spacing=2)
START = torch.tensor([5e-4, 0.0], dtype=torch.float64)


def member(deviation, error_scale):
    """Slowness is linear in two parameters, and so are the times along straight rays."""
    z = GRID.nodes()[0]
    options = tt.InvertOptions(
        grid=GRID,
        parameterisation=tt.Parameterisation(lambda p: p[0] + p[1] * z, START, deviation),
        rays="straight",
        robust=False,
        error_scale=error_scale,
        source_delays=False,
        receiver_statics=False,
    )
    return Member(Kind.SMOOTH, solve(set_up(PICKS, options)))


def exact_log_evidence(deviation, error_scale):
    middle = (HOLES.sources[:, 2] + HOLES.receivers[:, 2]) / 2
    design = HOLES.offset[:, None] * torch.stack([torch.ones_like(middle), middle], -1)
    covariance = design * design.new_tensor(deviation) ** 2 @ design.T
    covariance += (error_scale * ERROR) ** 2 * torch.eye(len(HOLES))
    normal = torch.distributions.MultivariateNormal(design @ START, covariance)
    return float(normal.log_prob(PICKS.time))


def test_members_are_weighed_by_their_prior_and_their_tempered_evidence():
    guesses = [([5e-5, 2e-6], 1.0), ([5e-3, 2e-6], 1.0), ([5e-4, 5e-5], 1.5)]
    members = [member(*guess) for guess in guesses]
    exact = torch.tensor([exact_log_evidence(*guess) for guess in guesses])
    constant = len(HOLES) * math.log(2 * math.pi) / 2
    assert exact.diff().abs().min() > 2
    found = [each.log_evidence - constant for each in members]
    assert found == pytest.approx(exact.tolist(), abs=0.5)

    members[1] = replace(members[1], prior_odds=3.0)
    # There are 64 picks, so the temperature is four.
    expected = (exact / 4 + torch.tensor([1, 3, 1]).log()).softmax(0)
    assert Ensemble.weighed(members).weights.tolist() == pytest.approx(expected.tolist(), abs=0.02)


def test_each_loose_number_is_drawn_from_every_part_of_its_range():
    traits = drawn_traits(4, 1, torch.device("cpu"))
    low, high = SOIL_RISE
    parts = [4 * math.log(each.rise[0] / low) / math.log(high / low) for each in traits]
    assert sorted(map(int, parts)) == [0, 1, 2, 3]
    assert sum(each.chance for each in traits) == pytest.approx(1)


def test_a_large_survey_gets_fewer_families_but_never_none():
    assert [family_count(1, times * MOST_PICKS) for times in (1, 2, 100)] == [4, 2, 1]


def test_a_member_that_ran_out_of_steps_does_not_condemn_an_ensemble_in_which_one_finished():
    finished = member([5e-5, 2e-6], 1.0)
    fit = replace(finished.fit, stopped=Stop.STEP_LIMIT)
    unfinished = Member(Kind.SMOOTH, replace(finished.outcome, fit=fit), prior_odds=9.0)
    assert Ensemble.weighed([unfinished, finished]).stopped is Stop.CONVERGED
    assert Ensemble.weighed([unfinished, finished], [unfinished]).stopped is Stop.STEP_LIMIT
