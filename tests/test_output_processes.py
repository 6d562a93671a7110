"""The output processes do what the command would have done, and it does not depend on them."""

import subprocess
import sys

import pytest
from surveys import crosshole, gradient_times, noisy_picks

import torchtomo as tt

START = """import os, sys
from functools import partial
from torchtomo.output_processes import carry_out, start
os.sched_getaffinity = lambda _: {0, 1}
"""
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no fork server")


def python(code, *words, folder=None):
    words = [sys.executable, "-c", START + code, *words]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_they_write_the_same_files_and_spare_the_command_their_imports(tmp_path, cli):
    survey = crosshole(8)
    picks = tmp_path / "picks.csv"
    tt.write_picks(noisy_picks(survey, gradient_times(survey), 1e-4), picks)
    words = ("invert", picks, "--cell-size", "2", "--iterations", "2", "--device", "cpu", "-o")
    code = """from torchtomo.cli import program
print(program(), {"matplotlib", "xarray"} & set(sys.modules))"""
    assert python(code, *words, helped := tmp_path / "helped" / "result") == "0 set()\n"
    cli(*words, alone := tmp_path / "alone" / "result")
    assert {path.name for path in helped.iterdir()} == {path.name for path in alone.iterdir()}
    for path in alone.iterdir():
        assert path.read_bytes() == (helped / path.name).read_bytes(), path.name


def test_the_work_of_one_that_dies_is_done_all_the_same():
    job = "import multiprocessing as m, os\nif m.parent_process(): os._exit(9)\nprint('done')"
    assert python("start([])\ncarry_out([partial(exec, sys.argv[1], {})] * 3)", job) == "done\n" * 3


def test_an_error_in_one_reaches_the_caller(tmp_path):
    code = """start([])
try:
    carry_out([partial(os.mkdir, sys.argv[1])])
except FileNotFoundError as error:
    print(error.filename)"""
    assert python(code, missing := tmp_path / "no" / "folder") == f"{missing}\n"


def test_they_import_nothing_from_the_working_folder(tmp_path):
    (tmp_path / "colorsys.py").write_text("print('the wrong module')")
    code = "start(['colorsys'])\ncarry_out([partial(print, 'done')])"
    assert python(code, folder=tmp_path) == "done\n"
