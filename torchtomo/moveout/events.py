"""Find the events of many gathers, searching them together."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtomo.data.gather import Gather, as_gathers
from torchtomo.moveout.blends import unblended
from torchtomo.moveout.candidates import Peaks
from torchtomo.moveout.finder import Curve, EventFinder
from torchtomo.moveout.ransac import MOST_HYPOTHESES, Search
from torchtomo.moveout.significance import log_false_alarms
from torchtomo.moveout.types import Moveout, MoveoutOptions
from torchtomo.numerics.random import seeded
from torchtomo.progress import progress

BLOCK_SAMPLES = 2_000_000
# The factor on the default tolerance in a last search of each gather.
LOOSE = 3.0


def _padded(parts: Sequence[Tensor], fill: float) -> Tensor:
    return pad_sequence(list(parts), batch_first=True, padding_value=fill)


def _search(
    peaks: dict[EventFinder, Peaks],
    positions: dict[EventFinder, Tensor],
    generator: torch.Generator,
    widening: float = 1.0,
) -> dict[EventFinder, Curve]:
    """The best curve through each gather's peaks; gathers of one kind go in one batch."""
    batches, curves = defaultdict(list), {}
    for hunt in peaks:
        batches[positions[hunt].shape[1], peaks[hunt].time.shape[-1]].append(hunt)
    for hunts in batches.values():
        position, options = _padded([positions[hunt] for hunt in hunts], 0), hunts[0].options
        # Each gather counts time in its own tolerances, so that one search serves them all.
        unit = position.new_tensor([widening * hunt.tolerance for hunt in hunts])[:, None]
        time = _padded([peaks[hunt].time[0] for hunt in hunts], torch.nan) / unit[..., None]
        strength = _padded([peaks[hunt].strength[0] for hunt in hunts], 0)
        present = _padded([torch.ones_like(positions[hunt][:, 0]) for hunt in hunts], 0) > 0
        concave = options.concave or options.model == "sorted"
        search = Search(
            Peaks(time, strength),
            position,
            present,
            hunts[0].model,
            1.0,
            concave,
            options.model == "auto",
        )
        found = search.run(generator, round(MOST_HYPOTHESES / widening))
        length = unit.new_tensor([hunt.correlation.shape[1] for hunt in hunts]) / unit[:, 0]
        alarms = log_false_alarms(search, found, length).tolist()
        for hunt, fitted, measured, alarm, kept in zip(
            hunts, found.time * unit, found.measured * unit, alarms, present, strict=True
        ):
            curves[hunt] = Curve(fitted[kept], measured[kept], alarm, search.parameters)
    return curves


def _search_one(hunt: EventFinder, generator: torch.Generator, peaks: Peaks) -> Curve:
    return _search({hunt: peaks}, {hunt: hunt.array.position}, generator)[hunt]


def _block(gathers: Sequence[Gather], options: MoveoutOptions) -> list[Moveout]:
    generator = seeded(options.seed, gathers[0].traces.device)
    hunts = [EventFinder(gather, options) for gather in gathers]
    active = [hunt for hunt in hunts if not hunt.reason]
    for _ in range(2 * options.max_events):
        positions = {
            hunt: position for hunt in active if (position := hunt.position(generator)) is not None
        }
        found = _search({hunt: hunt.peaks for hunt in positions}, positions, generator)
        found = {hunt: curve for hunt, curve in found.items() if hunt.is_event(curve)}
        touching = {
            hunt: peaks for hunt, curve in found.items() if (peaks := hunt.peaks_to_regrow(curve))
        }
        for hunt, grown in _search(touching, positions, generator).items():
            inlier = found[hunt].measured.isfinite()
            if (
                (grown.time - found[hunt].measured).abs() <= hunt.tolerance
            ).sum() > 0.7 * inlier.sum():
                found[hunt] = replace(grown, log_false_alarms=found[hunt].log_false_alarms)
        if options.tolerance is None:
            # A wavelet that changes across the array moves its peak from lobe to lobe.
            looser = _search(
                {hunt: hunt.peaks for hunt in positions if hunt not in found},
                positions,
                generator,
                LOOSE,
            )
            found |= {hunt: curve for hunt, curve in looser.items() if hunt.is_event(curve)}
        active = [hunt for hunt, curve in found.items() if hunt.take(curve)]
    if options.candidates == "local" and options.inlier_ratio is None and options.model != "sorted":
        for hunt in (hunt for hunt in hunts if hunt.curves):
            hunt.curves = unblended(hunt, partial(_search_one, hunt, generator))
    return [hunt.result() for hunt in hunts]


def each_moveout(gathers: Gather | Sequence[Gather], options: MoveoutOptions) -> Iterator[Moveout]:
    """A block of gathers at a time, so that memory does not grow with their number."""
    gathers, block = as_gathers(gathers), []
    for index in progress(range(len(gathers)), "fitting moveout"):
        block.append(gathers[index])
        if (
            sum(gather.traces.numel() for gather in block) >= BLOCK_SAMPLES
            or index == len(gathers) - 1
        ):
            yield from _block(block, options)
            block = []


def find_events(
    gathers: Gather | Sequence[Gather], options: MoveoutOptions | None = None
) -> list[Moveout]:
    """Fit the moveout of every event in each gather, on the gathers' device."""
    return list(each_moveout(gathers, options or MoveoutOptions()))
