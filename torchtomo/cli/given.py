"""How a command's arguments become the library's objects."""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import torchtomo as tt
from torchtomo.cli.own_process import ready_to_compute
from torchtomo.errors import InputError, about, warn
from torchtomo.io.records.options import ReadOptions
from torchtomo.paths import existing_file, expand

if TYPE_CHECKING:
    import torch

    from torchtomo.io.records.load import Records
    from torchtomo.layout.types import Kind

_SPAN = "[0-9]{1,7}(-[0-9]{1,7})?"


def say(*lines: str) -> None:
    """On standard error, so that standard output holds only what was asked for."""
    for line in lines:
        click.echo(line, err=True)


def _excluded(text: str, records: "Records") -> list[int | tuple[str, int]]:
    """The traces that one --exclude names."""
    from torchtomo.io.records.file_names import match_files

    name, _, spans = text.rpartition(":")
    if not re.fullmatch(f"{_SPAN}(,{_SPAN})*", spans):
        raise InputError(
            f"--exclude {text}: give trace indices from 0, as in 3,10-12 or shot1.sgy:3"
        )
    ends = [sorted(map(int, span.split("-"))) for span in spans.split(",")]
    traces = [trace for span in ends for trace in range(span[0], span[-1] + 1)]
    counts = [len(file) for file in records.files]
    if not name and min(traces) < max(counts):
        return list(traces)
    (file,) = match_files([name], [file.path.absolute() for file in records.files], "--exclude")
    if file < 0 or min(traces) >= counts[file]:
        raise InputError(
            f"--exclude {text} matches no trace of the records; check the name, and count from 0"
        )
    return [(records.labels[file], trace) for trace in traces]


def numbers(flag: str, text: str, example: str) -> tuple[float, ...]:
    """Those between the commas of an option's `text`."""
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise InputError(f"{flag} {text}: give numbers between commas, as in {example}") from None


