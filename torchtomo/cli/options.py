"""The options that commands share, and how they become the library's option objects."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from torchtomo.cli.help import Command, Option
from torchtomo.errors import InputError, about
from torchtomo.paths import existing_file

if TYPE_CHECKING:
    import torch

    from torchtomo.data.picks import Picks
    from torchtomo.inversion.options import InvertOptions
    from torchtomo.io.load import Records
    from torchtomo.io.records import ReadOptions
    from torchtomo.layout.types import Kind
    from torchtomo.picking.panels import PickOptions
    from torchtomo.picking.picker import Picker

READING, FINDING = "Reading the records", "Finding the arrival"
READING_PICKS = "Reading the picks"
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
option = partial(click.option, cls=Option)
command = partial(click.command, cls=Command)


def section(name: str, *decorators: Decorator) -> Decorator:
    """Several options as one, under their own heading in the help."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
            function.__click_params__[-1].section = name
        return function

    return apply


def file_option(name: str, text: str) -> Decorator:
    return option(name, type=Path, metavar="FILE", help=text)


def number_option(name: str, metavar: str, text: str) -> Decorator:
    """One number for each word of `metavar`."""
    return option(name, type=float, nargs=len(metavar.split()), metavar=metavar, help=text)


def output(metavar: str, text: str) -> Decorator:
    return option("-o", "--output", required=True, type=Path, metavar=metavar, help=text)


records_argument = click.argument("records", nargs=-1, required=True)
result_output = output("DIR", "The result folder.")
topography = file_option("--topography", "Rows of x, [y,] and the ground's elevation.")
layout = option(
    "--layout",
    type=click.Choice(["auto", "surface", "buried", "underground", "map"]),
    callback=lambda _context, _option, value: None if value == "auto" else value,
    help="The ground is at the receivers (surface), at the shots (buried) or nowhere (underground); "
    "or the waves cross a level plane (map).  [default: auto]",
)
reading_picks = section(
    READING_PICKS,
    option(
        "--time-unit",
        type=click.Choice(["s", "ms", "us", "ns"]),
        help="For a file that names no unit.",
    ),
    option(
        "--columns",
        metavar="NAMES",
        help="Of a table with no headings, as in -,sx,sz,rx,rz,time_ms.",
    ),
)
computing = section(
    "Computing",
    option(
        "--device",
        default="auto",
        metavar="auto|cpu|cuda[:N]",
        help="Where to compute.  [default: auto]",
    ),
    option(
        "--seed",
        default=0,
        type=click.IntRange(0, 2**31),
        metavar="N",
        help="Of every random choice.  [default: 0]",
    ),
)
reading = section(
    READING,
    file_option("--geometry", "Positions by file and trace, in place of the headers'."),
    topography,
    layout,
    number_option("--first-sample-time", "SECONDS", "After the shot; negative for a pre-trigger."),
    number_option("--sample-interval", "SECONDS", "In place of the headers'."),
    file_option(
        "--source-stations", "Rows of station, x, [y,] z for the headers' source stations."
    ),
    file_option("--receiver-stations", "The same for the receiver stations."),
    file_option(
        "--source-hole", "A collar and deviation log; source positions are depths along it."
    ),
    file_option("--receiver-hole", "The same for the receivers."),
    number_option(
        "--antenna-offset", "METRES", "Down each hole, from the recorded depth to the sensor."
    ),
    option(
        "--air-shots",
        type=Path,
        multiple=True,
        metavar="FILE",
        help="Radar traces that set time zero. Give it twice for before and after the survey.",
    ),
    number_option("--air-distance", "METRES", "Between the antennas in the air shots."),
    option(
        "--component",
        type=click.Choice(list("xyz123"), case_sensitive=False),
        help="Use this one only: x, y or z by the headers, or 1, 2 or 3 by order.",
    ),
    option(
        "--stack",
        type=click.Choice(["add", "subtract"]),
        help="Add repeated shots, or subtract opposite blows.",
    ),
)
weights = file_option("--weights", "The picker's weights, in place of the shipped ones.")
conditioning = section(
    FINDING,
    weights,
    number_option("--velocity-range", "MIN MAX", "Search only at these apparent velocities, m/s."),
    number_option("--band", "LOW HIGH", "Keep this band, Hz."),
    option(
        "--notch",
        type=float,
        multiple=True,
        metavar="HZ",
        help="Remove hum at this frequency. Repeatable.",
    ),
    option(
        "--exclude",
        multiple=True,
        metavar="[FILE:]TRACES",
        help="Leave out traces such as 3,10-12, from 0. Repeatable.",
    ),
    number_option("--period", "SECONDS", "The arrival's dominant period.  [default: measured]"),
)
choosing = section(
    "Choosing the picks",
    option("--moveout", is_flag=True, help="Favour candidates near a RANSAC fit of each shot."),
    file_option(
        "--corrections", "From `review`.  [default: those saved beside the output's picks]"
    ),
)
gridding = section(
    "The grid and the model",
    option(
        "--rays",
        type=click.Choice(["curved", "straight"]),
        help="The rays' shape.  [default: curved]",
    ),
    option(
        "--dimensions",
        type=click.IntRange(2, 3),
        metavar="2|3",
        help="A section or a volume.  [default: 2 if near one vertical plane]",
    ),
    number_option("--cell-size", "METRES", "Between nodes.  [default: from the sensor spacing]"),
    number_option("--cell-height", "METRES", "If other than --cell-size."),
    option(
        "--extent",
        metavar="X0,X1,[Y0,Y1,]Z0,Z1",
        help="The grid's limits, m.  [default: from the rays]",
    ),
    number_option("--bounds", "MIN MAX", "Keep velocities between these, m/s."),
    option(
        "--start",
        metavar="M/S|DIR|FILE",
        help="Starting and reference model: a speed, a result, or depth and velocity rows.",
    ),
    number_option(
        "--water-velocity", "M/S", "Hold the water over the deeper sensors at this speed."
    ),
    file_option(
        "--water-bottom",
        "Rows of x, [y,] and its elevation.  [default: through the deeper sensors]",
    ),
    option(
        "--iterations",
        type=int,
        metavar="N",
        help="The most steps.  [default: until the fit settles]",
    ),
)
inverting = section(
    "Inverting",
    option(
        "--method",
        type=click.Choice(["gauss-newton", "sirt"]),
        help="How to fit the picks.  [default: gauss-newton]",
    ),
    file_option("--known-velocities", "Rows of x, [y,] z, velocity, such as a sonic log."),
    number_option(
        "--variation", "SHARE", "Prior standard deviation of log velocity; less is smoother."
    ),
    number_option("--correlation-length", "METRES", "Of the prior, horizontally."),
    number_option("--anisotropy", "RATIO", "Horizontal over vertical smoothing."),
    number_option("--smoothness", "ORDER", "Of the prior: 0.5 is rough and 1.5 smooth."),
    option("--blocky", is_flag=True, help="Favour sharp boundaries (total variation)."),
    number_option("--error-scale", "FACTOR", "On the picks' errors; 1 takes them as they are."),
    option(
        "--robust/--no-robust",
        default=True,
        help="Weigh wild picks and shots down.  [default: robust]",
    ),
    option(
        "--relocate/--no-relocate",
        default=True,
        help="Move a shot that only fits elsewhere.  [default: relocate]",
    ),
    option(
        "--source-delays/--no-source-delays",
        default=None,
        help="Solve for each shot's trigger.  [default: if the data support it]",
    ),
    option(
        "--receiver-statics/--no-receiver-statics",
        default=None,
        help="Solve for a delay at each receiver.  [default: if the data support it]",
    ),
    option("--time-shift", is_flag=True, help="Solve for one error in time zero."),
    option("--checkerboard", is_flag=True, help="Add a checkerboard test."),
)


