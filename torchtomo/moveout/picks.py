"""Events as picks with errors, for an inversion or for classification."""

from collections.abc import Iterable

import torch

from torchtomo.data.picks import Column, Picks
from torchtomo.data.survey import Survey
from torchtomo.moveout.types import Moveout


def events_to_picks(moveouts: Iterable[Moveout], *, onsets: bool = False) -> Picks:
    """A row for each trace of each event, with the fitted time; only inliers are accepted.

    Times are those of the wavelet's main peak, or with `onsets` of its start. The column `first_arrival` marks each
    trace's earliest event, which is all that `invert` uses.
    """
    surveys, numbers, files = [], [], []
    for number, found in enumerate(moveouts):
        gather, shift = found.gather, found.lead * onsets
        if not found.events:
            continue
        earliest = torch.stack([event.time for event in found.events]).argmin(0)
        survey, origin = gather.placed
        for index, event in enumerate(found.events):
            constants = event.time.new_tensor(
                [number if gather.record is None else gather.record, index, event.error]
            )
            trace = event.time.new_tensor([trace for _, trace in origin])
            each = torch.stack(
                [trace, event.time - shift, event.measured - shift, earliest == index], -1
            )
            source = event.time.new_full((3,), torch.nan) if event.source is None else event.source
            numbers.append(
                torch.cat(
                    [constants.expand(len(gather), -1), each, source.expand(len(gather), -1)], -1
                )
            )
            surveys.append(survey)
            files += [file for file, _ in origin]
    table = torch.cat(numbers) if numbers else torch.zeros(0, 10, dtype=torch.float64)
    record, event_index, error, trace, time, measured, first, *located = table.unbind(-1)
    columns: dict[str, Column] = {
        "file": files,
        "gather": record.long(),
        "event": event_index.long(),
        "trace": trace.long(),
    }
    columns |= {"inlier": measured.isfinite(), "measured_s": measured, "first_arrival": first > 0}
    if located[0].isfinite().any():
        columns |= {f"located_{axis}": values for axis, values in zip("xyz", located, strict=True)}
    survey = Survey.join(surveys) if surveys else Survey(table[:, :3], table[:, :3])
    return Picks(survey, time, error, accepted=measured.isfinite(), columns=columns)
