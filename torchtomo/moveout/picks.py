"""Events as picks with errors, for an inversion or for classification."""

from collections.abc import Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchtomo.data.picks import Column, Picks
from torchtomo.data.survey import Survey
from torchtomo.moveout.types import Moveout

_SHAPES = {"ends": (6,), "source": (3,)} | dict.fromkeys(
    ("gather", "event", "trace", "time", "measured", "error", "is_first"), ()
)


def _rows(found: Moveout, number: int, shift: float) -> Iterator[dict[str, Tensor]]:
    """For each event, every value of `_SHAPES` at each trace."""
    survey, origin = found.gather.placed
    earliest = torch.stack([event.time for event in found.events]).argmin(0)
    for index, event in enumerate(found.events):
        values = {
            "ends": survey.ends,
            "source": torch.nan if event.source is None else event.source,
            "gather": number if found.gather.record is None else found.gather.record,
            "event": index,
            "trace": [trace for _, trace in origin],
            "time": event.time - shift,
            "measured": event.measured - shift,
            "error": event.error,
            "is_first": earliest == index,
        }
        as_tensor = partial(torch.as_tensor, dtype=torch.float64, device=event.time.device)
        yield {
            name: as_tensor(values[name]).expand(len(survey), *_SHAPES[name]) for name in _SHAPES
        }


def events_to_picks(moveouts: Iterable[Moveout], *, onsets: bool = False) -> Picks:
    """A row for each trace of each event, with the fitted time. Only inliers are accepted.

    Parameters
    ----------
    moveouts : iterable of Moveout
        From `find_events`.
    onsets : bool
        Give the times of the wavelet's start, and not of its main peak.

    Returns
    -------
    Picks
        The column `first_arrival` marks each trace's earliest event, which is all that `invert`
        uses.

    Examples
    --------
    >>> picks = tt.events_to_picks(tt.find_events(tt.read_records("shots")[0]))
    >>> list(picks.columns)
    ['file', 'gather', 'event', 'trace', 'inlier', 'measured_s', 'first_arrival']
    """
    rows: list[dict[str, Tensor]] = []
    files: list[str] = []
    for number, found in enumerate(moveouts):
        if found.events:
            rows += _rows(found, number, found.lead if onsets else 0.0)
            files += len(found.events) * [file for file, _ in found.gather.placed[1]]
    if not rows:
        rows.append(
            {name: torch.zeros(0, *shape, dtype=torch.float64) for name, shape in _SHAPES.items()}
        )
    table = {name: torch.cat([row[name] for row in rows]) for name in _SHAPES}

    inlier = table["measured"].isfinite()
    columns: dict[str, Column] = {"file": files}
    columns |= {name: table[name].long() for name in ("gather", "event", "trace")}
    columns |= {
        "inlier": inlier,
        "measured_s": table["measured"],
        "first_arrival": table["is_first"] > 0,
    }
    if table["source"].isfinite().any():
        columns |= {f"located_{axis}": table["source"][:, k] for k, axis in enumerate("xyz")}
    survey = Survey(table["ends"][:, :3], table["ends"][:, 3:])
    return Picks(survey, table["time"], table["error"], accepted=inlier, columns=columns)
