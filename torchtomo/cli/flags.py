"""Respell the options that the library's messages name as the command's flags."""

import re

import click

# The arguments whose flag is not simply their name.
_OTHER_NAMES = {"known": "known-velocities", "picker": "weights", "volume": "save-volume"}
_OPTION = re.compile(r'`(?P<name>[a-z_]+)(="?(?P<value>[^`"]*)"?)?`')


def with_flags(commands: click.Group, message: str) -> str:
    """`layout="map"` becomes --layout map, and `relocate=False` becomes --no-relocate."""
    parameters = [
        parameter for command in commands.commands.values() for parameter in command.params
    ]
    flags = {flag for parameter in parameters for flag in parameter.opts}

    def as_flag(option: re.Match[str]) -> str:
        name = _OTHER_NAMES.get(option["name"], option["name"].replace("_", "-"))
        value = option["value"]
        if f"--{name}" not in flags:
            return option[0]
        if value == "False":
            return f"--no-{name}"
        return f"--{name}" if value in (None, "True") else f"--{name} {value}"

    return _OPTION.sub(as_flag, message)
