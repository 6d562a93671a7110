"""Tell uncorrelated vibrator records by their samples, where no header says what they are."""

import torch

from torchtomo.data.gather import Gather
from torchtomo.errors import warn
from torchtomo.numerics.arrays import TINY
from torchtomo.numerics.signal import normalised

# The record is cut into parts, and most must be about as loud as the loudest. A blow's waves fade.
PARTS, LOUD_PARTS, LOUD = 16, 8, 0.1
SHORTEST_PART = 32  # samples
# A sweep spans at least an octave, and its pitch changes one way from each part to the next.
LEAST_SPAN = 2


def warn_of_a_sweep(gather: Gather) -> None:
    """Its onset could be picked, but it is the faintest part and comes late."""
    length = gather.traces.shape[-1] // PARTS
    if length < SHORTEST_PART:
        return
    parts = normalised(gather.traces).nan_to_num().unfold(-1, length, length)
    window = torch.hann_window(length, device=parts.device)
    power = torch.fft.rfft(window * (parts - parts.mean(-1, keepdim=True))).abs().square().mean(0)
    loudness = power.sum(-1)
    power = power[loudness > LOUD * loudness.max()] ** 2
    pitch = (
        power
        @ torch.arange(power.shape[-1], dtype=power.dtype, device=power.device)
        / (power.sum(-1) + TINY)
    )
    if len(pitch) < LOUD_PARTS or pitch.max() < LEAST_SPAN * pitch.min():
        return
    if (pitch.diff() > 0).all() or (pitch.diff() < 0).all():
        warn(
            "the records stay loud while their pitch changes steadily, as uncorrelated vibrator "
            "records do, and such picks are wrong; give `pilot` or `sweep`"
        )
