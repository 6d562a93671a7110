"""Signs, in the headers alone, that the records are not what they claim to be."""

from collections.abc import Sequence

import numpy as np

from torchtomo.io.records.formats.recordfile import RecordFile, located
from torchtomo.io.records.options import ReadOptions, gives_positions
from torchtomo.layout.doubts import unset_elevations
from torchtomo.layout.points import spacing
from torchtomo.layout.types import HALF, NO_LENGTH, Doubt, Pairs, distinct_rows

# The limits of any first arrival's speed, m/s.
_SLOWEST_WAVE = 100.0
_FASTEST_SEISMIC = 1e4
_LIGHT = 3e8
# Only radar is sampled faster than this, s.
_RADAR_INTERVAL = 1e-8
# A spread that the slowest wave crosses in fewer samples than this is not measured in metres.
_FEWEST_SAMPLES_ACROSS = 4
# A deviation survey gives no finer steps than this, m. As degrees it is 100 m between geophones.
_FINEST_HOLE_SURVEY = 1e-3
# Positions in metres are seldom given to more decimals than this.
_TAPE_DECIMALS = 3
# The channels of one receiver: three components, and perhaps a hydrophone.
_MOST_COMPONENTS = 4
# Degrees span less than this share of their size, and are never above that.
_DEGREES_SPAN, _FULL_CIRCLE = 0.1, 360
# A hole has many levels at one place on the map, and a slope has one at each.
_FEWEST_LEVELS, _LEVELS_A_PLACE = 4, 3
_SHALLOWEST_DEPTH = 0.25  # of the deepest


class Headers:
    """The headers of all traces that have a position, each as one array."""

    def __init__(self, files: Sequence[RecordFile]) -> None:
        self._files = [(file, located(file)) for file in files]
        self.file = np.repeat(np.arange(len(files)), [mask.sum() for _, mask in self._files])
        self.pairs = Pairs.untimed(self["source"], self["receiver"])

    def __getitem__(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(file, name)[mask] for file, mask in self._files])


def _look_like_degrees(places: np.ndarray) -> bool:
    """Whether map positions are in the range of degrees, close together, and finer than a tape."""
    is_far_from_origin = np.ptp(places, axis=0).max() < _DEGREES_SPAN * np.abs(places).min()
    is_fine = (np.abs(places - places.round(_TAPE_DECIMALS)) > NO_LENGTH).any(0).all()
    return bool(is_far_from_origin and is_fine and np.abs(places).max() <= _FULL_CIRCLE)


def _not_in_metres(headers: Headers) -> Doubt | None:
    stations = headers.pairs.stations
    places = distinct_rows(stations[:, :2])[0]
    extent = np.ptp(places, axis=0).max()
    if extent >= _SLOWEST_WAVE * _FEWEST_SAMPLES_ACROSS * headers["interval"].min():
        return None
    # A hole is narrow on the map too. It has many levels at each place, or measurable steps.
    is_steep = np.ptp(stations[:, 2]) > extent
    is_vertical_hole = len(stations) > 2 * len(places)
    is_deviated_hole = is_steep and _FINEST_HOLE_SURVEY <= spacing(places) < np.inf
    traces_a_shot = len(headers.pairs) / len(headers.pairs.shots)
    is_one_receiver = len(stations) == 1 and traces_a_shot <= _MOST_COMPONENTS
    if is_vertical_hole or is_deviated_hole or is_one_receiver:
        return None
    remedy = "give the positions in metres with `geometry`"
    if _look_like_degrees(places):
        x, y = places[0]
        return Doubt(
            f"the receivers are all at about {x:.6g}, {y:.6g}, which seems to be "
            f"longitude and latitude in degrees; {remedy}",
            "the positions are in degrees",
        )
    if len(places) < 3 or is_steep:
        return None
    return Doubt(
        f"the receivers span only {extent:.2g} m, so they may be in kilometres or degrees; "
        f"if so, {remedy}"
    )


