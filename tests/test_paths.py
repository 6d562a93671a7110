"""Outputs appear whole or not at all, and a killed writer leaves nothing for long."""

import os
import subprocess
import sys

from torchtomo.paths import staged

WRITER = """
import sys
from torchtomo.paths import staged

with staged(sys.argv[1]) as scratch:
    (scratch / "half.csv").write_text("0,1")
    print("writing", flush=True)
    sys.stdin.read()
"""


def write_into(folder):
    with staged(folder) as scratch:
        (scratch / "whole.csv").write_text("0,1,2")


def test_a_scratch_folder_is_cleared_once_its_writer_is_dead_and_not_before(tmp_path):
    command = [sys.executable, "-c", WRITER, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline().strip() == b"writing"
        write_into(tmp_path)
        assert len(list(tmp_path.rglob("half.csv"))) == 1
        writer.kill()
    assert len(list(tmp_path.glob(".partial-*"))) == 1
    write_into(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["whole.csv"]


def test_a_scratch_folder_with_no_lock_is_cleared_only_when_it_is_old(tmp_path):
    for name in (".partial-new", ".partial-old"):
        (tmp_path / name).mkdir()
    os.utime(tmp_path / ".partial-old", (0, 0))
    write_into(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == [".partial-new", "whole.csv"]
