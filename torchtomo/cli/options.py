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

    from torchtomo.core.picks import Picks
    from torchtomo.inversion.options import InvertOptions
    from torchtomo.io.load import Records
    from torchtomo.io.records import ReadOptions
    from torchtomo.picking.panels import PickOptions
    from torchtomo.picking.picker import Picker

READING, FINDING = "Reading the records", "Finding the arrival"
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
time_unit = option("--time-unit", type=click.Choice(["s", "ms", "us", "ns"]), help="For a file that names no unit.")
computing = section(
    "Computing",
    option("--device", default="auto", metavar="auto|cpu|cuda[:N]", help="Where to compute.  [default: auto]"),
    option(
        "--seed", default=0, type=click.IntRange(0, 2**31), metavar="N", help="Of every random choice.  [default: 0]"
    ),
)
reading = section(
    READING,
    file_option("--geometry", "Positions by file and trace, in place of the headers'."),
    topography,
    number_option("--first-sample-time", "SECONDS", "After the shot; negative for a pre-trigger."),
    number_option("--sample-interval", "SECONDS", "In place of the headers'."),
    file_option("--source-stations", "Rows of station, x, [y,] z for the headers' source stations."),
    file_option("--receiver-stations", "The same for the receiver stations."),
    file_option("--source-hole", "A collar and deviation log; source positions are depths along it."),
    file_option("--receiver-hole", "The same for the receivers."),
    option(
        "--component",
        type=click.Choice(list("xyz123"), case_sensitive=False),
        help="Use this one only: x, y or z by the headers, or 1, 2 or 3 by order.",
    ),
    option("--stack", type=click.Choice(["add", "subtract"]), help="Add repeated shots, or subtract opposite blows."),
)
weights = file_option("--weights", "The picker's weights, in place of the shipped ones.")
conditioning = section(
    FINDING,
    weights,
    number_option("--velocity-range", "MIN MAX", "Search only at these apparent velocities, m/s."),
    number_option("--band", "LOW HIGH", "Keep this band, Hz."),
    option("--notch", type=float, multiple=True, metavar="HZ", help="Remove hum at this frequency. Repeatable."),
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
    file_option("--corrections", "From `review`.  [default: those saved beside the output's picks]"),
)
gridding = section(
    "The grid and the model",
    option("--rays", type=click.Choice(["curved", "straight"]), help="The rays' shape.  [default: curved]"),
    option(
        "--dimensions",
        type=click.IntRange(2, 3),
        metavar="2|3",
        help="A section or a volume.  [default: 2 if near one vertical plane]",
    ),
    number_option("--cell-size", "METRES", "Between nodes.  [default: from the sensor spacing]"),
    number_option("--cell-height", "METRES", "If other than --cell-size."),
    option("--extent", metavar="X0,X1,[Y0,Y1,]Z0,Z1", help="The grid's limits, m.  [default: from the rays]"),
    number_option("--bounds", "MIN MAX", "Keep velocities between these, m/s."),
    option(
        "--start",
        metavar="M/S|DIR|FILE",
        help="Starting and reference model: a speed, a result, or depth and velocity rows.",
    ),
    option("--iterations", type=int, metavar="N", help="The most steps.  [default: until the fit settles]"),
)
inverting = section(
    "Inverting",
    option(
        "--method", type=click.Choice(["gauss-newton", "sirt"]), help="How to fit the picks.  [default: gauss-newton]"
    ),
    file_option("--known-velocities", "Rows of x, [y,] z, velocity, such as a sonic log."),
    number_option("--variation", "SHARE", "Prior standard deviation of log velocity; less is smoother."),
    number_option("--correlation-length", "METRES", "Of the prior, horizontally."),
    number_option("--anisotropy", "RATIO", "Horizontal over vertical smoothing."),
    number_option("--smoothness", "ORDER", "Of the prior: 0.5 is rough and 1.5 smooth."),
    option("--blocky", is_flag=True, help="Favour sharp boundaries (total variation)."),
    number_option("--error-scale", "FACTOR", "On the picks' errors; 1 takes them as they are."),
    option("--robust/--no-robust", default=True, help="Weigh wild picks and shots down.  [default: robust]"),
    option("--relocate/--no-relocate", default=True, help="Move a shot that only fits elsewhere.  [default: relocate]"),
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
        return {field.name: self[field.name] for field in fields(kind) if self.get(field.name) is not None}

    def refuse(self, *sections: str, reason: str, but: str = "") -> None:
        """Options of these sections, or of these names, would do nothing here, so giving one is a mistake."""
        context = click.get_current_context()
        for option in context.command.params:
            is_idle = {getattr(option, "section", ""), option.opts[0]} & set(sections) and option.opts[0] != but
            if is_idle and context.get_parameter_source(str(option.name)) is ParameterSource.COMMANDLINE:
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
        from torchtomo.core.ranks import distributed

        return distributed(self.device())

    def inputs(self, records: "Records | None" = None) -> list[Path]:
        """Every file that the command reads."""
        named = [value for name, value in self.items() if isinstance(value, Path) and name != "output"]
        if start := self.get("start"):
            named += [Path(start), Path(start) / "summary.json"]
        return [path for path in named if path.is_file()] + [file.path for file in (records.files if records else ())]

    def read_options(self) -> "ReadOptions":
        from torchtomo.io.records import ReadOptions

        return ReadOptions(**self.only(ReadOptions))

    def records(self, *, by_record: bool = False) -> "Records":
        from torchtomo.io.load import read_records

        return read_records(self["records"], self.read_options(), by_record=by_record, device=self.device())

    @cached_property
    def topography(self) -> "torch.Tensor":
        from torchtomo.io.load import read_topography

        return read_topography(self["topography"])

    def picks(self) -> "Picks":
        """For an inversion. Picks that carry no elevations take them from the topography."""
        from torchtomo.core.ground import draped
        from torchtomo.io.picks import read_picks

        picks = read_picks(self["picks"], time_unit=self["time_unit"]).to(self.device())
        if self["topography"] is None or picks.survey.receivers[:, 2].any():
            return picks
        topography = self.topography  # outside the block, as its errors name its own file
        with about(self["picks"]):
            return replace(picks, survey=draped(picks.survey, topography))

    def picker(self) -> "Picker":
        from torchtomo.picking.picker import Picker

        return Picker.load(self.get("weights"))

    def corrections(self, picks: Path) -> "Picks | None":
        """Those named, or those saved beside the table that this command will replace."""
        from torchtomo.io.picks import corrections_path, read_corrections

        return read_corrections(existing_file(self["corrections"]) if self["corrections"] else corrections_path(picks))

    def pick_options(self, records: "Records") -> "PickOptions":
        from torchtomo.picking.panels import PickOptions

        given = self.only(PickOptions)
        given["exclude"] = _exclusions(self["exclude"], records)
        return PickOptions(**given)

    def invert_options(self) -> "InvertOptions":
        from torchtomo.inversion.options import InvertOptions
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
            raise InputError(f"--exclude {text}: give trace indices from 0, as in 3,10-12 or shot1.sgy:3")
        spans = [sorted(map(int, part.split("-"))) for part in ranges.split(",")]
        traces = [trace for span in spans for trace in range(span[0], span[-1] + 1)]
        file = int(match_files([name], [f.path.absolute() for f in records.files], "--exclude")[0]) if name else None
        if file == -1 or min(traces) >= max(map(len, records.files if file is None else [records.files[file]])):
            raise InputError(f"--exclude {text} matches no trace of the records; check the name, and count from 0")
        excluded.update(trace if file is None else (records.labels[file], trace) for trace in traces)
    return excluded


def say(*lines: str) -> None:
    for line in lines:
        click.echo(line, err=True)
