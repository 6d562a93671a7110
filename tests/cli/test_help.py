"""The help that a newcomer meets."""

import click
import pytest

from torchtomo.cli import commands

OPTIONS = [
    (c.name, p) for c in commands.commands.values() for p in c.params if isinstance(p, click.Option)
]


def test_every_option_is_explained_and_means_one_thing():
    meanings = {}
    for command, option in (pair for pair in OPTIONS if not pair[1].hidden):
        assert option.help.split("  [default")[0].endswith("."), (command, option.name)
        meanings.setdefault(option.opts[-1], set()).add((option.help, option.metavar, option.nargs))
    # These name each command's own output, input table, methods or models; and the limits of its
    # grid or of its figure.
    assert {name for name, kinds in meanings.items() if len(kinds) > 1} == {
        "--output",
        "--picks",
        "--method",
        "--model",
        "--extent",
    }


def test_the_list_of_commands_is_not_cut_short(cli):
    assert "...\n" not in cli("--help").out.split("The main job:", 1)[1]


@pytest.mark.parametrize(
    "words",
    [
        ("image", "--picks", "picks.csv", "--band", 10, 100),
        ("image", "shots.sgy", "--time-unit", "ms"),
        ("train", "--geometry", "geometry.csv"),
        ("train", "shots.sgy", "--picks", "picks.csv", "--batches", 2),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(cli, tmp_path, words):
    option = [word for word in words if str(word).startswith("--")][-1]
    assert f"{option} does nothing" in cli.refuses(*words, "-o", tmp_path / "out")
