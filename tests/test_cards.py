"""What a card does that the CPU does not, imitated: it may be too old, full, shared or wrong."""

import pytest
import torch
from surveys import crosshole, gathers_for, gradient_times, noisy_picks

import torchtomo as tt
from torchtomo import doctor
from torchtomo.cli import _explained
from torchtomo.inversion import invert as inversion
from torchtomo.numerics import cards, memory
from torchtomo.picking.network import inference
from torchtomo.traveltime import tracing
from torchtomo.traveltime.spot_check import require_agreement

SURVEY = crosshole(9)
TIME = gradient_times(SURVEY)
GRID = tt.Grid.spanning(x=(-1, 15), z=(-25, 1), spacing=1)
SLOWNESS = 1 / (1500 - 25 * GRID.nodes()[0]).float()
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


def test_what_torch_keeps_for_reuse_counts_as_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1e9, 24e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 22e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 2e9)
    assert memory.total_memory(GPU) == 21e9
    assert memory.memory_budget(GPU) == 7e9


def with_room_for(most, module, name, size_of, monkeypatch):
    """Make a function run out of memory on more than `most` items; the list holds each size."""
    sizes = []
    work = getattr(module, name)

    def cramped(*arguments, **keywords):
        sizes.append(size_of(*arguments))
        if sizes[-1] > most:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return work(*arguments, **keywords)

    monkeypatch.setattr(module, name, cramped)
    return sizes


def test_the_picker_halves_its_batch_until_it_fits(monkeypatch):
    gathers = gathers_for(SURVEY, TIME, shots=9)
    roomy = tt.pick(gathers).time
    sizes = with_room_for(2, inference, "score", lambda _, panel: len(panel.traces), monkeypatch)
    assert torch.allclose(tt.pick(gathers).time, roomy, rtol=1e-4)
    assert max(sizes) > 2


def test_the_solver_halves_its_batch_until_it_fits_or_gives_up(monkeypatch):
    roomy = tt.traveltimes(SLOWNESS, GRID, SURVEY)
    monkeypatch.setattr(memory, "CPU_CHUNK_BYTES", 1_000_000)
    sizes = with_room_for(2, tracing, "mean_slowness", lambda *given: len(given[2]), monkeypatch)
    assert torch.allclose(tt.traveltimes(SLOWNESS, GRID, SURVEY), roomy, rtol=1e-4)
    assert sizes[0] == 9
    with_room_for(0, tracing, "mean_slowness", lambda *_: 1, monkeypatch)
    with pytest.raises(torch.OutOfMemoryError):
        tt.traveltimes(SLOWNESS, GRID, SURVEY)


def test_rays_that_leave_the_cpu_get_the_rising_columns_that_cusparse_needs():
    rays = tracing.trace_rays(SLOWNESS, GRID, SURVEY, "curved")
    moved = rays.to(torch.device("cpu", 0)).lengths
    in_a_row = moved.rows.diff() == 0
    assert not (rays.lengths.columns.diff()[in_a_row] > 0).all()
    assert (moved.columns.diff()[in_a_row] > 0).all()
    assert torch.allclose(moved(SLOWNESS.flatten()).double(), TIME, rtol=1e-3)


def test_a_model_whose_times_the_cpu_does_not_bear_out_is_refused():
    require_agreement(TIME.float(), SLOWNESS, None, GRID, SURVEY, "curved")
    one_shot_wrong = TIME.float() * (1 + 0.03 * (torch.arange(len(TIME)) < 9))
    with pytest.raises(tt.InputError, match=r"11% of the times .* differ from the CPU's"):
        require_agreement(one_shot_wrong, SLOWNESS, None, GRID, SURVEY, "curved")


def test_rays_that_were_let_go_for_their_size_give_the_same_model(monkeypatch):
    picks = noisy_picks(SURVEY, TIME, 1e-4)
    options = tt.InvertOptions(cell_size=2.0, iterations=3)
    kept = tt.invert(picks, options).velocity
    monkeypatch.setattr("torchtomo.traveltime.kept_rays.MOST_KEPT_ENTRIES", 0)
    assert torch.equal(tt.invert(picks, options).velocity, kept)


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
