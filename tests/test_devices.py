"""Inputs are on the CPU and the default device is "meta", so a tensor that ignores them fails."""

import pytest
import torch
from algorithms import ALGORITHMS, assert_close_to_the_usual

from torchtomo.traveltime import backends


@pytest.mark.filterwarnings("ignore::torchtomo.DataWarning")
@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_tensor_follows_the_inputs(name, monkeypatch):
    # Without the fused kernels, the code that runs here is the code that a GPU runs.
    monkeypatch.setattr(backends, "HAS_NUMBA", name == "synthetics")
    with torch.device("meta"):
        result = ALGORITHMS[name]().detach()
    assert result.device.type == "cpu"
    monkeypatch.undo()
    # The usual run has the fused kernels, so this also holds the two solvers to one answer.
    assert_close_to_the_usual(result, name)
