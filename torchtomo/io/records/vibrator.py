"""Vibrator records, correlated with their sweep as they are read."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import scipy  # which loads its slow `signal` only when that is used

from torchtomo.errors import InputError, warn
from torchtomo.io.records.formats.recordfile import RecordFile, Sweep
from torchtomo.io.records.options import ReadOptions

# A pilot sounds for as long as it exceeds this share of its peak.
AUDIBLE = 0.05
# A correlated pilot is a pulse, with little energy for its peak. A sweep has that of its whole
# length, and so lasts for more than this share of the record.
SHORTEST_SWEEP = 0.25
# A zero-phase wave begins before it arrives. This share of the listening time is kept for that.
LEAD = 0.2
# Crews taper about this share of a sweep at each end.
TAPER = 0.05


def _pilots(file: RecordFile, options: ReadOptions) -> np.ndarray:
    """For each trace, the index of the pilot of its field record, or -1."""
    pilots = np.full(len(file), -1)
    for record in np.unique(file.record):
        traces = np.flatnonzero(file.record == record)
        if options.pilot is None:
            named = traces[np.isin(traces, file.sweep.pilots)]
        elif options.pilot < len(traces):
            named = traces[options.pilot :]
        else:
            raise InputError(
                f"{file.path} has a record of only {len(traces)} traces; count `pilot` from 0"
            )
        pilots[traces] = named[0] if len(named) else -1
    # A file may hold one pilot for all its records.
    return np.where(pilots < 0, pilots.max(), pilots)


def _duration(pilot: np.ndarray) -> int:
    """In samples; zero unless it is a sweep."""
    size = np.abs(np.nan_to_num(pilot - np.median(pilot)))
    is_loud = size > AUDIBLE * size.max()
    return int(np.flatnonzero(is_loud)[-1]) + 1 if is_loud.mean() > SHORTEST_SWEEP else 0


def _linear_sweep(sweep: Sweep, interval: float) -> np.ndarray:
    """A sine that starts from rest."""
    time = np.arange(0, sweep.length, interval)
    phase = 2 * np.pi * time * (sweep.start + (sweep.end - sweep.start) * time / (2 * sweep.length))
    return np.sin(phase) * scipy.signal.windows.tukey(len(time), 2 * TAPER)


def _shaped(pilot: np.ndarray) -> np.ndarray:
    """Tapered over its length, and so over its band. Sharp edges would ring ahead of each wave."""
    length = _duration(pilot) or len(pilot)
    return (pilot - pilot.mean())[:length] * scipy.signal.windows.cosine(length)


def _correlated(
    file: RecordFile, reference: Callable[[int], np.ndarray], duration: int, start: np.ndarray
) -> RecordFile:
    """`reference` gives each trace's sweep, and `start` is the time of no lag."""
    samples = int(file.samples.min())
    # Past the listening time the sweep's end is lost, and the band narrows, but waves still show.
    listening = max(samples - duration, round(LEAD * samples))
    lead = round(LEAD * listening)

    def read(indices: np.ndarray) -> list[np.ndarray]:
        rows = []
        for index, trace in zip(indices, file.read(indices), strict=True):
            sweep = reference(int(index))
            no_lag = len(sweep) - 1
            full = scipy.signal.correlate(trace - trace.mean(), sweep, method="fft")
            rows.append(np.pad(full, (lead, 0))[no_lag : no_lag + lead + listening])
        return rows

    return replace(
        file,
        samples=np.full(len(file), lead + listening),
        start=start - lead * file.interval,
        read=read,
        zero_phase=True,
    )


def _with_pilots(file: RecordFile, pilots: np.ndarray, duration: int) -> RecordFile:
    @cache
    def shaped(pilot: int) -> np.ndarray:
        return _shaped(file.read(np.array([pilot]))[0])

    start = file.start - file.start[pilots]
    correlated = _correlated(file, lambda index: shaped(pilots[index]), duration, start)
    return replace(correlated, dead=file.dead | (pilots == np.arange(len(file))))


def _with_a_stated_sweep(file: RecordFile, sweep: Sweep) -> RecordFile:
    interval = float(file.interval[0])
    if sweep.length > file.samples.min() * interval or 2 * max(sweep[:2]) * interval > 1:
        raise InputError(
            f"{file.path} cannot hold a sweep of {sweep.start:g} to {sweep.end:g} Hz in "
            f"{sweep.length:g} s; give `sweep` in hertz and seconds, or none if it is correlated"
        )
    shaped = _shaped(_linear_sweep(sweep, interval))
    return _correlated(file, lambda _: shaped, len(shaped), file.start)


def correlated(file: RecordFile, options: ReadOptions) -> RecordFile:
    """As the options or the headers ask. The records of any other source are unchanged."""
    if not options.correlate:
        return file
    if options.sweep is not None:
        return _with_a_stated_sweep(file, Sweep(*options.sweep))
    sweep = file.sweep
    pilots = _pilots(file, options)
    duration = _duration(file.read(pilots[:1])[0]) if pilots[0] >= 0 else 0
    if options.pilot is not None and not duration:
        raise InputError(f"{file.path}: trace {pilots[0]} holds no sweep; count `pilot` from 0")
    if duration and (options.pilot is not None or not sweep.is_correlated):
        return _with_pilots(file, pilots, duration)
    if not (sweep.length > 0 and sweep.start != sweep.end):
        return file
    if sweep.is_correlated or sweep.length >= file.samples.min() * file.interval[0]:
        return replace(file, zero_phase=True)
    if sweep.is_correlated is None:
        warn(
            f"{file.path.name}: the headers describe a sweep, but not whether the records are "
            'correlated; if not, give `sweep` or `pilot`, and if so `convention="zero-phase"`'
        )
        return file
    if not sweep.is_linear:
        raise InputError(
            f"{file.path} is uncorrelated, and its sweep is not linear; give the channel that "
            "recorded it as `pilot`, or `correlate=False` if the headers are wrong"
        )
    warn(
        f"{file.path.name} is uncorrelated and has no pilot, so its sweep was made from the "
        "headers; another phase at its start would shift all times by part of a period"
    )
    return _with_a_stated_sweep(file, sweep)
