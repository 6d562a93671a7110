"""Which row of a picks table belongs to each trace."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtomo.data.corrections import trace_keys
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey
from torchtomo.numerics.neighbours import distinct, median_spacing, nearest

# Positions are rounded differently from file to file. A pick is matched to a trace within this
# share of the receivers' spacing, or in metres if there is one receiver.
SAME_POSITION = 0.2
SAME_LONE_POSITION = 2e-4

Origin = Sequence[tuple[str, int]]


def origin_of(picks: Picks) -> Origin:
    """Each row's file and trace, or nothing if the table does not give both."""
    return trace_keys(picks) if {"file", "trace"} <= set(picks.columns) else ()


def _spelling(ours: str, theirs: set[str]) -> str:
    """Either may give more of the file's path than the other."""
    path = "/" + ours.replace("\\", "/")
    paths = {name: "/" + name.replace("\\", "/") for name in sorted(theirs)}
    same = [name for name, other in paths.items() if other == path]
    longer = [name for name, other in paths.items() if other.endswith(path)]
    shorter = [name for name, other in paths.items() if path.endswith(other)]
    return next(iter(same + longer + shorter), ours)


def _by_name(ours: Origin, theirs: Origin) -> list[int]:
    row_of = {key: row for row, key in enumerate(theirs)}
    files = {file for file, _ in theirs}
    spelling = {file: _spelling(file, files) for file in {file for file, _ in ours}}
    return [row_of.get((spelling[file], trace), -1) for file, trace in ours]


def _by_position(ours: Survey, theirs: Survey) -> Tensor:
    distance, row = nearest(ours.ends, theirs.ends)
    stations = distinct(theirs.receivers)[0]
    has_spacing = len(stations) > 1
    tolerance = SAME_POSITION * median_spacing(stations) if has_spacing else SAME_LONE_POSITION
    return torch.where(distance <= tolerance, row, -1)


def matching_rows(survey: Survey, origin: Origin, picks: Picks) -> Tensor:
    """Each trace's row in `picks`, or -1: by file and trace if both have them, or by position."""
    device = survey.sources.device
    if origin and (theirs := origin_of(picks)):
        return torch.tensor(_by_name(origin, theirs), device=device)
    if not len(picks):
        return torch.full((len(survey),), -1, device=device)
    return _by_position(survey, picks.survey.to(device))


def at_rows(values: Tensor, rows: Tensor) -> Tensor:
    """As float64, and NaN where the row is -1."""
    return torch.nn.functional.pad(values.to(rows.device).double(), (0, 1), value=torch.nan)[rows]
