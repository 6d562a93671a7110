"""Programs written against a release keep working. stored/interface.txt is only ever added to."""

import inspect
from pathlib import Path

import torchtomo as tt
from torchtomo.cli import commands


def interface():
    """A line for each command, option, public name and argument, and for each argument's place."""
    for command in commands.commands.values():
        yield from (
            f"torchtomo {command.name} {name}"
            for p in command.params
            for name in (*p.opts, *p.secondary_opts)
        )
    for name in set(tt.__all__) - {"__version__", "DataWarning", "InputError"}:
        yield name
        for place, (key, parameter) in enumerate(
            inspect.signature(getattr(tt, name)).parameters.items()
        ):
            yield f"{name}({key})"
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"{name}({key} at {place})"


def test_nothing_that_was_released_is_gone():
    released = (Path(__file__).parent / "stored" / "interface.txt").read_text().splitlines()
    assert len(released) > 400
    assert set(released) - set(interface()) == set()
