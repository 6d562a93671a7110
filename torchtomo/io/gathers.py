"""Group traces into gathers, and read or stack their samples."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchtomo.errors import InputError, warn
from torchtomo.io.recordfile import RecordFile, located
from torchtomo.io.records import ReadOptions


@dataclass(frozen=True)
class GatherPlan:
    """The traces of one gather, as (file, trace) index pairs, and those of the repeats to stack onto it."""

    members: np.ndarray  # (traces, 2)
    repeats: tuple[
        np.ndarray, ...
    ] = ()  # each (traces, 2), with -1 where that blow lacks the trace


def _component_mask(file: RecordFile, component: str | None) -> np.ndarray:
    if component is None:
        return np.ones(len(file), bool)
    if component.isdigit():
        seen: Counter[bytes] = Counter()
        rank = []
        for row in np.column_stack([file.record, file.source, file.receiver]):
            seen[row.tobytes()] += 1
            rank.append(seen[row.tobytes()])
        mask = np.array(rank) == int(component)
    else:
        mask = file.component == component.lower()
    if not mask.any():
        raise InputError(
            f"{file.path} has no component {component}; try --component 1, 2 or 3, the order at a receiver"
        )
    return mask


def _along_the_line(members: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Put neighbours side by side where the receivers form one line; otherwise keep the channel order."""
    if len(points) < 3 or not np.isfinite(points).all():
        return np.arange(len(members))
    centred = points - points.mean(0)
    _, spread, axes = np.linalg.svd(centred, full_matrices=False)
    along = centred @ axes[0]
    order = np.argsort(along if along[-1] >= along[0] else -along, kind="stable")

    def walk(route: np.ndarray) -> float:
        return float(np.linalg.norm(np.diff(route, axis=0), axis=-1).sum())

    return (
        order if spread[0] > 0 and walk(points[order]) < walk(points) else np.arange(len(members))
    )


def plan_gathers(
    files: Sequence[RecordFile], options: ReadOptions, *, by_record: bool = False
) -> list[GatherPlan]:
    """A gather is one source position's traces, across files; a repeat of a pair starts another gather.

    With `by_record`, each field record of each file is a gather, and positions may be missing.
    """
    groups: dict[tuple, dict[object, tuple[int, int]]] = defaultdict(dict)
    repeats: Counter[tuple] = Counter()
    for k, file in enumerate(files):
        wanted = _component_mask(file, options.component) & (by_record or located(file))
        for index in np.flatnonzero(wanted).tolist():
            shot = (k, file.record[index]) if by_record else tuple(file.source[index].tolist())
            receiver = index if by_record else tuple(file.receiver[index].tolist())
            key = (shot, file.interval[index], file.component[index])
            groups[key, repeats[key, receiver]][receiver] = (k, index)
            repeats[key, receiver] += 1
    if len(kinds := {key[2] for key, _ in groups} - {""}) > 1:
        warn(
            f"the records hold the components {', '.join(sorted(kinds))}, and all are used; --component chooses one"
        )

    plans = []
    for (key, blow), traces in groups.items():
        if options.stack and blow:
            continue
        members = np.array(list(traces.values()))
        order = _along_the_line(
            members, np.array([files[k].receiver[index] for k, index in members])
        )
        blows = max(repeats[key, receiver] for receiver in traces) if options.stack else 1
        if options.stack == "subtract" and blows < 2:
            raise InputError(
                f"{files[members[0, 0]].path} has no opposite blow at its source; add it or drop --stack"
            )
        others = [
            np.array([groups[key, n].get(r, (-1, -1)) for r in traces])[order]
            for n in range(1, blows)
        ]
        plans.append(GatherPlan(members[order], tuple(others)))
    return plans


def _samples(files: Sequence[RecordFile], members: np.ndarray) -> np.ndarray:
    """(traces, samples); shorter traces end in NaN."""
    present = members[:, 0] >= 0
    block = np.full(
        (len(members), max(files[k].samples[index] for k, index in members[present])), np.nan
    )
    for k in np.unique(members[present, 0]):
        rows = np.flatnonzero(members[:, 0] == k)
        for row, trace in zip(rows, files[k].read(members[rows, 1]), strict=True):
            block[row, : len(trace)] = 0 if files[k].dead[members[row, 1]] else trace
    return block


def read_gather(files: Sequence[RecordFile], plan: GatherPlan, options: ReadOptions) -> np.ndarray:
    """The gather's samples, stacked if asked. Traces flagged as dead are zero."""
    first = _samples(files, plan.members)
    total = first.copy()
    for members in plan.repeats:
        for (k, index), (j, other) in zip(plan.members, members, strict=True):
            if (
                j >= 0
                and abs(files[k].start[index] - files[j].start[other])
                > 0.01 * files[k].interval[index]
            ):
                raise InputError(
                    f"{files[k].path} and {files[j].path} start at different times; drop --stack"
                )
        blow = np.nan_to_num(_samples(files, members))[:, : total.shape[1]]
        blow = np.pad(blow, ((0, 0), (0, total.shape[1] - blow.shape[1])))
        # Of several shear blows, those struck the other way correlate negatively with the first.
        opposite = options.stack == "subtract" and (
            len(plan.repeats) == 1 or np.nansum(blow * first) < 0
        )
        total += -blow if opposite else blow
    return total
