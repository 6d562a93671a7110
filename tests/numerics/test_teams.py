"""Workers give what one process gives, and the command does not depend on them."""

import subprocess
import sys

import pytest
import torch
from lines import soil_on_rock
from surveys import crosshole, gathers_for, gradient_times

import torchtomo as tt
from torchtomo.io.records.load import write_records
from torchtomo.numerics.packets import packed, unpacked
from torchtomo.picking.traces import chunks

START = """import os, sys, time, warnings
from functools import partial
import torch
from torchtomo.errors import InputError, warn
from torchtomo.numerics.teams import team_at_hand, workers
# Three workers, and one thread here too, so that all round alike.
torch.set_num_threads(1)
torch.get_num_threads, torch.set_num_threads = lambda: 3, int
def results(*jobs):
    with workers():
        return team_at_hand(is_light=True).results(jobs, "")
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux only")


def python(code, *words):
    words = [sys.executable, "-c", START + code, *words]
    done = subprocess.run(words, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_packet_keeps_types_values_and_what_is_shared():
    tensors = [torch.rand(3, 4).T, torch.tensor(True), torch.arange(5)[::2], torch.zeros(0, 2)]
    tensors.append(torch.rand(3).bfloat16())
    *arrived, again = unpacked(packed([*tensors, tensors[0]]))
    assert again is arrived[0]
    torch.testing.assert_close(arrived, tensors, rtol=0, atol=0)


@pytest.mark.slow
def test_results_warnings_and_refusals_come_back_in_order_even_if_a_worker_dies():
    """A refusal also ends the jobs that are under way, or this would outlast its time limit."""
    code = """
def job(number):
    warn(f"notice {number}")
    return os.getpid() != COMMAND, number
def refuse(): raise InputError("refused")
def die(): return "here" if os.getpid() == COMMAND else os._exit(9)
COMMAND = os.getpid()
warnings.showwarning = lambda message, *_: print(message)
print(results(partial(job, 1), partial(job, 2)))
print(results(die, die))
try: results(refuse, *[partial(time.sleep, 600)] * 6)
except InputError as error: print(error)
import multiprocessing; print(multiprocessing.active_children())"""
    assert python(code).splitlines() == [
        "notice 1",
        "notice 2",
        "[(True, 1), (True, 2)]",
        "['here', 'here']",
        "refused",
        "[]",
    ]


@pytest.mark.slow
def test_a_worker_that_is_still_starting_or_is_already_gone_ends_without_a_traceback():
    code = """
import signal
sys.stderr = sys.stdout
os.register_at_fork(after_in_child=lambda: time.sleep(1))
with workers(): time.sleep(0.2)
def too_late(pid, number, kill=os.kill):
    while number == signal.SIGINT:  # until the pool has cleared it away, which raises
        kill(pid, signal.SIGKILL)
        time.sleep(0.01)
    kill(pid, number)
os.kill = too_late
print(results(int, float))"""
    assert python(code) == "[0, 0.0]\n"


WITH_EACH_JOB_NAMED = """from torchtomo.cli import program
from torchtomo.numerics import teams
from torchtomo.picking.traces import chunks
chunks.CHUNK_TRACES = 9
def reply_to(packet, reply_to=teams._reply_to):
    os.write(1, f"{os.getpid()} ".encode())  # in one write, or two workers' numbers run together
    return reply_to(packet)
teams._reply_to = reply_to
sys.exit(program())"""


@pytest.mark.slow
def test_workers_make_the_picks_of_one_process(tmp_path, cli, monkeypatch):
    survey = crosshole(9)
    write_records(gathers_for(survey, gradient_times(survey), shots=9), tmp_path / "shots.sgy")
    words = ("pick", tmp_path / "shots.sgy", "--device", "cpu", "-o")
    assert len(python(WITH_EACH_JOB_NAMED, *words, tmp_path / "helped.csv").split()) == 9
    monkeypatch.setattr(chunks, "CHUNK_TRACES", 9)
    cli(*words, tmp_path / "alone.csv")
    assert (tmp_path / "helped.csv").read_text() == (tmp_path / "alone.csv").read_text()


@pytest.mark.slow
def test_the_command_writes_the_same_files_with_three_workers_as_with_none(tmp_path, cli):
    tt.write_picks(soil_on_rock(4, 12), picks := tmp_path / "picks.csv")
    words = ("invert", picks, "--iterations", "4", "--no-report", "--device", "cpu", "-o")
    jobs = python(WITH_EACH_JOB_NAMED, *words, helped := tmp_path / "helped").split()
    assert len(set(jobs)) > 1
    cli(*words, alone := tmp_path / "alone")
    for path in alone.iterdir():
        assert path.read_bytes() == (helped / path.name).read_bytes(), path.name