class Given(dict[str, Any]):
    """A command's arguments, by name."""

    def only(self, kind: type) -> dict[str, Any]:
        """Those that were given and that the dataclass `kind` has a field for."""
        return {
            field.name: self[field.name]
            for field in fields(kind)
            if self.get(field.name) not in (None, ())
        }

    def refuse(self, *sections: str, reason: str, but: Sequence[str] = ()) -> None:
        """Options of these sections, or of these names, would do nothing here, so giving one is a mistake."""
        context = click.get_current_context()
        for option in context.command.params:
            is_idle = {getattr(option, "section", ""), option.opts[0]} & set(
                sections
            ) and option.opts[0] not in but
            if (
                is_idle
                and context.get_parameter_source(str(option.name)) is ParameterSource.COMMANDLINE
            ):
                raise InputError(f"{option.opts[0]} does nothing {reason}; leave it out")

    def device(self) -> "torch.device":
        import torch

        name = self["device"].lower()
        if not (match := re.fullmatch(r"auto|cpu|cuda(?::([0-9]+))?", name)):
            raise InputError(f"--device {name} is unknown; give auto, cpu, cuda or cuda:N")
        if name.startswith("cuda") and int(match[1] or 0) >= torch.cuda.device_count():
            raise InputError(
                f"--device {name}: torch {torch.__version__} sees {torch.cuda.device_count()} CUDA GPUs; "
                "give --device cpu, or install a CUDA build of torch"
            )
        # The tails of Gaussians underflow to denormal numbers, which a CPU handles very slowly.
        torch.set_flush_denormal(True)
        click.get_current_context().call_on_close(lambda: torch.set_flush_denormal(False))
        name = ("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name
        return torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else name)

    def shared(self) -> AbstractContextManager[bool]:
        """Work in this block is shared under torchrun. It yields whether this process is the one that writes."""
        from torchtomo.numerics.ranks import distributed

        return distributed(self.device())

    def inputs(self, records: "Records | None" = None) -> list[Path]:
        """Every file that the command reads."""
        named = [
            value for name, value in self.items() if isinstance(value, Path) and name != "output"
        ]
        named += self.get("air_shots", ())
        if start := self.get("start"):
            named += [Path(start), Path(start) / "summary.json"]
        return [path for path in named if path.is_file()] + [
            file.path for file in (records.files if records else ())
        ]

    def read_options(self) -> "ReadOptions":
        from torchtomo.io.records import ReadOptions

        return ReadOptions(**self.only(ReadOptions))

    def records(self, *, by_record: bool = False, for_a_model: bool = False) -> "Records":
        from torchtomo.io.load import load_records

        reading = self.read_options()
        return load_records(
            self["records"], reading, self.device(), by_record=by_record, for_a_model=for_a_model
        )

    @cached_property
    def topography(self) -> "torch.Tensor":
        from torchtomo.io.load import read_topography

        return read_topography(self["topography"])

    def table_options(self) -> dict[str, Any]:
        """The keywords that say how to read a table of picks."""
        return {"time_unit": self["time_unit"], "columns": self["columns"]}

    def picks(self) -> "Picks":
        """For an inversion. An end that carries no elevations takes them from the topography."""
        from torchtomo.data.survey import Survey
        from torchtomo.io.picks import read_picks
        from torchtomo.layout.topography import draped

        # A volume keeps y on the map, just as a map does.
        layout: Kind | None = "map" if self["dimensions"] == 3 else self["layout"]
        picks = read_picks(self["picks"], layout=layout, **self.table_options())
        if self["topography"] is not None:
            topography = (
                self.topography.numpy()
            )  # outside the block, as its errors name its own file
            with about(self["picks"]):
                pairs = draped(
                    picks.survey.as_pairs(), topography, self["layout"], keep_stated=True
                )
            picks = replace(picks, survey=Survey.from_pairs(pairs))
        return picks.to(self.device())

    def picker(self) -> "Picker":
        from torchtomo.picking.picker import Picker

        return Picker.load(self.get("weights"))

    def corrections(self, picks: Path) -> "Picks | None":
        """Those named, or those saved beside the table that this command will replace."""
        from torchtomo.io.picks import corrections_path, read_corrections

        return read_corrections(
            existing_file(self["corrections"]) if self["corrections"] else corrections_path(picks)
        )

    def pick_options(self, records: "Records") -> "PickOptions":
        from torchtomo.picking.panels import PickOptions

        given = self.only(PickOptions)
        given["exclude"] = _exclusions(self["exclude"], records)
        return PickOptions(**given)

    def invert_options(self) -> "InvertOptions":
        from torchtomo.inversion.options import InvertOptions
        from torchtomo.io.load import read_topography
        from torchtomo.io.priors import read_known, read_start

        given = self.only(InvertOptions)
        if self.get("cell_height") is not None:
            if self["cell_size"] is None:
                raise InputError("--cell-height needs --cell-size as well")
            given["cell_size"] = (self["cell_size"], self["cell_height"])
        if "extent" in given:
            try:
                given["extent"] = tuple(map(float, given["extent"].split(",")))
            except ValueError:
                raise InputError(
                    f"--extent {given['extent']}: give numbers between commas, as in 0,120,-30,5"
                ) from None
        if "topography" in given:
            given["topography"] = self.topography
        if "water_bottom" in given:
            given["water_bottom"] = read_topography(given["water_bottom"])
        if "start" in given:
            given["start"] = read_start(given["start"])
        if self.get("known_velocities"):
            given["known"] = read_known(self["known_velocities"])
        return InvertOptions(**given)


def _exclusions(specifications: Sequence[str], records: "Records") -> set[int | tuple[str, int]]:
    from torchtomo.io.geometry import match_files

    excluded: set[int | tuple[str, int]] = set()
    for text in specifications:
        name, _, ranges = text.rpartition(":")
        if not re.fullmatch(r"[0-9]{1,7}(-[0-9]{1,7})?(,[0-9]{1,7}(-[0-9]{1,7})?)*", ranges):
            raise InputError(
                f"--exclude {text}: give trace indices from 0, as in 3,10-12 or shot1.sgy:3"
            )
        spans = [sorted(map(int, part.split("-"))) for part in ranges.split(",")]
        traces = [trace for span in spans for trace in range(span[0], span[-1] + 1)]
        file = (
            int(match_files([name], [f.path.absolute() for f in records.files], "--exclude")[0])
            if name
            else None
        )
        if file == -1 or min(traces) >= max(
            map(len, records.files if file is None else [records.files[file]])
        ):
            raise InputError(
                f"--exclude {text} matches no trace of the records; check the name, and count from 0"
            )
        excluded.update(
            trace if file is None else (records.labels[file], trace) for trace in traces
        )
    return excluded


def say(*lines: str) -> None:
    for line in lines:
        click.echo(line, err=True)
