"""Find the events of many gathers, searching them together."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtomo.data.gather import Gather, as_gathers
from torchtomo.data.order import sorted_gathers
from torchtomo.moveout.blends import unblended
from torchtomo.moveout.finder import Curve, EventFinder
from torchtomo.moveout.types import Moveout, MoveoutOptions
from torchtomo.numerics.random import seeded
from torchtomo.picking.sample_scores import network_candidates
from torchtomo.progress import progress
from torchtomo.ransac.search import MOST_HYPOTHESES, Peaks, Search
from torchtomo.ransac.significance import log_false_alarms

CHUNK_SAMPLES = 2_000_000
# A gather that shows no more events is searched once more, at this many times the tolerance. A
# wavelet that changes across the array moves its peak from lobe to lobe.
LOOSE = 3.0
KEPT_INLIERS = 0.7


def _padded(parts: list[Tensor], fill: float) -> Tensor:
    return pad_sequence(parts, batch_first=True, padding_value=fill)


def _search_batch(
    peaks: dict[EventFinder, Peaks], generator: torch.Generator, widening: float
) -> Iterator[Curve]:
    """For gathers whose arrays and candidates have the same number of axes and ranks."""
    finders = list(peaks)
    options = finders[0].options
    position = _padded([finder.position for finder in finders], 0)
    present = _padded([torch.ones_like(finder.position[:, 0]) for finder in finders], 0) > 0
    # Each gather counts time in its own tolerances, so that one search serves them all.
    unit = position.new_tensor([[widening * finder.tolerance] for finder in finders])
    time = _padded([own.time[0] for own in peaks.values()], torch.nan) / unit[..., None]
    strength = _padded([own.strength[0] for own in peaks.values()], 0)
    search = Search(
        Peaks(time, strength),
        position,
        present,
        finders[0].model,
        tolerance=1.0,
        concave=options.concave or options.model == "sorted",
        prefers_hyperbolas=options.model == "auto",
    )
    found = search.run(generator, round(MOST_HYPOTHESES / widening))

    length = unit.new_tensor([finder.correlation.shape[1] for finder in finders]) / unit[:, 0]
    for row, alarms in enumerate(log_false_alarms(search, found, length).tolist()):
        fitted = (found.time[row] * unit[row])[present[row]]
        measured = (found.measured[row] * unit[row])[present[row]]
        yield Curve(fitted, measured, alarms, search.parameters)


def _search(
    peaks: dict[EventFinder, Peaks], generator: torch.Generator, widening: float = 1.0
) -> dict[EventFinder, Curve]:
    """The best curve through each gather's peaks."""
    batches: dict[tuple[int, int], dict[EventFinder, Peaks]] = defaultdict(dict)
    for finder, own in peaks.items():
        batches[finder.position.shape[1], own.time.shape[-1]][finder] = own
    curves: dict[EventFinder, Curve] = {}
    for batch in batches.values():
        curves.update(zip(batch, _search_batch(batch, generator, widening), strict=True))
    return curves


def _search_one(finder: EventFinder, generator: torch.Generator, peaks: Peaks) -> Curve:
    return _search({finder: peaks}, generator)[finder]


def _next_events(
    finders: Sequence[EventFinder], generator: torch.Generator
) -> dict[EventFinder, Curve]:
    """One more event in each gather that has one."""

    def events_in(some: Sequence[EventFinder], widening: float) -> dict[EventFinder, Curve]:
        curves = _search({finder: finder.peaks for finder in some}, generator, widening)
        return {finder: curve for finder, curve in curves.items() if finder.is_event(curve)}

    found = events_in(finders, 1.0)
    touching = {
        finder: peaks for finder, curve in found.items() if (peaks := finder.peaks_to_regrow(curve))
    }
    for finder, regrown in _search(touching, generator).items():
        curve = found[finder]
        kept = (regrown.time - curve.measured).abs() <= finder.tolerance
        if kept.sum() > KEPT_INLIERS * curve.inliers:
            found[finder] = replace(regrown, log_false_alarms=curve.log_false_alarms)
    others = [
        finder for finder in finders if finder not in found and finder.options.tolerance is None
    ]
    return found | events_in(others, LOOSE)


def _moveouts(gathers: Sequence[Gather], options: MoveoutOptions) -> list[Moveout]:
    generator = seeded(options.seed, gathers[0].traces.device)
    finders = [EventFinder(gather, options) for gather in gathers]
    active = [finder for finder in finders if not finder.reason]
    # Each event may bring one side lobe, which is found and dropped.
    for _ in range(2 * options.max_events):
        ready = [finder for finder in active if finder.prepare(generator)]
        active = [
            finder for finder, curve in _next_events(ready, generator).items() if finder.take(curve)
        ]
    if options.candidates == "local" and options.inlier_ratio is None and options.model != "sorted":
        for finder in finders:
            if finder.curves:
                finder.curves = unblended(finder, partial(_search_one, finder, generator))
    return [finder.result() for finder in finders]


def each_moveout(
    gathers: Gather | Sequence[Gather], options: MoveoutOptions
) -> Iterator[tuple[int, Moveout]]:
    """Each gather's index and its events, a few gathers at a time so that memory does not grow."""
    gathers = as_gathers(gathers)
    if options.candidates == "network":
        options = replace(options, candidates=network_candidates())
    order = sorted_gathers(gathers)
    chunk = {}
    for index in progress(order, "fitting moveout"):
        chunk[index] = gathers[index]
        is_full = sum(gather.traces.numel() for gather in chunk.values()) >= CHUNK_SAMPLES
        if is_full or index == order[-1]:
            yield from zip(chunk, _moveouts(list(chunk.values()), options), strict=True)
            chunk = {}


def find_events(
    gathers: Gather | Sequence[Gather], options: MoveoutOptions | None = None
) -> list[Moveout]:
    """Fit the moveout of every event in each gather.

    Parameters
    ----------
    gathers : Gather or sequence of Gather
        They need no geometry. The work is done on their device.
    options : MoveoutOptions, optional
        The shape of the curves, the wavelet, and what counts as an event.

    Returns
    -------
    list of Moveout
        One for each gather, with its `events` or else the `reason` that it has none.

    Examples
    --------
    >>> time = np.arange(400) / 1000 - np.hypot(0.15, np.linspace(-0.1, 0.1, 24))[:, None]
    >>> ricker = (1 - 2 * (125 * time) ** 2) * np.exp(-((125 * time) ** 2))
    >>> (moveout,) = tt.find_events(tt.Gather(ricker, 0.001))
    >>> [round(float(event.time.min()), 3) for event in moveout.events]
    [0.15]
    """
    found = dict(each_moveout(gathers, options or MoveoutOptions()))
    return [found[index] for index in sorted(found)]
