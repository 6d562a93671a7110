"""Group traces into gathers."""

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
