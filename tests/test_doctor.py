"""The checks of an installation."""

import pytest
import torch

from torchtomo import doctor

GPU = torch.device("cuda:0")


@pytest.mark.slow
def test_the_doctor_passes_this_machine_and_names_no_path(cli):
    text = cli("doctor", "--device", "cpu").out
    rows = [line for line in text.splitlines() if line.startswith("cpu ")]
    assert [row.split()[1].rstrip(",") for row in rows] == [
        "picker",
        "solver",
        "solver",
        "inversion",
    ]
    assert all(row.endswith("ok") for row in rows)
    assert f"torch {torch.__version__}" in text
    assert "/" not in text


def test_the_doctor_reports_a_device_that_is_wrong_or_fails():
    def work(device):
        if device.index == 1:
            raise RuntimeError("an illegal memory access")
        return torch.ones(3) * (1 if device.type == "cpu" else 1.02)

    check = doctor.Check("solver", work, torch.ones(3), 1.0, from_truth=0.1, from_cpu=0.01)
    right, wrong, failed = doctor._results(check, [doctor.CPU, GPU, torch.device("cuda:1")])
    assert [each.is_fault for each in (right, wrong, failed)] == [False, True, True]
    assert wrong.text.split()[-2:] == ["2.000%", "WRONG"]
    assert "illegal memory access" in failed.text
