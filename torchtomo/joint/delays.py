"""How much later each arrival of a repeat is than the baseline's, from their waveforms.

An onset is faint, but the cycle after it is strong and hardly changes its shape. So correlating
that cycle gives a delay far more finely than two picks do. Lengths are in periods.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.data.gather import Gather, on_the_picks_clock
from torchtomo.data.matching import at_rows, matching_rows
from torchtomo.data.order import sorted_rows
from torchtomo.data.picks import Picks
from torchtomo.joint.pairs import pair_numbers
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.signal import sample_at, vertex
from torchtomo.numerics.smoothing import smooth
from torchtomo.picking.options import PickOptions
from torchtomo.picking.traces.conditioning import conditioned
from torchtomo.progress import progress

SAMPLES_PER_PERIOD = 32
# The window runs from so long before the baseline's onset to so long after it. Later cycles have
# come by other paths.
BEFORE, AFTER = 0.25, 1.0
LONGEST_LAG = 0.4  # periods
LEAST_CORRELATION = 0.7
# A window holds too few independent samples for one trace to show its own noise well, so the
# survey's median noise is mixed in.
INDEPENDENT_SAMPLES = 4
MEDIAN_SHARE = 0.5
# Noise far above the wave's frequency does not move it, and is smoothed away over this length.
NOISE_SMOOTHING = 1 / 16


class Recorded(NamedTuple):
    """One survey's records, and the picks on them."""

    picks: Picks
    gathers: Sequence[Gather]


def _windows(survey: Recorded, times: Tensor, period: float, options: PickOptions) -> Tensor:
    """Each pick's trace at `times` : (picks, n); NaN where nothing was recorded."""
    windows = torch.full_like(times, torch.nan, dtype=torch.float32)
    for gather in progress(survey.gathers, "correlating"):
        gather, _ = conditioned(on_the_picks_clock(gather, survey.picks), options)
        rows = matching_rows(gather.placed[0], gather.origin or (), survey.picks)
        found = (rows >= 0).nonzero()[:, 0]
        position = (times[rows[found]] - gather.starts[found, None]) / gather.interval
        stride = period / SAMPLES_PER_PERIOD / gather.interval
        if len(found):
            sampled = sample_at(gather.traces[found], position.nan_to_num(-1), stride=stride)
            windows[rows[found]] = sampled
    return windows


def _as_unit_waves(windows: Tensor) -> Tensor:
    """Tapered, of unit length, and with no level or slope, which is what hum adds to a cycle."""
    place = torch.linspace(-1, 1, windows.shape[-1], device=windows.device)
    taper = (1 - place**4).sqrt()
    trends = functional.normalize(torch.stack([taper, taper * place]), dim=-1)
    waves = windows.nan_to_num() * taper
    return functional.normalize(waves - waves @ trends.T @ trends, dim=-1)


def with_delays(baseline: Recorded, repeat: Recorded, period: float, options: PickOptions) -> Picks:
    """The repeat's picks as the baseline's plus a delay, and with that delay's error.

    A trace that has no delay is not accepted. The columns `delay_s` and `correlation` are added.
    """
    (earlier, later), pairs = pair_numbers([baseline.picks.survey, repeat.picks.survey])
    usable = sorted_rows(baseline.picks)
    usable = usable[baseline.picks.usable[usable]]
    # Of repeated blows, the last in that order stands for the pair.
    place = torch.arange(len(usable), device=usable.device)
    last_place = usable.new_full((pairs,), -1).scatter_reduce(0, earlier[usable], place, "amax")
    twin = functional.pad(usable, (0, 1), value=-1)[last_place[later]]
    onset = at_rows(baseline.picks.time, twin)

    step = period / SAMPLES_PER_PERIOD
    first, last, lags = (round(each * SAMPLES_PER_PERIOD) for each in (BEFORE, AFTER, LONGEST_LAG))
    clock = step * torch.arange(-first - lags, last + lags + 1, device=twin.device).double()
    times = baseline.picks.time[:, None] + clock[lags:-lags]
    wave = _as_unit_waves(_windows(baseline, times, period, options))[twin]
    centres = torch.stack([onset, repeat.picks.usable_time], -1)
    windows = _windows(repeat, (centres[..., None] + clock).flatten(1), period, options)
    shifted = _as_unit_waves(windows.view(len(twin), 2, -1).unfold(-1, wave.shape[-1], 1))
    correlations = (shifted @ wave[:, None, :, None])[..., 0]

    row = torch.arange(len(twin), device=twin.device)
    centre = correlations.amax(-1).argmax(-1)
    correlations = correlations[row, centre]
    correlation, best = correlations.max(-1)
    time = centres[row, centre] + step * (vertex(correlations, best) - lags)
    is_inside = (best > 0) & (best < 2 * lags)
    accepted = onset.isfinite() & is_inside & (correlation >= LEAST_CORRELATION)

    # What the best shift leaves is noise, and the wave's slope turns that into time.
    left = smooth(
        shifted[row, centre, best] - correlation[:, None] * wave,
        NOISE_SMOOTHING * SAMPLES_PER_PERIOD,
    )
    noise = left.square().sum(-1) / wave.diff(dim=-1).square().sum(-1).clamp(min=TINY)
    noise = torch.lerp(noise, noise[accepted].nanmedian(), MEDIAN_SHARE)
    error = step * (noise / INDEPENDENT_SAMPLES).sqrt().double()
    time, error = (values.masked_fill(~accepted, torch.nan) for values in (time, error))
    given = repeat.picks.columns
    columns = {name: given[name] for name in ("file", "trace") if name in given}
    reasons = [
        "" if is_accepted else "unlike the baseline" if has_twin else "not in the baseline"
        for is_accepted, has_twin in zip(accepted.tolist(), (twin >= 0).tolist(), strict=True)
    ]
    columns |= {"reason": reasons, "delay_s": time - onset, "correlation": correlation}
    return Picks(repeat.picks.survey, time, error, accepted=accepted, columns=columns)
