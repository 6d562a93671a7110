"""What earlier versions wrote must still open. The files in `stored` are never regenerated."""

from pathlib import Path

import pytest
import torch

import torchtomo as tt

STORED = Path(__file__).parent / "stored"


def test_a_version_1_result_opens_whole_and_predicts_what_it_did():
    image = tt.read_image(STORED / "result_v1")
    tomogram, picks = image.tomogram, image.tomogram.picks
    assert (len(picks), tomogram.summary["format_version"]) == (25, 1)
    assert torch.allclose(tomogram.predict(picks.survey), picks.numbers("predicted_s"), rtol=2e-3)
    assert float(tomogram.velocity.median()) == pytest.approx(1800, rel=0.05)
    assert torch.allclose(1 / image.volume.slowness(), tomogram.velocity, rtol=0.02)
    assert tt.read_picks(STORED / "result_v1" / "picks.csv").time[3] == 0.01
