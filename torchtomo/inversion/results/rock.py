"""The depth to rock under a refraction survey, whether its ground is layered or smooth."""

from typing import Any

import torch
from torch import Tensor

from torchtomo.constrained import CONSTRAINED
from torchtomo.data.grid import Grid
from torchtomo.drawing.units import show_number
from torchtomo.errors import warn
from torchtomo.tomogram.depths import depth_table
from torchtomo.tomogram.layers import Layers, sampled_nodes

# In smooth ground, rock starts at this share of the fastest velocity that the rays reach. That lies
# above the velocity of wet soil on all but the weakest rock.
SHARE_OF_THE_FASTEST = 2 / 3


def _usual_velocity(velocity: Tensor, constraint: Tensor, layers: Layers | None) -> float:
    """To two digits, m/s. For layers it lies halfway up the step at the deepest boundary."""
    if layers is None:
        fastest = velocity.where(constraint >= CONSTRAINED, 0).nan_to_num().amax(0)
        fastest = fastest[fastest > 0] if fastest.any() else velocity.nan_to_num().amax(0)
        chosen = SHARE_OF_THE_FASTEST * fastest.median()
    else:
        step = torch.stack([layers.velocity_at_base[-1], layers.velocity[-1]])
        chosen = step.mean(0)[sampled_nodes(layers, -1)].median()
    return float(f"{float(chosen):.2g}")


def rock_findings(
    grid: Grid, maps: dict[str, Tensor], draws: Tensor, layers: Layers | None, given: float | None
) -> tuple[Tensor, dict[str, Any]]:
    """The chance that each node is as fast as rock, and the summary's entry.

    Its depths are taken over the columns where the rock lies above the trusted depth.
    """
    velocity = given or _usual_velocity(maps["velocity"], maps["constraint"], layers)
    table = depth_table(grid, maps["velocity"], draws, maps["constraint"], velocity)
    trusted = table["trusted"]
    found: dict[str, Any] = {
        "velocity_m_s": velocity,
        "chosen_by": "the user" if given else "the data",
        "trusted_share": float(trusted.float().mean()),
    }
    if trusted.any():
        depth = table["depth"][trusted]
        found |= {"shallowest_m": float(depth.min()), "deepest_m": float(depth.max())}
        for name in ("depth", "depth_least", "depth_greatest"):
            # A depth is missing where the ground never gets so fast.
            typical = table[name][trusted].nan_to_num(torch.inf).median()
            found[f"typical_{name}_m"] = float(typical) if typical.isfinite() else None
    elif given:
        warn(
            f"the ground reaches the `rock_velocity` of {show_number(given)} m/s nowhere above the "
            "trusted depth; check that velocity, or shoot a longer spread"
        )
    return (draws >= velocity).float().mean(0), found
