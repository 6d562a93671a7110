"""miniSEED, through ObsPy.

It holds no geometry and no shot time, so times count from the file's earliest sample.
"""

import re
from pathlib import Path

import numpy as np

from torchtomo.errors import InputError
from torchtomo.io.records.formats.recordfile import RecordFile

_COMPONENTS = {"Z": "z", "N": "y", "E": "x", "1": "x", "2": "y"}


def is_miniseed(head: bytes) -> bool:
    """By a file's first bytes."""
    return bool(re.match(rb"[0-9 \0]{5}[0-9][DRQM][ \0][A-Za-z0-9 ]{10}", head))


def read_miniseed(path: Path) -> RecordFile:
    """Each channel is a trace."""
    try:
        import obspy
    except ImportError:
        raise InputError(
            f"{path} is miniSEED, which needs ObsPy; install it with: pip install obspy"
        ) from None
    try:
        with path.open("rb") as file:
            stream = obspy.read(file, format="MSEED")
    except Exception as error:  # ObsPy raises bare Exception for a damaged file
        raise InputError(
            f"{path}: ObsPy cannot read this miniSEED file ({error}); export it again"
        ) from None
    count = len(stream)
    if len({trace.id for trace in stream}) < count:
        raise InputError(
            f"{path}: a channel has gaps or overlaps; cut one continuous window for each shot"
        )
    earliest = min(trace.stats.starttime for trace in stream)
    stations = [trace.stats.station for trace in stream]
    return RecordFile(
        path=path,
        format="miniSEED",
        samples=np.array([trace.stats.npts for trace in stream]),
        interval=np.array([trace.stats.delta for trace in stream]),
        start=np.array([trace.stats.starttime - earliest for trace in stream]),
        source=np.full((count, 3), np.nan),
        receiver=np.full((count, 3), np.nan),
        source_station=np.full(count, np.nan),
        receiver_station=np.array([float(name) if name.isdigit() else np.nan for name in stations]),
        record=np.zeros(count, int),
        dead=np.zeros(count, bool),
        component=np.array([_COMPONENTS.get(trace.stats.channel[-1:], "") for trace in stream]),
        read=lambda indices: [stream[int(index)].data.astype(np.float64) for index in indices],
        doubts={
            "start": "miniSEED has no shot time, so the shot was taken to be at the earliest sample"
        },
    )