class Given(dict[str, Any]):
    """A command's arguments, by name."""

    def only(self, kind: type) -> dict[str, Any]:
        """Those that were given and that the dataclass `kind` has a field for."""
        names = (field.name for field in fields(kind))
        return {name: self[name] for name in names if self.get(name) not in (None, ())}

    def refuse(self, *idle: str, reason: str, but: Sequence[str] = ()) -> None:
        """Refuse the options with these flags or in these sections, which would do nothing."""
        context = click.get_current_context()
        for option in context.command.params:
            flag = option.opts[0]
            is_idle = flag in idle or (getattr(option, "section", "") in idle and flag not in but)
            source = context.get_parameter_source(str(option.name))
            if is_idle and source is ParameterSource.COMMANDLINE:
                raise InputError(f"{flag} does nothing {reason}; leave it out")

    @cached_property
    def device(self) -> "torch.device":
        import torch

        from torchtomo.numerics import cards

        context = click.get_current_context()
        # The tails of Gaussians underflow to denormal numbers, which a CPU handles very slowly.
        torch.set_flush_denormal(True)
        context.call_on_close(lambda: torch.set_flush_denormal(False))
        has_members, has_records = bool(self.get("rivals")), bool(self.get("records"))
        context.with_resource(ready_to_compute(has_members=has_members, has_records=has_records))
        name = self["device"].lower()
        if name == "auto":
            context.with_resource(cards.choosing_by_stage())
        return cards.device_called(name)

    def shared(self) -> AbstractContextManager[bool]:
        """Share this block's work under torchrun. It yields whether this process writes."""
        return tt.distributed(self.device)

    def inputs(self, records: "Records | None" = None) -> list[Path]:
        """Every file that the command reads."""
        paths = [
            value for name, value in self.items() if isinstance(value, Path) and name != "output"
        ]
        paths += [*self.get("air_shots", ()), *self.tables]
        if start := self.get("start"):
            paths += [Path(start), Path(start) / "summary.json"]
        if records:
            paths += [file.path for file in records.files]
        return [path for path in dict.fromkeys(paths) if path.is_file()]

    def read_options(self) -> ReadOptions:
        return ReadOptions(**self.only(ReadOptions))

    def records(
        self, *paths: Path, by_record: bool = False, for_a_model: bool = False
    ) -> "Records":
        from torchtomo.io.records.load import load_records

        options = self.read_options()
        named = paths or self["records"]
        records = load_records(
            named, options, self.device, by_record=by_record, for_a_model=for_a_model
        )
        self["crs"] = records.crs
        if options.topography is not None and any(records.surveys):
            self["survey"] = tt.Survey.join(list(filter(None, records.surveys)))
        return records

    def table_options(self) -> dict[str, Any]:
        """The keywords that say how to read a table of picks."""
        return {"time_unit": self["time_unit"], "columns": self["columns"]}

    def picks(self, *paths: Path) -> "tt.Picks":
        """For an inversion. An end that carries no elevations takes them from the topography."""
        from torchtomo.data.picks import CRS_COLUMN, joined
        from torchtomo.data.survey import as_pairs
        from torchtomo.layout.topography import draped

        # A volume keeps y on the map, just as a map does.
        layout: Kind | None = "map" if self["dimensions"] == 3 else self["layout"]
        tables = []
        for path in paths or self.tables:
            table = tt.read_picks(path, layout=layout, crs=self.get("crs"), **self.table_options())
            # The first table's system is that of all the files that follow.
            self["crs"] = self.get("crs") or next(iter(table.columns.get(CRS_COLUMN, ())), None)
            tables.append(table)
        picks = joined(tables)
        if len(tables) > 1 and not picks.survey.sensors[:, 1].any():
            warn("the tables have no y, so they were taken for one line; give each line's x and y")
        self["survey"] = picks.survey
        if self["topography"] is not None:
            # Read outside the block, since its errors name its own file.
            topography = self._surface("topography").numpy()
            with about((paths or self.tables)[0]):
                pairs = draped(as_pairs(picks.survey), topography, self["layout"], keep_stated=True)
            picks = replace(picks, survey=tt.Survey(pairs.sources, pairs.receivers))
        return picks.to(self.device)

    @property
    def tables(self) -> list[Path]:
        """Of picks. Each is read once, however often it is named."""
        named = self.get("picks") or ()
        paths = [named] if isinstance(named, Path) else [p for each in named for p in expand(each)]
        return list({path.resolve(): path for path in paths}.values())

    def _surface(self, name: str) -> "torch.Tensor":
        return tt.read_topography(self[name], near=self.get("survey"), crs=self.get("crs") or None)

    def picker(self) -> "tt.Picker":

        return tt.Picker.load(self.get("weights"))

    def corrections(self, picks: Path) -> "tt.Picks | None":
        """Those that are named, or those saved beside the table that this command will replace."""
        from torchtomo.io.tables.picks import corrections_path, read_corrections

        named = self["corrections"]
        return read_corrections(existing_file(named) if named else corrections_path(picks))

    def pick_options(self, records: "Records") -> "tt.PickOptions":

        given = self.only(tt.PickOptions)
        if "match" in given:
            given["match"] = tt.read_picks(given["match"])
        given["exclude"] = {trace for text in self["exclude"] for trace in _excluded(text, records)}
        return tt.PickOptions(**given)

    def invert_options(self, *, may_be_shear: bool = True) -> "tt.InvertOptions":
        from torchtomo.io.priors import read_known, read_start

        given = self.only(tt.InvertOptions)
        if self.get("cell_height") is not None:
            if self["cell_size"] is None:
                raise InputError("--cell-height needs --cell-size as well")
            given["cell_size"] = (self["cell_size"], self["cell_height"])
        if "extent" in given:
            given["extent"] = numbers("--extent", given["extent"], "0,120,-30,5")
        for name in {"topography", "water_bottom"} & set(given):
            given[name] = self._surface(name)
        if "boreholes" in given:
            reading = {name: self[name] for name in ("crs", "rock_stratum")}
            given["boreholes"] = tt.read_boreholes(self["boreholes"], **reading)
        elif self.get("rock_stratum") is not None:
            raise InputError("--rock-stratum needs --boreholes as well")
        if "start" in given:
            given["start"] = read_start(given["start"], may_be_shear=may_be_shear)
        if self.get("known_velocities"):
            given["known"] = read_known(
                self["known_velocities"],
                hole=self["log_hole"],
                crs=self.get("crs"),
                may_be_shear=may_be_shear,
            )
        elif self.get("log_hole"):
            raise InputError("--log-hole needs --known-velocities as well")
        return tt.InvertOptions(**given)
