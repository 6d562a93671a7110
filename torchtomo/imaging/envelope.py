"""Henley's probability function from a trace's envelope, and how far it lags the onset.

Lengths are in samples, at the network's number of them to a period.
"""

import math

import torch
from torch import Tensor

from torchtomo.data.order import sorted_rows
from torchtomo.data.picks import Picks
from torchtomo.imaging.probabilities import Probabilities
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.signal import analytic, sample_at
from torchtomo.numerics.smoothing import smooth
from torchtomo.picking.network.architecture import SAMPLES_PER_PERIOD as PERIOD
from torchtomo.picking.network.inference import NEGLIGIBLE

# The difference of two Gaussians of these widths passes the arrival's own band.
NARROW, WIDE = 0.11 * PERIOD, 0.28 * PERIOD
# The noise is judged by this quantile of the power, which for noise alone is exponential.
QUIET_QUANTILE = 0.3
# Power of this many times the noise's, or this share of the trace's peak, is surely an arrival. The
# second keeps the lag the same on strong and weak traces.
SURE_POWER, SURE_SHARE = 25.0, 0.5
# The running maximum is raised to this power, so that it hardly rises in the noise.
SHARPENING = 4
# An arrival is as likely as not if its power exceeds the noise's highest by chance by this much.
EVEN_ODDS_AT = 3

# About the envelope's peak. The stack's first two periods measure its noise.
STACK_WINDOW = (-4 * PERIOD, 2 * PERIOD)
QUIET_SAMPLES = 2 * PERIOD
# A trace that slid by over a quarter period could lock on to the next lobe.
MOST_SLIDE = PERIOD // 4
ALIGNING_ROUNDS = 3
MOST_STACKED = 2000
# The first lobe must stand out both from the peak's side lobes and from the noise.
FIRST_LOBE_SHARE, FIRST_LOBE_SNR = 0.25, 5
LEAST_SLOPE = 0.02  # of the peak, a sample


def envelope_probability(traces: Tensor, searched: Tensor) -> tuple[Tensor, Tensor]:
    """The density and the weight of `traces` : (n, samples), which are NaN where unrecorded.

    The envelope's running maximum is Henley's cumulative function, and the density is its rise.
    """
    recorded = traces.isfinite()
    searched = searched & recorded
    filled = traces.nan_to_num()
    power = analytic(smooth(filled, NARROW) - smooth(filled, WIDE)).abs() ** 2
    quiet = torch.where(recorded, power, torch.nan).nanquantile(QUIET_QUANTILE, -1, keepdim=True)
    noise = quiet.nan_to_num() / -math.log(1 - QUIET_QUANTILE)

    power = power * searched
    peak = power.amax(-1, keepdim=True)
    sure = torch.maximum(SURE_POWER * noise, SURE_SHARE * peak).minimum(peak)
    cumulative = (power / sure.clamp(min=TINY)).clamp(max=1).cummax(-1).values ** SHARPENING
    rise = cumulative.diff(prepend=torch.zeros_like(peak)) + NEGLIGIBLE

    lobes = 2 * searched.sum(-1, keepdim=True).to(peak) / PERIOD + 1
    log_odds = peak / noise.clamp(min=TINY) - lobes.log() - EVEN_ODDS_AT
    weight = log_odds.sigmoid() * (peak > 0)
    return rise / rise.sum(-1, keepdim=True), weight[:, 0]


def _aligned_stack(traces: Tensor, centre: Tensor, lag: Tensor) -> tuple[Tensor, Tensor]:
    """The stack at each `lag` from the traces' `centre`, and how far each trace slid onto it.

    An envelope is blind to phase, so the traces must first be slid and flipped.
    """

    def windows(at: Tensor) -> Tensor:
        cut = sample_at(traces, at[:, None] + lag).nan_to_num()
        cut = cut - cut.mean(-1, keepdim=True)
        return cut / cut.norm(dim=-1, keepdim=True).clamp(min=TINY)

    unaligned = windows(centre)
    stack = torch.linalg.svd(unaligned[:MOST_STACKED], full_matrices=False).Vh[0]
    for _ in range(ALIGNING_ROUNDS):
        match = torch.nn.functional.conv1d(
            unaligned[:, None], stack[None, None], padding=MOST_SLIDE
        )[:, 0]
        best = match.abs().argmax(-1, keepdim=True)
        slide = best[:, 0] - MOST_SLIDE
        stack = (windows(centre + slide) * match.gather(1, best)).mean(0)
    return stack, slide


def envelope_lag(found: Probabilities) -> float:
    """How far the probability functions lag the onset, s, judged on a stack of the traces.

    Times alone cannot tell a lag from slower ground.
    """
    assert found.traces is not None
    rows = sorted_rows(Picks(found.survey, found.median))
    rows = rows[((found.weight > 1 / 2) & found.traces.isfinite().any(-1))[rows]]
    lag = torch.arange(*STACK_WINDOW, device=rows.device)
    stack, slide = _aligned_stack(
        found.traces[rows].nan_to_num(), found.trace_sample(found.median)[rows], lag
    )
    quiet = stack[:QUIET_SAMPLES]
    size = (stack - quiet.mean()).abs()
    peak = size.max()
    level = torch.maximum(FIRST_LOBE_SHARE * peak, FIRST_LOBE_SNR * quiet.std()).minimum(peak)
    rising = int((size >= level).int().argmax())
    # The onset is where the tangent to the first lobe's flank meets the baseline.
    slope = (size[rising] - size[rising - 1]).clamp(min=LEAST_SLOPE * peak)
    onset = lag[rising] - size[rising] / slope + slide.median()
    return -float(onset) * found.step
