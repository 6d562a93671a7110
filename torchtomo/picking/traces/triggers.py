"""Which records repeat one blow, and how far their triggers differ.

A blow that is struck again gives the same traces, all shifted by one time. Noise does not, nor does
a shot from another place, whose traces each need a shift of their own. Lengths are in samples.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.signal import dominant_period, vertex
from torchtomo.numerics.smoothing import smooth

# In periods. A switch that closes further from the blow than this has fired on something else.
LONGEST_LAG = 2
# The common shift must give this share of the correlation that each trace's own best shift gives.
# It is one for a repeat, and a half for the next shot on a line, of which one flank matches.
LEAST_AGREEMENT = 0.75
# Two blows are opposite if their traces typically correlate below this.
OPPOSITE = -0.3
# Every blow is held against only a few, since most are sound and all pairs would be slow.
REFERENCES = 5
# Whitening stops at this share of the greatest amplitude, below which there may be only noise.
WATER_LEVEL = 0.1
# The spectrum of a few traces is ragged, so the noise is judged over several frequencies.
BAND_WIDTH = 8


class Likeness(NamedTuple):
    """Of each blow to one other, (blows, spreads). A spread is the traces with one trigger."""

    lag: Tensor
    polarity: Tensor  # 1 for a repeat, -1 for an opposite blow, and 0 for neither
    correlation: Tensor


def _likeness(spectra: Tensor, reference: int, spread: Tensor, reach: int) -> Likeness:
    correlations = torch.fft.fftshift(torch.fft.irfft(spectra * spectra[reference].conj()), -1)
    blows, _, length = correlations.shape
    no_lag = length // 2

    def by_spread(values: Tensor) -> Tensor:
        sums = values.new_zeros(blows, int(spread.max()) + 1, *values.shape[2:])
        return sums.index_add(1, spread, values)

    own_best = correlations[..., max(no_lag - reach, 0) : no_lag + reach + 1].abs().amax(-1)
    # Traces that hold only noise correlate weakly at any shift, and should have little say.
    weight = own_best**2
    pooled = by_spread(weight[..., None] * correlations)
    peak, best = pooled.abs().max(-1)
    lag = vertex(pooled.abs(), best) - no_lag
    is_same = (lag.abs() <= reach) & (peak > LEAST_AGREEMENT * by_spread(weight * own_best))
    sign = pooled.gather(-1, best[..., None])[..., 0].sign()
    return Likeness(lag, sign * is_same, peak / by_spread(weight).clamp(min=TINY))


def _spectra(traces: Tensor) -> Tensor:
    """Of unit length, and padded so that no lag wraps round."""
    return torch.fft.rfft(functional.normalize(traces, dim=-1), 2 * traces.shape[-1])


def _whitened(spectra: Tensor) -> Tensor:
    """Ground roll changes from blow to blow, and would outweigh the sharper waves."""
    amplitude = spectra.abs().mean((0, 1))
    # Wiener's factor keeps out the frequencies that hold only noise, as most do.
    smoothed = smooth(amplitude, BAND_WIDTH)
    signal_share = (1 - (smoothed.median() / (smoothed + TINY)) ** 2).clamp(min=0)
    gain = signal_share / (amplitude + WATER_LEVEL * amplitude.max() + TINY)
    traces = torch.fft.irfft(gain * spectra)
    return torch.fft.rfft(functional.normalize(traces, dim=-1))


def _to_references(spectra: Tensor, spread: Tensor, period: float) -> Likeness:
    """With a first axis for the references."""
    stride = math.ceil(len(spectra) / REFERENCES)
    references = range(0, len(spectra), stride)
    reach = round(LONGEST_LAG * period)
    each = [_likeness(spectra, reference, spread, reach) for reference in references]
    return Likeness(*(torch.stack(parts) for parts in zip(*each, strict=True)))


def directions(traces: Tensor) -> Tensor:
    """(blows,): 1 and -1 for those of `traces` : (blows, receivers, samples) that are opposite.

    The others get 0, as a vertical blow does beside a pair for the shear wave.
    """
    period = dominant_period(traces.flatten(0, 1), 1.0)
    as_one_spread = traces.new_zeros(traces.shape[1], dtype=torch.long)
    spectra = _spectra(traces)

    def reversal(likeness: Likeness) -> Tensor:
        # A wave that is shifted by half a period looks reversed too.
        is_in_step = likeness.lag.abs() < period / 4
        return (likeness.polarity * likeness.correlation * is_in_step)[..., 0]

    to_each = reversal(_to_references(spectra, as_one_spread, period))
    reference, other = divmod(int(to_each.argmin()), len(traces))
    to_other = reversal(_likeness(spectra, other, as_one_spread, round(LONGEST_LAG * period)))
    return (to_other < OPPOSITE).long() - (to_each[reference] < OPPOSITE).long()


def trigger_lags(traces: Tensor, spread: Tensor) -> Tensor | None:
    """How much later each blow's waves come than those of the median blow, (blows, receivers).

    `traces` : (blows, receivers, samples) are zero where nothing was recorded, and `spread` numbers
    the receivers that were recorded together. A blow that is unlike the others gets NaN. If no
    more than half are alike, they are no repeats, and None is returned.
    """
    period = dominant_period(traces.flatten(0, 1), 1.0)
    each = _to_references(_whitened(_spectra(traces)), spread, period)
    # In each spread, the reference is the blow that most others are like.
    best = (each.correlation * (each.polarity > 0)).sum(1).argmax(0).expand(1, len(traces), -1)
    lag = each.lag.masked_fill(each.polarity <= 0, torch.nan).gather(0, best)[0]
    lag = (lag - lag.nanquantile(1 / 2, 0))[:, spread].double()
    is_live = traces.any(-1)
    is_repeated = is_live & (is_live.sum(0) > 1)
    return lag if 2 * (lag.isfinite() & is_repeated).sum() > is_repeated.sum() else None
