"""Group traces into gathers, and read or stack their samples."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from torchtomo.errors import InputError, warn
from torchtomo.io.records.formats.recordfile import RecordFile, located
from torchtomo.io.records.options import ReadOptions

# A trace is known by its file's index and its own. This stands for one that a blow lacks.
MISSING = (-1, -1)
# Blows can be stacked if their first samples agree within this share of a sample.
SAME_START = 0.01


@dataclass(frozen=True)
class GatherPlan:
    """The traces of one gather, and those of the repeated blows to stack onto it."""

    members: np.ndarray  # (traces, 2)
    repeats: tuple[np.ndarray, ...] = ()  # each of the same shape
    # With two components: the other's traces, and every blow here of both, all in this one's order.
    partner: "GatherPlan | None" = None
    blows: tuple[tuple[np.ndarray, ...], ...] = ()


def _order_at_receiver(file: RecordFile) -> np.ndarray:
    """Each trace's number, from 1, among those of its record that have its positions."""
    seen: Counter[bytes] = Counter()
    numbers = []
    for row in np.column_stack([file.record, file.source, file.receiver]):
        seen[row.tobytes()] += 1
        numbers.append(seen[row.tobytes()])
    return np.array(numbers)


def _component_mask(file: RecordFile, component: str | None) -> np.ndarray:
    if component is None:
        return np.ones(len(file), bool)
    if component.isdigit():
        mask = _order_at_receiver(file) == int(component)
    else:
        mask = file.component == component.lower()
    if not mask.any():
        raise InputError(
            f"{file.path} has no component {component}; "
            "give `component` as 1, 2 or 3, the order at a receiver"
        )
    return mask


def _length(route: np.ndarray) -> float:
    return float(np.linalg.norm(np.diff(route, axis=0), axis=-1).sum())


def _along_the_line(receivers: np.ndarray) -> np.ndarray:
    """The order that puts neighbours side by side on a line; or else the channel order."""
    by_channel = np.arange(len(receivers))
    if len(receivers) < 3 or not np.isfinite(receivers).all():
        return by_channel
    centred = receivers - receivers.mean(0)
    along = centred @ np.linalg.svd(centred, full_matrices=False).Vh[0]
    order = np.argsort(along if along[-1] >= along[0] else -along, kind="stable")
    return order if _length(receivers[order]) < _length(receivers) else by_channel


def _ends(files: Sequence[RecordFile], members: np.ndarray) -> list[bytes]:
    ends = [
        np.r_[files[number].source[index], files[number].receiver[index]]
        for number, index in members
    ]
    return [np.nan_to_num(pair).tobytes() for pair in ends]


def _paired(
    files: Sequence[RecordFile], firsts: list[GatherPlan], seconds: list[GatherPlan]
) -> list[GatherPlan]:
    """The first component's plans, each with the second's and with all blows at its source."""
    ends = [_ends(files, plan.members) for plan in firsts]
    if ends != [_ends(files, plan.members) for plan in seconds]:
        raise InputError(
            f"{files[0].path}: the two components do not have the same traces, so they cannot be "
            "turned; give one `component`"
        )
    traces_of = defaultdict(list)
    for pairs, first, second in zip(ends, firsts, seconds, strict=True):
        for pair, *both in zip(pairs, first.members, second.members, strict=True):
            traces_of[pair].append(both)
    plans = []
    for pairs, first, second in zip(ends, firsts, seconds, strict=True):
        by_blow = zip_longest(*(traces_of[pair] for pair in pairs), fillvalue=[MISSING] * 2)
        blows = tuple(tuple(np.array(blow).swapaxes(0, 1)) for blow in by_blow)
        plans.append(replace(first, partner=second, blows=blows))
    return plans


