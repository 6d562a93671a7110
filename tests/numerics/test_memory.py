"""Batches that follow the free memory, on a card that is imitated."""

import pytest
import torch
from surveys import crosshole, gathers_for, gradient_times

import torchtomo as tt
from torchtomo.numerics import memory
from torchtomo.picking.network import inference
from torchtomo.traveltime import tracing

SURVEY = crosshole(9)
TIME = gradient_times(SURVEY)
GRID = tt.Grid.spanning(x=(-1, 15), z=(-25, 1), spacing=1)
SLOWNESS = 1 / (1500 - 25 * GRID.nodes()[0]).float()
GPU = torch.device("cuda:0")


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
    sizes = with_room_for(
        2, tracing, "mean_slowness", lambda *given: len(given[2].model), monkeypatch
    )
    assert torch.allclose(tt.traveltimes(SLOWNESS, GRID, SURVEY), roomy, rtol=1e-4)
    assert sizes[0] == 9
    with_room_for(0, tracing, "mean_slowness", lambda *_: 1, monkeypatch)
    with pytest.raises(torch.OutOfMemoryError):
        tt.traveltimes(SLOWNESS, GRID, SURVEY)
