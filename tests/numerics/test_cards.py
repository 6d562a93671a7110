"""The choice of a card, imitated: it may be too old, busy or shared."""

import pytest
import torch
from surveys import crosshole, gradient_times

import torchtomo as tt
from torchtomo.cli import _explained
from torchtomo.inversion import invert as inversion
from torchtomo.numerics import cards

SURVEY = crosshole(9)
TIME = gradient_times(SURVEY)
GPU = torch.device("cuda:0")


@pytest.fixture
def machine(monkeypatch):
    def with_cards(count=1, capability=(8, 6), builds=("sm_75", "sm_80", "compute_90"), error=None):
        def ones(*_, device):
            if error:
                raise error
            return torch.zeros(1)

        answers = {
            "is_available": True,
            "device_count": count,
            "get_device_name": "test card",
            "get_device_capability": capability,
            "get_arch_list": list(builds),
        }
        for name, answer in answers.items():
            monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
        monkeypatch.setattr(torch, "ones", ones)

    return with_cards


@pytest.mark.parametrize("capability", [(7, 5), (8, 6), (12, 0)])
def test_auto_takes_a_card_that_torch_has_machine_code_or_ptx_for(machine, capability):
    machine(capability=capability)
    assert cards.device_called("auto") == GPU


@pytest.mark.parametrize(
    ("card", "cause"),
    [
        ({"capability": (6, 1)}, r"no kernels for the test card \(sm_61\)"),
        ({"capability": (7, 0)}, "sm_70"),
        ({"capability": (12, 0), "builds": ["sm_80", "sm_90"]}, "sm_120"),
        ({"error": RuntimeError("CUDA error: busy or unavailable\nmore")}, "busy or unavailable"),
    ],
)
def test_auto_leaves_a_card_that_torch_cannot_drive_and_cuda_refuses_it(machine, card, cause):
    machine(**card)
    with pytest.warns(tt.DataWarning, match=f"{cause}.*so the CPU is used"):
        assert cards.device_called("auto").type == "cpu"
    with pytest.raises(tt.InputError, match=cause):
        cards.device_called("cuda")


def test_each_rank_gets_a_card_of_its_own_or_is_refused(machine, monkeypatch):
    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    machine(count=2)
    assert cards.device_called("auto") == cards.device_called("cuda") == torch.device("cuda:1")
    with pytest.raises(tt.InputError, match="one card to all 2 ranks"):
        cards.device_called("cuda:0")
    machine(count=1)
    for rank in "01":
        monkeypatch.setenv("LOCAL_RANK", rank)
        with pytest.raises(tt.InputError, match=r"2 ranks were started .* sees 1 CUDA"):
            cards.device_called("auto")


def test_a_ranks_own_error_is_shown_and_not_blamed_on_another(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    own = _explained(RuntimeError("NCCL error in: init.cc\nLast error:\nDuplicate GPU detected"))
    assert "Duplicate GPU detected" in own
    assert "another rank" not in own
    assert "another rank stopped" in _explained(RuntimeError("Connection closed by peer"))


def test_only_auto_moves_a_small_inversion_to_the_cpu(monkeypatch):
    asked = []
    picks = tt.Picks(SURVEY, TIME)
    on_a_card = type("Time", (), {"device": GPU, "__len__": lambda _: len(SURVEY)})()
    object.__setattr__(picks, "time", on_a_card)
    monkeypatch.setattr(tt.Picks, "to", lambda _, device: asked.append(device.type))
    inversion.for_inversion(picks)
    with cards.choosing_by_stage():
        inversion.for_inversion(picks)
        monkeypatch.setattr(inversion, "FEWEST_PICKS_FOR_A_GPU", len(SURVEY))
        inversion.for_inversion(picks)
    assert asked == ["cuda", "cpu", "cuda"]
