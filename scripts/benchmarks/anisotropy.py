"""On random panels of many fabrics: how wrong is an anisotropic fit, and does it say so?"""

from argparse import Namespace
from typing import NamedTuple

import numpy as np
import torch
import xarray

import torchtomo as tt
from benchmarks.panels import KINDS, Panel, panel

# The method was designed on the seeds below 100.
SEEDS = range(100, 104)
# A model is judged so far from the holes, and from their ends, m.
FROM_THE_HOLES, FROM_THE_ENDS = 1.5, 3.0
# The dip is judged where the true ratio is above this.
CLEAR_RATIO = 1.05


class Score(NamedTuple):
    """Of one model. The errors are rms, and the rest are shares within two deviations."""

    velocity_error: float
    velocity_within: float
    ratio_error: float = np.nan
    ratio_within: float = np.nan
    dip_error: float = np.nan  # the median, degrees
    dip_within: float = np.nan


def score(truth: Panel, tomogram: tt.Tomogram) -> Score:
    x, z = np.meshgrid(
        np.arange(FROM_THE_HOLES, truth.width - 1, 0.5),
        -np.arange(FROM_THE_ENDS, truth.depth - FROM_THE_ENDS, 0.5),
    )
    points = {"x": xarray.DataArray(x), "z": xarray.DataArray(z)}
    maps = tomogram.to_xarray().sel(points, method="nearest")
    x = maps["x"].values
    z = maps["z"].values

    def cross_validate(name: str, true: np.ndarray) -> tuple[float, float]:
        found = maps[name].values
        is_within = np.abs(found - true) <= 2 * maps[f"{name}_std"].values
        return np.sqrt(np.mean(np.log(found / true) ** 2)), is_within.mean()

    of_velocity = cross_validate("velocity", truth.velocity(x, z))
    if "fast_dip" not in maps:
        return Score(*of_velocity)
    ratio = truth.ratio(x, z)
    miss = np.abs((maps["fast_dip"].values - truth.dip(x, z) + 90) % 180 - 90)
    is_within = miss <= 2 * maps["fast_dip_std"].values
    is_clear = ratio > CLEAR_RATIO
    of_dip = (np.median(miss[is_clear]), is_within[is_clear].mean()) if is_clear.any() else ()
    return Score(*of_velocity, *cross_validate("velocity_ratio", ratio), *of_dip)


def _panels(kind: str, device: torch.device) -> None:
    fitted, isotropic, named = [], [], 0
    for seed in SEEDS:
        truth = panel(kind, np.random.default_rng([KINDS.index(kind), seed]))
        picks = truth.picks.to(device)
        fitted.append(score(truth, tt.invert(picks, tt.InvertOptions(**truth.options))))
        default = tt.invert(picks)
        isotropic.append(score(truth, default))
        named += "favoured_ellipse" in default.summary
    mean = Score(*np.nanmean(fitted, 0))
    usual = Score(*np.nanmean(isotropic, 0))
    print(
        f"  {kind}: velocity {mean.velocity_error:.1%} ({mean.velocity_within:.0%} within two "
        f"deviations), ratio {mean.ratio_error:.1%} ({mean.ratio_within:.0%}), "
        f"dip {mean.dip_error:.0f}° ({mean.dip_within:.0%}); by default {usual.velocity_error:.1%} "
        f"({usual.velocity_within:.0%}), and anisotropy is named in {named} of {len(SEEDS)}",
        flush=True,
    )


def main(arguments: Namespace) -> None:
    for kind in KINDS:
        _panels(kind, arguments.device)
