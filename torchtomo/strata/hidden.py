"""How thick a layer could be and yet give no first arrival."""

from typing import NamedTuple

from torch import Tensor


class HiddenLayer(NamedTuple):
    """One that lies directly on the deepest refractor."""

    velocity: float  # m/s
    thickness: float  # m, at most
    deepening: float  # m: how much deeper it would put the refractor


def hidden_layer(
    slowness: Tensor, thickness: Tensor, hidden: Tensor | None = None
) -> HiddenLayer | None:
    """For flat layers. Its own slowness is `hidden`, or else the geometric mean of the two deepest.

    It is thickest when its head wave just touches the crossover of those two layers' waves. There
    is none to tell of if the velocities do not rise with depth.
    """
    cover, refractor = slowness[-2:]
    hidden = (cover * refractor).sqrt() if hidden is None else hidden
    if not ((slowness.diff() < 0).all() and refractor < hidden < cover):
        return None

    def delay(layers: Tensor, along: Tensor) -> Tensor:
        """Down and up again through each metre of these layers, for a wave `along` another."""
        return 2 * (layers**2 - along**2).sqrt()

    def overburden(along: Tensor) -> Tensor:
        return (thickness[:-1] * delay(slowness[:-2], along)).sum()

    intercept = overburden(refractor) + thickness[-1] * delay(cover, refractor)
    crossover = (intercept - overburden(cover)) / (cover - refractor)
    hidden_intercept = intercept + (refractor - hidden) * crossover
    cover_left = ((hidden_intercept - overburden(hidden)) / delay(cover, hidden)).clamp(min=0)
    replaced = thickness[-1] - cover_left
    greatest = replaced * delay(cover, refractor) / delay(hidden, refractor)
    return HiddenLayer(float(1 / hidden), float(greatest), float(greatest - replaced))
