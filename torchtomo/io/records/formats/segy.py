"""SEG-Y revisions 0 to 2, and Seismic Unix.

segyio reads the samples wherever it reads them right. It misreads unnormalised IBM floats, 24-bit
integers and some extended headers, and guesses at intervals and delays, so those are taken from the
bytes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import segyio
from segyio import TraceField as Field

from torchtomo.io.records.formats import segy_structure as header
from torchtomo.io.records.formats.recordfile import RecordFile, Sweep
from torchtomo.io.records.formats.segy_structure import IBM, IEEE, SAMPLE_TYPES, Structure
from torchtomo.io.records.header_bytes import HeaderBytes
from torchtomo.layout.units import FOOT

_METRES = 1  # the measurement system
# Trace identification codes, at byte 29.
_DEAD = 2
# Dummy, time break, uphole, sweep, timing, water break, gun and vibrator signals, velocities.
_AUXILIARY = (*range(3, 11), *range(18, 23))
# Revision 2 adds tables, depth-domain data and potential fields. Before it, these codes were free.
_AUXILIARY_FROM_REVISION_2 = tuple(range(23, 27))
# The sweep, and the vibrator's reference signal.
_PILOTS = (6, 21)
_RECOVERED = (2, 3, 4)  # for spherical divergence, by an automatic gain, or otherwise
# Beyond any recorder's range, so a larger value is some other number.
_MOST_DECIBELS, _MOST_HALVINGS = 200, 64
_LINEAR = 1  # the sweep's type
_IS_CORRELATED: dict[float, bool] = {1: False, 2: True}
_STANDARD_BYTES: HeaderBytes = {
    "source_x": (Field.SourceX, "i4"),
    "source_y": (Field.SourceY, "i4"),
    "source_z": (Field.SourceSurfaceElevation, "i4"),
    "source_depth": (Field.SourceDepth, "i4"),
    "receiver_x": (Field.GroupX, "i4"),
    "receiver_y": (Field.GroupY, "i4"),
    "receiver_z": (Field.ReceiverGroupElevation, "i4"),
    "offset": (Field.offset, "i4"),
}
_COMPONENTS = {12: "z", 13: "y", 14: "x", 15: "z", 16: "y", 17: "x"}
# The intervals that recorders offer, µs: round numbers, and those of the usual sampling rates.
_ROUND_INTERVALS = np.outer([1, 10, 100, 1000, 10000], [1, 2, 2.5, 4, 5, 8]).ravel()
_SAMPLING_RATES_KHZ = np.array([0.8, 3, 6, 8, 12, 16, 24, 32, 44.1, 48, 64, 96])
_USUAL_INTERVALS = np.concatenate([_ROUND_INTERVALS, 1000 / _SAMPLING_RATES_KHZ])


# The codes for coordinates in arc seconds or degrees, and for lengths in feet.
_GEOGRAPHIC = (2, 3, 4)
_FEET = 2
# Outside these limits, µs, the extended interval is not a number that anyone wrote.
_EXTENDED_INTERVALS = (1e-9, 1e12)
_MICROSECONDS, _MILLISECONDS, _MILLIMETRES = 1e6, 1e3, 1000


def _is_ordinary(structure: Structure) -> bool:
    """Whether segyio would find the traces where they are, and decode them rightly."""
    extensions = [
        structure.binary(entry) for entry in (header.TEXT_HEADERS, header.EXTENDED_SAMPLES)
    ]
    return (
        (structure.first, structure.header) == (header.FILE_HEADER, header.TRACE_HEADER)
        and structure.samples == structure.binary(header.SAMPLES) < 1 << 15
        and not any(extensions)
        and structure.first + structure.traces * structure.stride == structure.path.stat().st_size
        and structure.code != IBM
        and SAMPLE_TYPES[structure.code] not in ("i3", "u3")
    )


def _from_24_bits(raw: np.ndarray, order: str, *, is_signed: bool) -> np.ndarray:
    low_byte_first = raw.reshape(len(raw), -1, 3)[..., :: 1 if order == "<" else -1]
    values = low_byte_first @ np.array([1.0, 2**8, 2**16])
    return values - 2**24 * (values >= 2**23) if is_signed else values


def _from_ibm(words: np.ndarray) -> np.ndarray:
    fraction = (words & 0xFFFFFF) / 2**24
    exponent = ((words >> 24) & 0x7F).astype(int) - 64
    return np.where(words >> 31, -fraction, fraction) * 16.0**exponent


def _read(structure: Structure, indices: np.ndarray) -> list[np.ndarray]:
    if _is_ordinary(structure):
        endian = "big" if structure.order == ">" else "little"
        with segyio.open(structure.path, ignore_geometry=True, endian=endian) as file:
            return [file.trace.raw[int(index)].astype(np.float64) for index in indices]
    kind = SAMPLE_TYPES[structure.code]
    raw = np.array(structure.rows()[indices, structure.header :])
    if kind in ("i3", "u3"):
        return list(_from_24_bits(raw, structure.order, is_signed=kind == "i3"))
    words = raw.view(structure.order + kind)
    return list(_from_ibm(words) if structure.code == IBM else words.astype(np.float64))


def _scaled(values: np.ndarray, scalar: np.ndarray) -> np.ndarray:
    size = np.maximum(np.abs(scalar), 1)
    return np.where(scalar < 0, values / size, values * size)


def _in_seconds(structure: Structure, times: np.ndarray) -> np.ndarray:
    # SU, and many revision 0 writers, keep other things in the bytes of the time scalar.
    scalar = structure.field(Field.ScalarTraceHeader, "i2") * bool(structure.file_header)
    scalar *= np.isin(np.abs(scalar), (10, 100, 1000, 10000))
    return _scaled(times, scalar) / _MILLISECONDS


def time_unit(structure: Structure) -> np.ndarray:
    """Of the delay and the statics in each trace's header, s."""
    return _in_seconds(structure, np.ones(structure.traces))


