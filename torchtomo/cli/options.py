"""The options that commands share."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from torchtomo.cli.given import numbers
from torchtomo.cli.help import Command, Option

# The sections of the help that a command may refuse as a whole.
READING = "Reading the records"
FINDING = "Finding the arrival"
READING_PICKS = "Reading the picks"
CHOOSING, GRIDDING, KIND_OF_MODEL, INVERTING = (
    "Choosing the picks",
    "The grid and the model",
    "The kind of model",
    "Inverting",
)
OF_A_RUN = (FINDING, CHOOSING, GRIDDING, KIND_OF_MODEL, INVERTING)
# The options for reading records that apply to picks too.
OF_THE_SITE = ("--topography", "--layout", "--crs")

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
    """One path."""
    return option(name, type=Path, metavar="FILE", help=text)


def number_option(name: str, metavar: str, text: str) -> Decorator:
    """One number for each word of `metavar`."""
    return option(name, type=float, nargs=len(metavar.split()), metavar=metavar, help=text)


def choice_option(name: str, choices: str, text: str, **settings: Any) -> Decorator:
    """One of the words in `choices`."""
    return option(name, type=click.Choice(choices.split()), help=text, **settings)


def count_option(name: str, text: str, least: int = 1) -> Decorator:
    """A whole number."""
    return option(name, type=click.IntRange(least), metavar="N", help=text)


def switch(name: str, text: str, *, default: bool | None = True) -> Decorator:
    """--name and --no-name. A `default` of None leaves it to the data."""
    text = f"{text}  [default: {name if default else 'if the data support it'}]"
    return option(f"--{name}/--no-{name}", default=default, help=text)


def output(metavar: str, text: str) -> Decorator:
    """The -o that a command needs."""
    return option("-o", "--output", required=True, type=Path, metavar=metavar, help=text)


records_argument = click.argument("records", nargs=-1, required=True)
result_output = output("DIR", "The result folder.")
report = switch("report", "Draw the figures and report.html. A batch is quicker without.")
topography = file_option(
    "--topography", "Rows of x, [y,] and the ground's elevation; or a GeoTIFF."
)
crs = option(
    "--crs", metavar="EPSG:N", help="The map's coordinate system.  [default: UTM for degrees]"
)
layout = choice_option(
    "--layout",
    "auto surface buried underground map",
    "The ground is at the receivers (surface), at the shots (buried) or nowhere "
    "(underground); or the waves cross a level plane (map).  [default: auto]",
    callback=lambda _context, _option, value: None if value == "auto" else value,
)
reading_picks = section(
    READING_PICKS,
    choice_option("--time-unit", "s ms us ns", "For a file that names no unit."),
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
    number_option("--spread", "X STEP", "The first channel's x, and the step to the next, m."),
    option(
        "--shots",
        metavar="X1,X2,...",
        help="The source's x for each record, in their order.",
        callback=lambda _context, _option, text: text and numbers("--shots", text, "-2,23,48"),
    ),
    option(
        "--header-bytes",
        metavar="NAME=BYTE,...",
        help="Where SEG-Y keeps the positions, as in sx=181,rx=189:f4; or offset=37.",
    ),
    topography,
    layout,
    crs,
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
        type=click.Choice([*"xyz123", "x+y", "1+2", "1+3", "2+3"], case_sensitive=False),
        help="Use only this, by the headers or by order. Two are turned to the strongest motion.",
    ),
    choice_option("--stack", "add subtract", "Add repeated shots, or subtract opposite blows."),
    count_option(
        "--pilot", "Correlate with this channel, from 0.  [default: the headers']", least=0
    ),
    number_option("--sweep", "HZ HZ SECONDS", "Correlate with this linear sweep."),
    option(
        "--correlate/--no-correlate",
        default=None,
        help="Correlate what the headers call a vibrator's raw records.  [default: correlate]",
    ),
)
tolerance = number_option(
    "--tolerance",
    "SECONDS",
    "The farthest that an inlier or a hit lies.  [default: from the period]",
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
wave = option(
    "--wave",
    type=click.Choice(["auto", "p", "s"], case_sensitive=False),
    help="The P or the shear wave.  [default: S from opposite blows or moduli, else P]",
)
choosing = section(
    CHOOSING,
    wave,
    switch("repeats", "Align and add repeated blows, and pick their stack."),
    option("--moveout", is_flag=True, help="Favour candidates near a RANSAC fit of each shot."),
    choice_option(
        "--convention",
        "onset peak trough zero-phase",
        "The point of the first arrival to pick.  [default: onset]",
    ),
    file_option("--match", "A few of your own picks. All are shifted to agree with them."),
    file_option(
        "--corrections", "From `review`.  [default: those saved beside the output's picks]"
    ),
)
gridding = section(
    GRIDDING,
    choice_option("--rays", "curved straight", "The rays' shape.  [default: curved]"),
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
    count_option("--iterations", "The most steps.  [default: until the fit settles]"),
)
layers = count_option("--layers", "Fit N layers over a half-space.  [default: as the picks favour]")
medium = choice_option(
    "--medium",
    "isotropic vti tti",
    "Fit anisotropy with a vertical or a tilted axis.  [default: isotropic]",
)
rock_velocity = number_option(
    "--rock-velocity", "M/S", "Rock is ground that is faster.  [default: from the result]"
)
_ENSEMBLE = (
    choice_option(
        "--model",
        "auto smooth layered",
        "The kind of ground.  [default: auto, which weighs all kinds]",
    ),
    layers,
    rock_velocity,
    switch("rivals", "Fit layers, bodies and anisotropy beside the smooth model."),
)
isotropic_ground = section(KIND_OF_MODEL, *_ENSEMBLE)
any_ground = section(KIND_OF_MODEL, *_ENSEMBLE, medium)
kind_of_model = section(
    KIND_OF_MODEL,
    *_ENSEMBLE,
    medium,
    choice_option(
        "--method", "gauss-newton sirt", "How to fit the picks.  [default: gauss-newton]"
    ),
    option("--blocky", is_flag=True, help="Favour sharp boundaries (total variation)."),
    number_option(
        "--hole-error", "METRES", "Solve for the holes' positions, which have this standard error."
    ),
)
site = section(
    "Boreholes and positions",
    file_option("--boreholes", "Rows of name, x, [y,] depth_to_rock; or an AGS4 file."),
    option(
        "--rock-stratum",
        metavar="WORDS",
        help="In AGS4, rock has one of these words or codes.  [default: by its principal name]",
    ),
    option("--slope-distances", is_flag=True, help="x was taped along the ground."),
    option("--straighten", is_flag=True, help="Put receivers that scatter evenly on one line."),
)
fitting = section(
    INVERTING,
    file_option("--known-velocities", "Rows of x, [y,] z, velocity: a sonic log, or a known void."),
    file_option("--log-hole", "The collar and course of the hole, for a log that has only depths."),
    number_option(
        "--variation", "SHARE", "Prior standard deviation of log velocity; less is smoother."
    ),
    number_option("--correlation-length", "METRES", "Of the prior, horizontally."),
    number_option("--smoothing-ratio", "RATIO", "Horizontal over vertical smoothing."),
    option("--anisotropy", type=float, hidden=True),  # the same, as the first release named it
    number_option("--smoothness", "ORDER", "Of the prior: 0.5 is rough and 1.5 smooth."),
    number_option("--error-scale", "FACTOR", "On the picks' errors; 1 takes them as they are."),
    number_option("--max-angle", "DEGREES", "Leave out rays that are steeper than this."),
    switch("robust", "Weigh wild picks and shots down."),
    switch("relocate", "Move a shot that only fits elsewhere."),
    switch("source-delays", "Solve for each shot's trigger.", default=None),
    switch("receiver-statics", "Solve for a delay at each receiver.", default=None),
    option("--time-shift", is_flag=True, help="Solve for one error in time zero."),
    option("--checkerboard", is_flag=True, help="Add a checkerboard test."),
)