def _out_of_reach(headers: Headers) -> Doubt | None:
    offset = headers.pairs.offset
    end = headers["start"] + headers["interval"] * headers["samples"]
    fastest = np.where(headers["interval"] < _RADAR_INTERVAL, _LIGHT, _FASTEST_SEISMIC)
    unreached = offset > fastest * end
    if unreached.mean() <= HALF:
        return None
    return Doubt(
        f"no wave could cross the offsets of {unreached.sum():,} of {len(offset):,} traces, "
        f"typically {np.median(offset[unreached]):.4g} m, before their records end at "
        f"{np.median(end[unreached]):.3g} s; check the positions' units and scalar (`geometry`), "
        "`sample_interval` and `first_sample_time`"
    )


def _station_numbers(headers: Headers) -> Doubt | None:
    def follows_stations(end: str) -> bool:
        return np.ptp(headers[end][:, 0] - headers[f"{end}_station"]) == 0

    receivers = headers.pairs.receivers
    is_bare_line = np.ptp(receivers[:, 0]) > 2 and not receivers[:, 1:].any()
    if not (is_bare_line and follows_stations("source") and follows_stations("receiver")):
        return None
    return Doubt(
        "the positions rise by one with each station, so they may be station numbers, not metres; "
        "if so, give `source_stations` and `receiver_stations`, or `geometry`"
    )


def _depth_as_elevation(headers: Headers) -> Doubt | None:
    receivers = headers.pairs.receivers
    levels = np.unique(receivers[:, 2])
    places = distinct_rows(receivers[:, :2].round())[0]
    is_in_a_hole = len(levels) >= max(_FEWEST_LEVELS, _LEVELS_A_PLACE * len(places))
    starts_near_zero = 0 <= levels[0] < _SHALLOWEST_DEPTH * levels[-1]
    first_file = receivers[headers.file == headers.file[0], 2]
    rises_with_channel = first_file[-1] > first_file[0]
    has_shots_below = headers.pairs.sources[:, 2].max() <= levels[0]
    if not (is_in_a_hole and starts_near_zero and (rises_with_channel or has_shots_below)):
        return None
    return Doubt(
        "z rises from near zero along the hole, so it may be depth; z is elevation, up positive"
    )


def _repeats(keys: np.ndarray) -> np.ndarray:
    """How many rows of `keys` equal each one."""
    index = distinct_rows(keys)[1]
    return np.bincount(index)[index]


def _unnamed_components(headers: Headers) -> Doubt | None:
    pairs = headers.pairs
    keys = np.column_stack([headers.file, headers["record"], pairs.sources, pairs.receivers])
    usual = int(np.median(_repeats(keys)))
    if not 2 <= usual <= _MOST_COMPONENTS or (headers["component"] != "").any():
        return None
    return Doubt(
        f"each record has {usual} traces at every receiver, probably its components, and all would "
        "be picked; give `component` as 1, 2 or 3, or give `stack` if they are repeated blows"
    )


def _unset_shots(headers: Headers) -> Doubt | None:
    """Several records into the same receivers from one place. Repeated blows are usually few."""
    pairs = headers.pairs
    records = len(distinct_rows(np.column_stack([headers.file, headers["record"]]))[0])
    fewest = 3 if pairs.shots.any() else 2
    if len(pairs.shots) > 1 or records < fewest or np.median(_repeats(pairs.receivers)) < 2:
        return None
    x, y, z = (f"{value + 0:.9g}" for value in pairs.shots[0])
    return Doubt(
        f"all {records} records have their shot at {x}, {y}, {z}, so the shots' positions may be "
        "unset; give `source_stations` or `geometry`, or `stack` if they are repeated blows"
    )


def header_doubts(files: Sequence[RecordFile], options: ReadOptions) -> list[Doubt]:
    """What looks wrong about the records, leaving out whatever the options have settled."""
    headers = Headers(files)
    if not len(headers.pairs):
        cause = "their positions are missing or all zero"
        return [Doubt(f"the records have no geometry: {cause}; give `geometry`")]
    if wrong_units := _not_in_metres(headers):
        return [wrong_units]
    doubts = [_out_of_reach(headers)]
    if options.component is None and options.stack is None:
        doubts.append(_unnamed_components(headers))
    if options.layout is None and options.topography is None:
        doubts.append(unset_elevations(headers.pairs))
    if not gives_positions(options):
        doubts += [_station_numbers(headers), _depth_as_elevation(headers)]
        if options.stack is None:
            doubts.append(_unset_shots(headers))
    return list(filter(None, doubts))
