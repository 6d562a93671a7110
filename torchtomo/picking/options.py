"""What a user can tell the picker."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchtomo.data.picks import Picks
from torchtomo.errors import InputError, require_choice, require_positive

Convention = Literal["onset", "peak", "trough", "zero-phase"]
Wave = Literal["auto", "p", "s"]


@dataclass(frozen=True, kw_only=True)
class PickOptions:
    """The user's controls on picking. None is needed.

    Parameters
    ----------
    velocity_range : (float, float), optional
        Search only at these apparent velocities, m/s. It can select a later arrival.
    band : (float, float), optional
        The band to keep, Hz.
    notch : sequence of float
        The frequencies of hum to remove, Hz.
    exclude : collection of int or (str, int)
        A trace index from 0 leaves that channel out of every file; a file name and an index leave
        out one trace.
    period : float, optional
        The first arrival's dominant period, s. By default it is measured.
    moveout : bool
        Favour the candidates near a RANSAC fit of each shot's times against offset.
    seed : int
        Of that fit. Nothing else is random.
    convention : {"onset", "peak", "trough", "zero-phase"}
        The point to pick: the arrival's start, its first peak or trough in the records' polarity,
        or its strongest lobe. On gathers that are known to be zero-phase, such as correlated
        vibrator records, "onset" takes that lobe too, since the wave arrives there.
    match : Picks, optional
        A few of your own. Every pick is shifted by its median difference from them.
    wave : {"auto", "p", "s"}
        "s" picks the shear wave from its reversal between opposite blows at one position, and "p"
        picks the first arrival. "auto" takes "s" if most blows have an opposite and there is no
        `velocity_range`.
    repeats : bool
        Align and add the blows that repeat each other, and pick their stack. Without this each is
        picked alone, as it must be if the ground has changed between them.

    Examples
    --------
    >>> options = tt.PickOptions(notch=[50], exclude=[3, ("shot2.sgy", 11)])
    """

    velocity_range: tuple[float, float] | None = None
    band: tuple[float, float] | None = None
    notch: Sequence[float] = ()
    exclude: Collection[int | tuple[str, int]] = ()
    period: float | None = None
    moveout: bool = False
    seed: int = 0
    convention: Convention = "onset"
    match: Picks | None = None
    wave: Wave = "auto"
    repeats: bool = True

    def __post_init__(self) -> None:
        for name in ("velocity_range", "band", "notch"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(map(float, values)))
        speeds = self.velocity_range
        if speeds is not None and not 0 < speeds[0] < speeds[-1]:
            raise InputError(
                f"`velocity_range` is {speeds}; give two speeds above zero, the lower first"
            )
        require_choice("convention", self.convention, Convention)
        require_choice("wave", self.wave, Wave)
        require_positive("period", self.period, "a time in seconds")

    def window(self, offset: Tensor) -> tuple[Tensor, Tensor]:
        """When the search opens and when it closes, s, at each `offset`, m."""
        if self.velocity_range is None:
            return torch.zeros_like(offset), torch.full_like(offset, torch.inf)
        slowest, fastest = self.velocity_range
        return offset / fastest, offset / slowest