def plan_gathers(
    files: Sequence[RecordFile], options: ReadOptions, *, by_record: bool = False
) -> list[GatherPlan]:
    """A gather is one source position's traces, across files. A repeat of a pair starts another.

    With `by_record`, each field record of each file is a gather, and positions may be missing.
    """
    first, _, second = (options.component or "").partition("+")
    if second:
        each = (replace(options, component=name) for name in (first, second))
        return _paired(files, *(plan_gathers(files, one, by_record=by_record) for one in each))
    # For each shot, interval and component: its blows, each as its traces by their receivers.
    shots: dict[tuple, list[dict[object, tuple[int, int]]]] = defaultdict(list)
    in_order = []
    for number, file in enumerate(files):
        wanted = _component_mask(file, options.component) & (by_record or located(file))
        for index in np.flatnonzero(wanted).tolist():
            shot = (number, file.record[index]) if by_record else tuple(file.source[index].tolist())
            receiver = index if by_record else tuple(file.receiver[index].tolist())
            blows = shots[shot, file.interval[index], file.component[index]]
            blow = next((blow for blow in blows if receiver not in blow), None)
            if blow is None:
                blows.append(blow := {})
                in_order.append((blow, blows))
            blow[receiver] = (number, index)
    if len(components := {component for _, _, component in shots} - {""}) > 1:
        warn(
            f"the records hold the components {', '.join(sorted(components))}, and all are used; "
            "`component` chooses one"
        )

    plans = []
    for blow, blows in in_order:
        if options.stack and blow is not blows[0]:
            continue
        members = np.array(list(blow.values()))
        if options.stack == "subtract" and len(blows) < 2:
            path = files[members[0, 0]].path
            raise InputError(f"{path} has no opposite blow at its source; add it or drop `stack`")
        order = _along_the_line(
            np.array([files[number].receiver[index] for number, index in members])
        )
        others = blows[1:] if options.stack else []
        repeats = [
            np.array([other.get(receiver, MISSING) for receiver in blow]) for other in others
        ]
        plans.append(GatherPlan(members[order], tuple(repeat[order] for repeat in repeats)))
    return plans


def _samples(files: Sequence[RecordFile], members: np.ndarray) -> np.ndarray:
    """(traces, samples). Shorter traces end in NaN."""
    present = members[members[:, 0] >= 0]
    longest = max(files[number].samples[index] for number, index in present)
    samples = np.full((len(members), longest), np.nan)
    for number in np.unique(present[:, 0]):
        file = files[number]
        rows = np.flatnonzero(members[:, 0] == number)
        indices = members[rows, 1]
        for row, index, trace in zip(rows, indices, file.read(indices), strict=True):
            samples[row, : len(trace)] = 0 if file.dead[index] else trace
    return samples


def _require_same_starts(
    files: Sequence[RecordFile], members: np.ndarray, repeat: np.ndarray
) -> None:
    present = repeat[:, 0] >= 0
    for (number, index), (other_number, other_index) in zip(
        members[present], repeat[present], strict=True
    ):
        file = files[number]
        other = files[other_number]
        if abs(file.start[index] - other.start[other_index]) > SAME_START * file.interval[index]:
            raise InputError(f"{file.path} and {other.path} start at different times; drop `stack`")


def _stacked(files: Sequence[RecordFile], plan: GatherPlan, options: ReadOptions) -> np.ndarray:
    first = _samples(files, plan.members)
    total = first.copy()
    for repeat in plan.repeats:
        _require_same_starts(files, plan.members, repeat)
        blow = np.nan_to_num(_samples(files, repeat))[:, : total.shape[1]]
        blow = np.pad(blow, ((0, 0), (0, total.shape[1] - blow.shape[1])))
        # Of several shear blows, those struck the other way correlate negatively with the first.
        is_opposite = len(plan.repeats) == 1 or np.nansum(blow * first) < 0
        total += -blow if options.stack == "subtract" and is_opposite else blow
    return total


def _strongest_direction(files: Sequence[RecordFile], plan: GatherPlan) -> np.ndarray:
    """(traces, 2): a unit vector at each receiver, which is the same for all its blows.

    A tool turns as it is lowered, so each level has its own. Its sign makes the first blow's
    strongest swing positive, which keeps neighbouring levels alike.
    """
    motions = []
    for blow in plan.blows:
        motion = np.stack([_samples(files, members) for members in blow], 1)
        motion = np.nan_to_num(motion)
        motions.append(motion - np.median(motion, axis=-1, keepdims=True))
    covariance = sum(motion @ motion.swapaxes(1, 2) for motion in motions)
    direction = np.linalg.eigh(covariance).eigenvectors[..., -1]
    skew = (np.einsum("tc,tcs->ts", direction, motions[0]) ** 3).sum(-1, keepdims=True)
    return np.where(skew < 0, -direction, direction)


def read_gather(files: Sequence[RecordFile], plan: GatherPlan, options: ReadOptions) -> np.ndarray:
    """The gather's samples, stacked and turned if asked. Traces that are flagged dead are zero."""
    first = _stacked(files, plan, options)
    if plan.partner is None:
        return first
    along_first, along_second = _strongest_direction(files, plan).T[..., None]
    return along_first * first + along_second * _stacked(files, plan.partner, options)
