"""The GPU kernels, with no GPU: simulated, compiled, and refused when their trial fails.

Neither the simulator nor the compiler can show a race between threads.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import torchtomo as tt
from torchtomo.traveltime import backends, card_check, solver
from torchtomo.traveltime.solver import Solver

CARD = torch.device("cuda:0")
CPU_KERNELS = Solver("cpu", torch.device("cpu"))


@pytest.mark.slow
def test_the_simulated_kernels_give_the_tensor_codes_fields_and_times():
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("simulated_gpu.py")],
        env=os.environ | {"NUMBA_ENABLE_CUDASIM": "1", "NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert len(found["differences"]) == 5
    assert max(found["differences"]) < 2e-5
    assert any("had not settled" in message for message in found["after one round"])


def launches(monkeypatch, trial):
    """Each kernel, with the very arguments that a trial gives it."""
    from torchtomo.traveltime.kernels import gpu_rays, gpu_sweeps

    found = []
    for module in (gpu_sweeps, gpu_rays):
        monkeypatch.setattr(
            module, "launch", lambda kernel, _, *given: found.append((kernel, given))
        )
    monkeypatch.setattr(solver.rays, "path_lengths", lambda *_, **__: 1 / 0)
    with pytest.warns(tt.DataWarning), pytest.raises(ZeroDivisionError):
        trial.results(Solver("gpu", torch.device("cpu")))
    return found


@pytest.mark.slow
def test_the_kernels_compile_to_machine_code_for_three_generations(monkeypatch):
    from cuda.core import Linker, LinkerOptions, ObjectCode
    from numba import cuda, typeof

    # Numba asks the card for its generation as it compiles the functions that a kernel calls.
    oldest = SimpleNamespace(compute_capability=(7, 5))
    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: oldest)
    for kernel, arguments in launches(monkeypatch, card_check.Trial((7, 8))):
        kinds = [typeof(each.numpy() if torch.is_tensor(each) else each) for each in arguments]
        for major, minor in ((7, 5), (8, 6), (9, 0)):
            ptx, _ = cuda.compile_ptx(kernel.py_func, tuple(kinds), cc=(major, minor))
            options = LinkerOptions(arch=f"sm_{major}{minor}")
            machine_code = Linker(ObjectCode.from_ptx(ptx.encode()), options=options).link("cubin")
            assert bytes(machine_code.code).startswith(b"\x7fELF")
            assert ".approx" not in ptx  # the roots and quotients of fast mathematics
            if "sweep" in kernel.py_func.__name__:
                assert re.search(r"bar(rier)?\.sync", ptx)
                # A load through the read-only cache could miss what another thread has written.
                assert "ld.global.nc" not in ptx
                # Most cards are 32 or 64 times slower in double precision.
                assert ".f64" not in ptx


def test_all_ground_gives_the_kernels_one_kind_of_argument_that_they_can_take(
    monkeypatch,
):
    # The simulator and the compiler both take None, which a real launch does not.
    def kind(each):
        if torch.is_tensor(each):
            assert each.is_contiguous() and each.numel() and not each.requires_grad
            return each.dtype, each.ndim
        assert isinstance(each, int)
        return type(each)

    signatures = {
        (kernel, *map(kind, arguments))
        for trial in card_check.trials((7, 8), (5, 4, 4))
        for kernel, arguments in launches(monkeypatch, trial)
    }
    assert len(signatures) == 2


@pytest.fixture
def card(monkeypatch, tmp_path):
    """A card whose trials end as `card.faults` say, in turn."""

    class Card:
        name = "first model"
        faults = []  # noqa: RUF012

    monkeypatch.setattr(card_check, "user_cache_path", lambda _: tmp_path)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: Card.name)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 6))
    monkeypatch.setattr(card_check, "tried_apart", lambda _: Card.faults.pop(0))
    # As if each call were in a new process.
    monkeypatch.setattr(card_check, "fault_of_kernels", card_check.fault_of_kernels.__wrapped__)
    return Card


def test_a_card_is_tried_once_for_each_model_and_version(card, monkeypatch):
    card.faults += ["", "", ""]
    assert [backends.solver_for("auto", CARD) for _ in range(2)] == [Solver("gpu", CARD)] * 2
    assert len(card.faults) == 2
    card.name = "second model"
    backends.solver_for("auto", CARD)
    monkeypatch.setattr(card_check, "source_digest", lambda: "a later version")
    backends.solver_for("auto", CARD)
    assert not card.faults


def test_kernels_that_fail_give_way_to_the_cpu_and_are_tried_again_next_time(card):
    card.faults += ["their times differ", ""]
    with pytest.warns(tt.DataWarning, match="not used, since their times differ"):
        assert backends.solver_for("auto", CARD) == CPU_KERNELS
    assert backends.solver_for("auto", CARD).kernels == "gpu"


@pytest.mark.slow
def test_a_trial_that_cannot_run_names_its_error():
    absent = torch.device("cuda", torch.cuda.device_count())
    assert re.match(r"they could not run \(\w+Error: ", card_check.tried_apart(absent))


@pytest.mark.parametrize("error", [1.0, 1.01, torch.nan])
def test_the_trial_passes_right_kernels_and_fails_one_wrong_node(error, monkeypatch):
    from torchtomo.traveltime.kernels import cpu_sweeps

    def spoiled(*arguments, sweep=cpu_sweeps.sweep):
        tau, settled = sweep(*arguments)
        tau[1, 20, 30] *= error
        return tau, settled

    monkeypatch.setattr(cpu_sweeps, "sweep", spoiled)
    few = [card_check.Trial((30, 40), 1.2, 30)]
    monkeypatch.setattr(card_check, "trials", lambda: few)
    fault = card_check.fault_in_this_process(CPU_KERNELS)
    assert fault == "" if error == 1 else "differ from the CPU's" in fault
