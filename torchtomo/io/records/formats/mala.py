"""MALÅ radar: samples in .rd3 or .rd7, their timing in .rad, and crosshole depths in .tlf."""

from pathlib import Path

import numpy as np

from torchtomo.errors import InputError, warn
from torchtomo.io.records.formats.recordfile import RecordFile, check_limits
from torchtomo.io.tables.table import read_table
from torchtomo.io.tables.text import Numbers, read_lines
from torchtomo.io.tables.units import MICROSECOND
from torchtomo.paths import PathLike

SAMPLE_TYPES = {".rd3": "<i2", ".rd7": "<i4"}
# A row of .tlf is one sweep: its first and last trace, then the depths of the moving antenna at
# its start and its end, then the depth of the fixed antenna.
_SWEEP_COLUMNS = ("trace", "last_trace", "receiver_depth", "last_depth", "source_depth")


def _beside(path: Path, ending: str) -> Path | None:
    """The file of the same name with another ending, in either letter case."""
    candidates = (path.with_suffix(ending), path.with_suffix(ending.upper()))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _settings(path: Path) -> dict[str, float]:
    """The numbers in the .rad file that the samples depend on. LAST TRACE may be missing."""
    entries = (line.partition(":") for line in read_lines(path))
    texts = {name.strip(' "').upper(): value.strip(' "') for name, _, value in entries}
    texts = {name: texts.get(name, "") for name in ("SAMPLES", "FREQUENCY", "LAST TRACE")}
    numbers = Numbers(texts.values())
    settings = {name: numbers.parse(text, f"{path}, {name}") for name, text in texts.items()}
    for name in ("SAMPLES", "FREQUENCY"):
        if not settings[name] >= 1:
            raise InputError(f"{path} gives no {name} of 1 or more; copy it from the radar again")
    return settings


def _depths(path: Path, traces: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each trace's sweep, and the depths of its fixed and moving antennas, or NaN."""
    table = read_table(path, columns=_SWEEP_COLUMNS)
    first_trace = table.integers("trace")
    last_trace = table.integers("last_trace")
    first_depth = table.values("receiver_depth")
    last_depth = table.values("last_depth")
    fixed_depth = table.values("source_depth")

    sweep = np.full(traces, -1)
    fixed = np.full(traces, np.nan)
    moving = np.full(traces, np.nan)
    for row, (first, last) in enumerate(zip(first_trace, last_trace, strict=True)):
        members = slice(first, last + 1)
        if not 0 <= first <= last < traces or (sweep[members] >= 0).any():
            raise InputError(
                f"{table.place(row)}: traces {first} to {last} overlap another sweep or are not "
                f"among the {traces} recorded; check that this .tlf belongs to the record"
            )
        sweep[members] = row
        fixed[members] = fixed_depth[row]
        moving[members] = np.linspace(first_depth[row], last_depth[row], last - first + 1)
    return sweep, fixed, moving


def _down_a_hole(depth: np.ndarray) -> np.ndarray:
    """Positions under the origin, until the hole options say where the hole is."""
    return depth[:, None] * [0.0, 0.0, -1.0] + 0.0


def read_mala(path: Path) -> RecordFile:
    """The fixed antenna is taken as the source. Times are reciprocal, so it need not have been."""
    header = _beside(path, ".rad")
    if header is None:
        raise InputError(f"{path} is MALÅ radar, and needs its .rad file; put that beside it")
    settings = _settings(header)
    samples = int(settings["SAMPLES"])
    sample_type = np.dtype(SAMPLE_TYPES[path.suffix.lower()])
    traces, leftover = divmod(path.stat().st_size, samples * sample_type.itemsize)
    if leftover or traces < settings["LAST TRACE"]:
        raise InputError(
            f"{path} ends inside or before trace {traces}, with the {samples} samples a trace that "
            f"{header.name} gives; it is truncated or the two do not belong together"
        )
    check_limits(path, traces, samples)

    unknown = np.full(traces, np.nan)
    sweep = np.zeros(traces, int)
    fixed = moving = unknown
    if sweeps := _beside(path, ".tlf"):
        sweep, fixed, moving = _depths(sweeps, traces)

    def read(indices: np.ndarray) -> list[np.ndarray]:
        stored = np.memmap(path, sample_type, "r", shape=(traces, samples))
        return list(np.array(stored[indices], np.float64))

    return RecordFile(
        path=path,
        format="MALÅ",
        samples=np.full(traces, samples),
        interval=np.full(traces, MICROSECOND / settings["FREQUENCY"]),
        start=np.zeros(traces),
        source=_down_a_hole(fixed),
        receiver=_down_a_hole(moving),
        source_station=unknown,
        receiver_station=unknown,
        record=sweep,
        dead=np.zeros(traces, bool),
        component=np.full(traces, ""),
        read=read,
        doubts={
            "start": "MALÅ files hold no time zero, so times count from the first sample "
            "unless `air_shots` and `air_distance` are given"
        },
        has_only_depths=sweeps is not None,
    )


def warn_of_reversed_sweeps(logged: RecordFile, placed: RecordFile, table: PathLike) -> None:
    """Compare the depths that the radar `logged` with those that a geometry `table` gave it.

    The file keeps traces as they were recorded, but tables often number each sweep from its top.
    """
    known = np.isfinite(logged.receiver[:, 2] + placed.receiver[:, 2])
    in_one_sweep = np.diff(logged.record[known]) == 0
    steps = np.diff(logged.receiver[known, 2]) * np.diff(placed.receiver[known, 2])
    reversed_sweeps = np.unique(logged.record[known][1:][in_one_sweep & (steps < 0)])
    if len(reversed_sweeps):
        warn(
            f"{table}: in {len(reversed_sweeps)} sweeps of {logged.path.name} the depths run the "
            "other way than in its .tlf, so those traces get the wrong positions; number the rows "
            "in the order of recording, or give `source_hole` and `receiver_hole` in place of "
            "`geometry`"
        )
