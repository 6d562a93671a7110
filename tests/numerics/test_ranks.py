"""Two gloo ranks on the loopback interface give what one process gives."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import surveys
import torch
from lines import soil_on_rock
from surveys import crosshole, gathers_for, gradient_times, noisy_picks, surface_line

import torchtomo as tt
from torchtomo.numerics import ranks, sparse
from torchtomo.picking.traces import chunks
from torchtomo.picking.training.fitting import Schedule, fit

SURVEY = crosshole(9)
TIME = gradient_times(SURVEY)
ENVIRONMENT = os.environ | {
    "GLOO_SOCKET_IFNAME": socket.if_indextoname(1),
    "PYTHONPATH": os.pathsep.join(str(Path(file).parent) for file in (__file__, surveys.__file__)),
}


def work():
    with pytest.MonkeyPatch.context() as patch, torch.random.fork_rng():
        patch.setattr(chunks, "CHUNK_TRACES", 27)
        torch.manual_seed(0)
        network, data = tt.OnsetNetwork((4, 4)), tt.SyntheticGathers(4)
        fit(network, data, [data[0]], Schedule(2, batches=2))
        picks, options = noisy_picks(SURVEY, TIME, 1e-4), {"cell_size": 2.0, "iterations": 3}
        return {
            "picks": tt.pick(gathers_for(SURVEY, TIME, shots=9)).time,
            "gauss-newton": tt.invert(picks, tt.InvertOptions(**options)).velocity,
            "sirt": tt.invert(picks, tt.InvertOptions(method="sirt", **options)).velocity,
            "weights": torch.cat(
                [parameter.detach().flatten() for parameter in network.parameters()]
            ),
        }


def work_with_rounding_of_its_own():
    """As on GPUs, whose sparse products differ in their last bit from one rank to the next."""
    product = sparse._Product.forward
    nudge = 1 + ranks.rank() * torch.finfo(torch.float32).eps
    sparse._Product.forward = staticmethod(lambda *given: nudge * product(*given))
    found = work()
    with pytest.raises(tt.InputError, match="an inversion needs"):
        tt.invert(tt.Picks(SURVEY[:2], TIME[:2]))
    line = surface_line(4, 12)
    refraction = noisy_picks(line, gradient_times(line, 600, 50), 1e-4)
    options = tt.InvertOptions(cell_size=3.0, iterations=3)
    found["layers"] = tt.invert(refraction, options).velocity_std.nan_to_num()
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def two_ranks(*commands):
    """Start them as torchrun would, but without its agent, so that each exit status shows."""
    shared = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    processes = [
        subprocess.Popen(
            [sys.executable, *map(str, words)],
            env=ENVIRONMENT | shared | {"RANK": str(k)},
            stderr=subprocess.PIPE,
            text=True,
        )
        for k, words in enumerate(commands)
    ]
    try:
        return [(rank.communicate(timeout=240)[1], rank.returncode) for rank in processes]
    finally:
        for rank in processes:
            rank.kill()


@pytest.mark.slow
def test_two_ranks_that_round_differently_equal_each_other_and_one_process(tmp_path):
    code = "import sys, test_ranks as t\n"
    code += "with t.tt.distributed(): t.torch.save(t.work_with_rounding_of_its_own(), sys.argv[1])"
    for message, status in two_ranks(*(("-c", code, tmp_path / str(k)) for k in range(2))):
        assert status == 0, message
    first, second = (torch.load(tmp_path / str(k), weights_only=True) for k in range(2))
    assert torch.equal(first["layers"], second["layers"])
    for name, alone in work().items():
        assert torch.equal(first[name], second[name]), name
        assert torch.allclose(
            first[name],
            alone,
            rtol=2e-3 if name == "gauss-newton" else 1e-4,
            atol=1e-4 * (name == "weights"),
        ), name


def ensemble():
    return tt.invert(soil_on_rock(4, 12), tt.InvertOptions(iterations=4)).draws.nan_to_num()


@pytest.mark.slow
def test_two_ranks_share_out_the_members_and_draw_what_one_process_draws(tmp_path):
    code = """import sys, test_ranks as t
from torchtomo.inversion import invert
from torchtomo.inversion.ensemble import families
# Sources that are swept in other groups round differently, which the test above allows for.
invert.set_up, invert.solve = (t.ranks.alone()(each) for each in (invert.set_up, invert.solve))
def fit_layers(*given, fit_layers=families.fit_layers):
    print("fitted a member", file=sys.stderr)
    return fit_layers(*given)
families.fit_layers = fit_layers
with t.tt.distributed(): t.torch.save(t.ensemble(), sys.argv[1])"""
    for message, status in two_ranks(*(("-c", code, tmp_path / str(k)) for k in range(2))):
        assert status == 0, message
        assert "fitted a member" in message
    alone = ensemble()
    for k in range(2):
        assert torch.equal(torch.load(tmp_path / str(k)), alone)


@pytest.fixture
def command(tmp_path):
    tt.write_picks(noisy_picks(SURVEY, TIME, 1e-4), picks := tmp_path / "picks.csv")
    return (
        "-m",
        "torchtomo",
        "invert",
        picks,
        "-o",
        tmp_path / "out",
        "--cell-size",
        2,
        "--device",
        "cpu",
    )


@pytest.mark.slow
def test_under_torchrun_the_command_writes_once_what_one_process_gives(tmp_path, command):
    agent = (
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        2,
        "--master-addr",
        "127.0.0.1",
        "--master-port",
    )
    words = [sys.executable, *map(str, (*agent, free_port(), *command))]
    done = subprocess.run(
        words, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True, timeout=240, check=False
    )
    assert (done.returncode, done.stderr.count("report:")) == (0, 1), done.stderr
    alone = tt.invert(tt.read_picks(tmp_path / "picks.csv"), tt.InvertOptions(cell_size=2.0))
    assert torch.allclose(tt.read_result(tmp_path / "out").velocity, alone.velocity, rtol=2e-3)


@pytest.mark.slow
def test_a_rank_that_dies_ends_the_command_with_nothing_written(tmp_path, command):
    dying = ("-c", "import os, torchtomo\nwith torchtomo.distributed(): os._exit(9)")
    (message, status), _ = two_ranks(command, dying)
    assert status != 0
    assert not (tmp_path / "out").exists()
    assert "another rank stopped" in message
    assert "Traceback" not in message
