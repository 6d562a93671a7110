"""From P and S picks to their ratio, Poisson's ratio and the elastic moduli."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.data.order import sorted_rows
from torchtomo.data.picks import Picks
from torchtomo.errors import InputError, collected_warnings, warn
from torchtomo.inversion.blocks.changes import LEAST_RATIO
from torchtomo.inversion.invert import for_inversion
from torchtomo.inversion.keys import CHANGES
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.results.tomogram import velocity_of
from torchtomo.inversion.solver.parts import Maps
from torchtomo.inversion.uncertainty.smooth import near_the_rays
from torchtomo.joint.inversion import Joint, invert_together
from torchtomo.joint.pairs import require_shared_ground
from torchtomo.joint.parts import REPEATS, Kind
from torchtomo.layout.types import NO_LENGTH
from torchtomo.numerics.arrays import ArrayLike, as_floats
from torchtomo.numerics.interpolation import interpolate
from torchtomo.numerics.neighbours import nearest
from torchtomo.numerics.ranks import on_first_rank
from torchtomo.tomogram.types import Tomogram

# A shear wave that is this many errors earlier than any ground allows was mispicked. Chance gives
# that to fewer than this share of the picks.
TOO_EARLY, BY_CHANCE = 2, 0.05
# Picks whose velocities are within this factor of each other are of the same wave.
SAME_WAVE = 1.15
# From snow to ore, kg/m³.
DENSITY_LIMITS = (50, 10_000)
# A median velocity is steady long before this.
MOST_COMPARED = 2000


def _require_p_then_s(p: Picks, s: Picks) -> None:
    """By the apparent velocities of pairs that are alike."""
    p, s = (picks[picks.usable & (picks.time > 0) & (picks.survey.offset > 0)] for picks in (p, s))
    if not (len(p) and len(s)):
        raise InputError(f"there are no usable {'S' if len(p) else 'P'} picks")
    p = p[sorted_rows(p)]
    s = s[sorted_rows(s)[:: 1 + len(s) // MOST_COMPARED]]
    p = p[nearest(s.survey.ends, p.survey.ends)[1]]
    ratio = float((p.survey.offset / p.time / (s.survey.offset / s.time)).median())
    if ratio < 1 / SAME_WAVE:
        raise InputError(
            f"the S picks are {1 / ratio:.2f} times as fast as the P picks; give P first"
        )
    if ratio < SAME_WAVE:
        raise InputError(
            "the P and the S picks have the same velocity, so both are of one wave; pick the shear "
            "wave from opposite blows, or with `velocity_range`"
        )


def _density_rows(density: ArrayLike | float) -> Tensor:
    """As rows of depth and density."""
    rows = as_floats(density, "density").double()  # type: ignore[arg-type]
    if rows.ndim == 0:
        rows = torch.stack([0 * rows, rows])[None]
    if rows.ndim != 2 or rows.shape[1] != 2 or not rows.isfinite().all():
        raise InputError("give `density` as one number, or as rows of depth and density")
    least, most = DENSITY_LIMITS
    if ((rows[:, 1] < least) | (rows[:, 1] > most)).any():
        raise InputError(f"`density` must be in kg/m³, from {least} to {most:,}; water has 1,000")
    return rows[rows[:, 0].argsort(stable=True)]


def _density_map(rows: Tensor, grid: Grid, picks: Picks) -> Tensor:
    """(nodes,), kg/m³. With no ground surface, depths count from z = 0."""
    device = picks.time.device
    if grid.is_map and len(rows) > 1:
        raise InputError("a map has no depths; give `density` as one number")
    depth = grid.depth(device)
    if grid.surface is None and not grid.is_map:
        depth = -grid.nodes(device)[0]
        if len(rows) > 1 and (depth.max() < rows[0, 0] or depth.min() > rows[-1, 0]):
            raise InputError(
                "the model has no ground surface, so the depths of `density` count from z = 0 and "
                "miss it; give `topography`"
            )
    # A depth that is given twice is a step.
    knots = rows[:, 0] + NO_LENGTH * torch.arange(len(rows), device=rows.device)
    return interpolate(depth.flatten(), knots.to(device), rows[:, 1].to(device)).float()


def _poisson(vp: Tensor, vs: Tensor) -> Tensor:
    return (vp**2 - 2 * vs**2) / (2 * (vp**2 - vs**2))


def _formulas(density: Tensor | None) -> dict[str, Callable[[Tensor, Tensor], Tensor]]:
    """Each map as a function of Vp and Vs."""
    formulas: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "vs": lambda _, vs: vs,
        "vp_vs": torch.div,
        "poisson": _poisson,
    }
    if density is not None:
        formulas["shear_modulus"] = lambda _, vs: density * vs**2
        formulas["young_modulus"] = lambda vp, vs: 2 * density * vs**2 * (1 + _poisson(vp, vs))
        formulas["bulk_modulus"] = lambda vp, vs: density * (vp**2 - 4 / 3 * vs**2)
    return formulas


def _of_the_draws(formula: Callable[[Tensor, Tensor], Tensor], maps: Maps) -> Tensor:
    vp = velocity_of(maps)
    return formula(vp, vp * (-maps[CHANGES][:, 0]).exp())


def _is_too_early(joint: Joint) -> Tensor:
    """For each S pick that is used. By Fermat's principle, no ray can beat the least ratio."""
    # The joint fit bends the P wave's ground to suit such picks, so its own is taken.
    of_p = joint.alone.lead.times
    of_s = joint.fit.terms[REPEATS].visits[1].arrivals.data
    earliest = LEAST_RATIO * of_p.times_of(of_s.survey)
    std = torch.full_like(earliest, LEAST_RATIO * of_p.typical_std)
    std = std.hypot(std if of_s.error is None else of_s.error)
    return of_s.time + TOO_EARLY * std < earliest


