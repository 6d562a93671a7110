"""Mackens' equation 1, and the maps of quality and of residual that come from it."""

from dataclasses import replace

import pytest
import torch
from panel import PICKS, SURVEY, invert
from surveys import (
    seeded,
)

import torchtomo as tt
from torchtomo.inversion.methods.back_projection import BackProjector
from torchtomo.numerics.sparse import SparseMatrix


def test_equal_weights_reduce_equation_1_to_plain_sirt():
    lengths = torch.rand(7, 5, generator=seeded(0)) * (torch.rand(7, 5, generator=seeded(1)) < 0.7)
    residual, quality = torch.randn(7, generator=seeded(2)), torch.rand(7, generator=seeded(3))
    projector = BackProjector.of(
        SparseMatrix.summing(torch.arange(7)[:, None], torch.arange(5), lengths, (7, 5))
    )
    for n in range(5):
        crossing = [k for k in range(7) if lengths[k, n] > 0]
        each = [residual[k] * lengths[k, n] / lengths[k].square().sum() for k in crossing]
        weighted = (
            sum(quality[k] * e for k, e in zip(crossing, each, strict=True))
            / quality[crossing].sum()
        )
        assert torch.isclose(
            projector.correction(residual, torch.full((7,), 0.3))[n], sum(each) / len(each)
        )
        assert torch.isclose(projector.correction(residual, quality)[n], weighted)


def test_the_quality_map_is_low_where_the_poor_rays_pass():
    poor = (SURVEY.sources[:, 2] > -8) & (SURVEY.receivers[:, 2] > -8)
    model = invert(replace(PICKS, quality=torch.where(poor, 0.2, 1.0)), iterations=3).to_xarray()
    assert model["quality"].sel(x=7, z=[-2, -18], method="nearest").values == pytest.approx(
        [0.2, 1], abs=0.01
    )


def test_the_residual_map_is_positive_where_the_model_is_too_fast():
    with pytest.warns(tt.DataWarning, match="stalled"):
        tomogram = invert(
            bounds=(1900, 2500),
            robust=False,
            error_scale=1.0,
            source_delays=False,
            receiver_statics=False,
        )
    assert 1899 < tomogram.velocity.min() < tomogram.velocity.max() < 2501
    assert tomogram.to_xarray()["residual"].sel(x=7, z=-2, method="nearest") > 0
    assert tomogram.summary["fit"]["stalled"]