def _likely_interval(microseconds: float) -> float | None:
    """The usual interval, µs, that this one may have been rounded or cut from; None if it is usual.

    Cutting can lose a whole microsecond, since 20 µs may be 19.9999 in floating point.
    """
    excess = _USUAL_INTERVALS - microseconds
    candidates = _USUAL_INTERVALS[(excess > -1) & (excess <= 1)]
    if not len(candidates) or microseconds in candidates:
        return None
    return float(candidates[np.abs(candidates - microseconds).argmin()])


def _interval(structure: Structure, faults: dict[str, str], doubts: dict[str, str]) -> np.ndarray:
    own = structure.field(Field.TRACE_SAMPLE_INTERVAL, "u2")
    shared = structure.binary(header.INTERVAL)
    exact = structure.binary(header.EXTENDED_INTERVAL) if structure.revision == 2 else 0
    if _EXTENDED_INTERVALS[0] < exact < _EXTENDED_INTERVALS[1]:
        return np.full(structure.traces, exact / _MICROSECONDS)
    microseconds = np.where(own > 0, own, shared)
    if not microseconds.all():
        faults["interval"] = "the headers give no sample interval"
    elif shared and (microseconds != shared).any():
        index = np.argmax(microseconds != shared)
        faults["interval"] = (
            f"the sample interval is {shared:g} µs in the file header, "
            f"{own[index]:g} in trace {index}"
        )
    elif likely := _likely_interval(microseconds[0]):
        doubts["interval"] = (
            f"the sample interval of {microseconds[0]:g} µs may be {likely / _MICROSECONDS:.6g} s "
            "cut to whole microseconds, which would put every time out by "
            f"{abs(microseconds[0] / likely - 1):.2%}"
        )
    return microseconds / _MICROSECONDS


def _lengths(
    structure: Structure, stated: HeaderBytes, faults: dict[str, str]
) -> dict[str, np.ndarray]:
    """Each coordinate and the offset, m, from the standard's bytes unless others are `stated`."""
    on_the_map = structure.field(Field.SourceGroupScalar, "i2")
    upwards = structure.field(Field.ElevationScalar, "i2")
    unit = FOOT if structure.binary(header.MEASUREMENT_SYSTEM) == _FEET else 1.0
    lengths = {}
    for name, (byte, kind) in (_STANDARD_BYTES | stated).items():
        values = structure.field(byte, kind)
        if name != "offset" and kind != "f4":
            values = _scaled(values, on_the_map if name[-2:] in ("_x", "_y") else upwards)
        lengths[name] = unit * values
    if not stated and np.isin(structure.field(Field.CoordinateUnits, "i2"), _GEOGRAPHIC).any():
        faults["geometry"] = (
            "its coordinates are geographic (trace header byte 89) and must be projected to metres"
        )
    return lengths


def _points(lengths: dict[str, np.ndarray], end: str) -> np.ndarray:
    z = lengths[f"{end}_z"] - lengths.get(f"{end}_depth", 0)
    return np.stack([lengths[f"{end}_x"], lengths[f"{end}_y"], z], -1)


def _descaling(structure: Structure) -> np.ndarray:
    """From the amplifier's gain in decibels, and the weighting factor, which is a power of two."""
    decibels = structure.field(Field.InstrumentGainConstant, "i2")
    halvings = structure.field(Field.TraceWeightingFactor, "i2")
    is_stated = (np.abs(decibels) < _MOST_DECIBELS) & (np.abs(halvings) < _MOST_HALVINGS)
    return 10 ** (-decibels * is_stated / 20) * 2 ** (-halvings * is_stated)