def _impossible(joint: Joint) -> Tensor:
    """(nodes,): one where most of the S rays' length belongs to picks that are too early."""
    is_early = _is_too_early(joint).float()
    if (share := float(is_early.mean())) > BY_CHANCE:
        warn(
            f"{share:.0%} of the S picks come less than {LEAST_RATIO:.2f} times as late as the P "
            "wave, a ratio which no soil or rock can have; check whether they are on the P wave, "
            "and both time zeros"
        )
    of_s = joint.fit.terms[REPEATS].visits[1].arrivals
    return (of_s.rays.transposed(is_early) > of_s.coverage / 2).float()


def _elastic_maps(joint: Joint, density: Tensor | None) -> dict[str, Tensor]:
    """Each is (nodes,)."""
    maps = {"impossible": _impossible(joint)}
    for name, formula in _formulas(density).items():
        maps |= joint.draws.with_std(name, partial(_of_the_draws, formula))
    of_s = joint.fit.terms[REPEATS].visits[1].arrivals
    maps["vs_constraint"] = joint.draws.constraint() * near_the_rays(of_s.coverage, of_s.grid)
    return maps if density is None else maps | {"density": density}


@on_first_rank
def moduli(
    p: Picks,
    s: Picks,
    options: InvertOptions | None = None,
    *,
    density: ArrayLike | float | None = None,
) -> Tomogram:
    """Invert P and S picks together, for their ratio and the elastic moduli.

    The S model is the P model times a ratio that varies only as far as the picks ask. So the two
    waves' different resolution does not show up as false ratios. Each layer has its own ratio, and
    none is below √2.

    Parameters
    ----------
    p, s : Picks
        Of the same ground. Their pairs may differ.
    options : InvertOptions, optional
        The ground is isotropic. Any velocities in these are the P wave's.
    density : float or array_like of shape (n, 2), optional
        In kg/m³: one number, or rows of depth and density. It is taken as exact. Depths count from
        the ground, or from z = 0 in a model that has none.

    Returns
    -------
    Tomogram
        The P wave's, with the maps `vs`, `vp_vs` and `poisson`; and given a density,
        `shear_modulus`, `young_modulus` and `bulk_modulus` in Pa. Each has its `_std`.
        `impossible` is 1 where the picks ask for a negative Poisson's ratio.

    Examples
    --------
    >>> p = tt.read_picks("crosshole.csv")
    >>> s = tt.Picks(p.survey, 2 * p.time)
    >>> result = tt.moduli(p, s, tt.InvertOptions(cell_size=3.0), density=2000)
    >>> round(float(result.maps["poisson"].median()), 2)
    0.33
    """
    options = options or InvertOptions()
    if options.medium != "isotropic":
        raise InputError("these moduli are those of isotropic ground; leave out `medium`")
    if options.water_velocity is not None:
        raise InputError("no shear wave crosses water; leave out `water_velocity`")
    p = for_inversion(p)
    s = s.to(p.time.device)
    rows = None if density is None else _density_rows(density)
    with torch.no_grad(), collected_warnings() as notices:
        require_shared_ground(p.survey, s.survey, "the P and the S survey")
        _require_p_then_s(p, s)
        joint = invert_together(p, [s], Kind(is_same_wave=False), options)
        densities = None if rows is None else _density_map(rows, joint.problem.grid, p)
        drawn = {"vs": joint.draws.of_each(partial(_of_the_draws, _formulas(None)["vs"]))}
        of_p = joint.tomogram(_elastic_maps(joint, densities), drawn, notices)
    of_s = joint.fit.terms[REPEATS]
    about = {"s_picks": len(of_s.residual), "s_median_error_s": of_s.typical_std}
    return replace(of_p, summary={**of_p.summary, "moduli": about})
