"""Where the sound of the blow comes ahead of the wave in the soil."""

import torch
from torch import Tensor

# m/s. Between frost and heat it differs from this by up to that share.
SOUND_SPEED, SOUND_SPEED_RANGE = 340.0, 0.03
# In periods: a pick is on the air wave from so long before it to so long after it, which allows for
# the trigger; and it is clearly behind the air wave after so long.
EARLIEST, LATEST, BEHIND = 0.25, 0.1, 0.2
# In periods of sound's travel. Nearer to the shot, a late pick may only be a late trigger.
NEAREST = 0.4
# Soil may well be as fast as sound. It is slower if several of the picks that are not ahead of the
# air wave are clearly behind it.
FEWEST_BEHIND, LEAST_SHARE_BEHIND = 3, 0.04


def on_the_air_wave(offset: Tensor, onset: Tensor, time: Tensor, period: float) -> Tensor:
    """Which candidate onsets : (traces, candidates) are the air wave, given each trace's `time`."""
    sound = offset / SOUND_SPEED
    slack = SOUND_SPEED_RANGE * sound
    is_apart = sound > NEAREST * period
    is_behind = is_apart & (time > sound + slack + BEHIND * period)
    not_ahead = is_apart & (time > sound - slack - EARLIEST * period)
    if is_behind.sum() < max(FEWEST_BEHIND, LEAST_SHARE_BEHIND * int(not_ahead.sum())):
        return torch.zeros_like(onset, dtype=torch.bool)
    # Nearer in, the soil's wave is hardly behind the sound. Farther out, a head wave overtakes it.
    in_the_soil = offset * (time / offset)[is_behind].median()
    is_at_risk = (in_the_soil > sound + BEHIND * period) & (offset <= offset[is_behind].max())
    earliest = sound - slack - EARLIEST * period
    latest = sound + slack + LATEST * period
    return (onset > earliest[:, None]) & (onset < latest[:, None]) & is_at_risk[:, None]