def _sweep(structure: Structure, kind: np.ndarray) -> Sweep:
    """From the file's header, or else the first trace's."""

    def stated(entry: header.Entry, byte: int) -> float:
        return structure.binary(entry) or float(structure.field(byte, "i2")[0])

    return Sweep(
        start=stated(header.SWEEP_START, Field.SweepFrequencyStart),
        end=stated(header.SWEEP_END, Field.SweepFrequencyEnd),
        length=stated(header.SWEEP_LENGTH, Field.SweepLength) / _MILLISECONDS,
        is_linear=stated(header.SWEEP_TYPE, Field.SweepType) <= _LINEAR,
        is_correlated=_IS_CORRELATED.get(stated(header.CORRELATED, Field.Correlated)),
        pilots=tuple(np.flatnonzero(np.isin(kind, _PILOTS)).tolist()),
    )


def _reaches_origin(receivers: np.ndarray) -> bool:
    """Whether a spread could have a channel at the origin without doubling in size."""
    return bool((np.abs(receivers).min(0) <= np.ptp(receivers, axis=0)).all())


def read_segy(structure: Structure, header_bytes: HeaderBytes) -> RecordFile:
    """Or SU, which has the same trace headers."""
    faults: dict[str, str] = {}
    doubts: dict[str, str] = {}
    lengths = _lengths(structure, header_bytes, faults)
    source, receiver = _points(lengths, "source"), _points(lengths, "receiver")
    kind = structure.field(Field.TraceIdentificationCode, "i2").astype(int)
    auxiliary = np.isin(kind, _AUXILIARY + _AUXILIARY_FROM_REVISION_2 * (structure.revision == 2))
    dead = auxiliary | (kind == _DEAD)
    # An idle channel often has no position, and would stretch the model to the map's origin.
    if receiver[~dead].any() and not _reaches_origin(receiver[~dead]):
        unplaced = dead & ~receiver.any(-1)
        receiver[unplaced] = source[unplaced]

    def station(byte: int) -> np.ndarray:
        numbers = structure.field(byte, "i4")
        return numbers if numbers.any() else np.full(structure.traces, np.nan)

    def read(indices: np.ndarray) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return _read(structure, indices)

    return RecordFile(
        path=structure.path,
        format="SEG-Y" if structure.file_header else "SU",
        samples=np.full(structure.traces, structure.samples),
        interval=_interval(structure, faults, doubts),
        start=_in_seconds(structure, structure.field(Field.DelayRecordingTime, "i2")),
        source=source,
        receiver=receiver,
        source_station=station(Field.EnergySourcePoint),
        receiver_station=station(Field.TraceNumber),
        record=structure.field(Field.FieldRecord, "i4").astype(int),
        dead=dead,
        component=np.select([kind == code for code in _COMPONENTS], list(_COMPONENTS.values()), ""),
        read=read,
        faults=faults,
        doubts=doubts,
        offset=lengths["offset"],
        descaling=_descaling(structure),
        is_gained=structure.binary(header.AMPLITUDE_RECOVERY) in _RECOVERED,
        sweep=_sweep(structure, kind),
    )


@contextmanager
def new_segy(path: Path, traces: np.ndarray, interval: int, fold: int) -> Iterator[segyio.SegyFile]:
    """A file of revision 1 with these `traces`, of which `fold` make an ensemble, and no headers.

    `interval` is in the header's own unit.
    """
    spec = segyio.spec()
    spec.format = IEEE
    spec.tracecount = len(traces)
    spec.samples = np.arange(traces.shape[1])
    with segyio.create(path, spec) as file:
        # By itself, segyio declares all the traces as one ensemble, and as auxiliary ones too.
        file.bin.update(ntrpr=fold, nart=0, hdt=interval, dto=interval, mfeet=_METRES)
        # Revision 0 has no IEEE floats. segyio raises it further if the traces' length needs that.
        file.bin.update(rev=max(file.bin[segyio.BinField.SEGYRevision], 1), trflag=1)
        file.trace = np.ascontiguousarray(traces, np.float32)
        yield file


def write_segy(
    path: Path,
    traces: np.ndarray,
    interval: float,
    start: float,
    ends: np.ndarray,
    record: np.ndarray,
) -> None:
    """`ends` : (traces, 6) are kept to the mm, `interval` to the µs and `start` to the ms."""
    microseconds = round(interval * _MICROSECONDS)
    shared = {
        Field.SourceGroupScalar: -_MILLIMETRES,
        Field.ElevationScalar: -_MILLIMETRES,
        Field.TraceIdentificationCode: 1,
        Field.TRACE_SAMPLE_INTERVAL: microseconds,
        Field.TRACE_SAMPLE_COUNT: traces.shape[1],
        Field.DelayRecordingTime: round(start * _MILLISECONDS),
    }
    places = [Field.SourceX, Field.SourceY, Field.SourceSurfaceElevation]
    places += [Field.GroupX, Field.GroupY, Field.ReceiverGroupElevation]
    fold = int(np.unique(record, return_counts=True)[1].max())
    with new_segy(path, traces, microseconds, fold) as file:
        for index, row in enumerate(np.rint(_MILLIMETRES * ends).astype(int)):
            own = dict(zip(places, row, strict=True)) | {Field.FieldRecord: record[index]}
            file.header[index] = shared | own
