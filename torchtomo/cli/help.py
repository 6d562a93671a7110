"""One style of help for every command: options in sections, each with a sentence and a default."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import click


class Option(click.Option):
    """An option that knows its section."""

    section = "Options"

    def get_help_extra(self, ctx: click.Context) -> Any:
        """Without the range of a number: its error message gives that."""
        return {name: text for name, text in super().get_help_extra(ctx).items() if name != "range"}


class Command(click.Command):
    """A command that lists its options by section."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(record)
        for name, records in sections.items():
            with formatter.section(name):
                formatter.write_dl(records)


class Group(click.Group):
    """Commands that are listed by the stage of the work, in place of the alphabet."""

    def __init__(
        self, *arguments: Any, stages: Mapping[str, Sequence[click.Command]], **keywords: Any
    ) -> None:
        super().__init__(*arguments, **keywords)
        self.stages = stages
        for command in chain(*stages.values()):
            self.add_command(command)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        widest = max(map(len, self.commands))
        for stage, commands in self.stages.items():
            rows = [
                (str(each.name).ljust(widest), each.get_short_help_str(formatter.width))
                for each in commands
            ]
            with formatter.section(stage):
                formatter.write_dl(rows)
