"""What a user can say about records, over and above their headers."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from torchtomo.errors import InputError, require_positive
from torchtomo.io.records.header_bytes import parsed_bytes
from torchtomo.layout.types import Kind, check_kind
from torchtomo.paths import PathLike

_PLACING_OPTIONS = (
    "geometry",
    "source_stations",
    "receiver_stations",
    "source_hole",
    "receiver_hole",
)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What overrides or completes the headers. docs/formats.md describes each file.

    Parameters
    ----------
    geometry : path, optional
        A table of positions by file and trace, in place of the headers'.
    topography : path, optional
        Rows of x, [y,] and the ground's elevation, m; or a GeoTIFF.
    crs : str, optional
        The map's coordinate system, into which any longitude and latitude in those two are
        projected. By default it is the `geometry`'s zone of UTM.
    first_sample_time : float, optional
        After the shot, s. It is negative for a pre-trigger.
    sample_interval : float, optional
        In place of the headers', s.
    source_stations, receiver_stations : path, optional
        Rows of station, x, [y,] z for the headers' station numbers.
    source_hole, receiver_hole : path, optional
        A collar and a deviation log. That end's positions are then depths along the hole.
    component : str, optional
        Use only this one: "x", "y" or "z" by the headers, or "1", "2" or "3" by its order at each
        receiver. Two, as in "x+y" or "2+3", are turned to the strongest motion at each receiver.
    stack : {"add", "subtract"}, optional
        Add repeated shots, or subtract opposite blows.
    layout : {"surface", "buried", "underground", "map"}, optional
        Where the ground is. An inversion takes it too, unless it has its own.
    antenna_offset : float, optional
        Down each hole, from the recorded depth to the sensor, m.
    air_shots : path or sequence of path
        Radar records that set time zero: one, or one before the survey and one after.
    air_distance : float, optional
        Between the antennas in those, m.
    header_bytes : str, optional
        Where SEG-Y's trace headers keep the positions, as in "source_x=181,receiver_x=189:f4".
        With "offset=37" the receivers are placed by their offsets.
    spread : (float, float), optional
        The first channel's x and the step to the next, m, for every record. The line is level.
    shots : sequence of float
        The source's x for each field record, in the order of the files, m.
    pilot : int, optional
        The channel of each record, from 0, that holds the sweep to correlate with.
    sweep : (float, float, float), optional
        A linear one to correlate with: its first and last frequency, Hz, and its length, s.
    correlate : bool
        Correlate the records that the headers call an uncorrelated vibrator's.

    Examples
    --------
    >>> records = tt.read_records("shots", tt.ReadOptions(first_sample_time=-0.02))
    >>> float(records[0].starts[0])
    -0.02
    """

    geometry: PathLike | None = None
    topography: PathLike | None = None
    crs: str | None = None
    first_sample_time: float | None = None
    sample_interval: float | None = None
    source_stations: PathLike | None = None
    receiver_stations: PathLike | None = None
    source_hole: PathLike | None = None
    receiver_hole: PathLike | None = None
    component: str | None = None
    stack: Literal["add", "subtract"] | None = None
    layout: Kind | None = None
    antenna_offset: float | None = None
    air_shots: PathLike | Sequence[PathLike] = ()
    air_distance: float | None = None
    header_bytes: str | None = None
    spread: tuple[float, float] | None = None
    shots: Sequence[float] = ()
    pilot: int | None = None
    sweep: tuple[float, float, float] | None = None
    correlate: bool = True

    def _check_line_and_sweep(self) -> None:
        for name in ("spread", "shots", "sweep"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, values := tuple(map(float, given)))
                if not all(map(math.isfinite, values)):
                    raise InputError(f"`{name}` is {values}; give finite numbers")
        parsed_bytes(self.header_bytes)
        if self.spread is not None and (len(self.spread) != 2 or self.spread[1] == 0):
            raise InputError("give `spread` as the first channel's x and a step other than zero")
        if self.geometry is not None and (self.spread or self.shots or self.header_bytes):
            raise InputError(
                "`geometry` gives all positions; drop `spread`, `shots` and `header_bytes`"
            )
        if self.sweep is not None and (len(self.sweep) != 3 or min(self.sweep) <= 0):
            raise InputError("give `sweep` as two frequencies and a length, all above zero")
        if self.pilot is not None and self.pilot < 0:
            raise InputError(f"`pilot` is {self.pilot}; count channels from 0")
        if (self.pilot is not None) + (self.sweep is not None) + (not self.correlate) > 1:
            raise InputError("give only one of `pilot`, `sweep` and `correlate=False`")

    def __post_init__(self) -> None:
        self._check_line_and_sweep()
        check_kind(self.layout)
        require_positive("sample_interval", self.sample_interval, "a time in seconds")
        require_positive("air_distance", self.air_distance, "a length in metres")
        if not math.isfinite(self.first_sample_time or 0):
            raise InputError("`first_sample_time` is not a number; give a time in seconds")
        if not math.isfinite(self.antenna_offset or 0):
            raise InputError("`antenna_offset` is not a number; give a length in metres")
        if self.antenna_offset is not None and not (self.source_hole or self.receiver_hole):
            raise InputError(
                "`antenna_offset` is along a hole; give `source_hole` and `receiver_hole` too"
            )
        if bool(self.air_shots) != (self.air_distance is not None):
            raise InputError(
                "`air_shots` and `air_distance` go together; no radar file holds the distance"
            )
        if self.air_shots and self.first_sample_time is not None:
            raise InputError(
                "`air_shots` and `first_sample_time` both set time zero; give one of them"
            )


def gives_positions(options: ReadOptions) -> bool:
    """Whether any file or stated spread gives positions in place of the headers."""
    return any(getattr(options, name) is not None for name in ("spread", *_PLACING_OPTIONS))


def air_shot_files(options: ReadOptions) -> Sequence[PathLike]:
    """`air_shots` as a sequence, even if it is one path."""
    given = options.air_shots
    return [given] if isinstance(given, str | os.PathLike) else given


def as_stored(options: ReadOptions) -> dict[str, Any]:
    """The options that were given, as plain values that mean the same in any working folder."""
    defaults = vars(ReadOptions())
    given = {name: value for name, value in vars(options).items() if value != defaults[name]}
    for name in {"topography", *_PLACING_OPTIONS} & set(given):
        given[name] = str(Path(given[name]).absolute())
    if options.air_shots:
        given["air_shots"] = [str(Path(path).absolute()) for path in air_shot_files(options)]
    return given
