"""What the fit says about the picks and about the model's assumptions."""

from typing import Any

from torch import Tensor

from torchtomo.data.display import position
from torchtomo.drawing.units import show_time
from torchtomo.errors import warn
from torchtomo.inversion.keys import HOLES
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.inversion.solver.stopping import Stop
from torchtomo.inversion.survey.observations import Observations
from torchtomo.inversion.terms.picked_times import PickedTimes
from torchtomo.numerics.arrays import group_sums, rms

# A pick is an outlier below this robust weight, and more than that share of them draws a warning.
OUTLIER_WEIGHT = 0.3
MOST_OUTLIERS = 0.15
# A shot whose errors were raised by this factor is left out of the verdict on the fit, as long as
# that share of the picks remains.
DISCOUNTED_SHOT = 2.0
SOUND_SHARE = 0.7
# χ² for residuals of twice and of three times the errors.
POOR_CHI2, BAD_CHI2 = 4, 9
# Residuals as a share of the times: below the first a fit is never bad, and above the second it is.
SMALL_MISFIT, LARGE_MISFIT = 0.01, 0.1

# A shot is suspect if its reciprocals differ by much, beside both the typical difference and the
# median time. One or two reciprocals could be blunders.
FEWEST_RECIPROCALS = 4
SUSPECT_DIFFERENCE = 4
NOTABLE_DIFFERENCE = 0.05

# In stated errors. A hole that has moved further was not where the user thought.
MOST_HOLE_ERRORS = 3

_WHY_UNFINISHED = {
    Stop.LINE_SEARCH_FAILED: "; it stopped because the line search failed",
    Stop.STEP_LIMIT: "; it stopped at the step limit, so try more `iterations`",
}


def is_outlier(times: PickedTimes) -> Tensor:
    """For each pick that is used."""
    return times.robust_weight < OUTLIER_WEIGHT


def reciprocity(data: Observations) -> dict[str, Any]:
    """Swapping source and receiver must not change a time.

    A shot whose pairs all differ has a bad trigger or a wrong position.
    """
    other = data.survey.reciprocals()
    is_paired = other >= 0
    if not is_paired.any():
        return {"pairs": 0}
    difference = (data.time - data.time[other])[is_paired]
    shot = data.shot[is_paired]
    typical = float(difference.abs().median())
    count = shot.bincount()
    mean = group_sums(difference, shot) / count.clamp(min=1)
    limit = max(SUSPECT_DIFFERENCE * typical, NOTABLE_DIFFERENCE * float(data.time.median()))
    is_suspect = (count >= FEWEST_RECIPROCALS) & (mean.abs() > limit)
    if suspects := int(is_suspect.sum()):
        worst = int((mean.abs() * is_suspect).argmax())
        among = f", the most of {suspects} that do" if suspects > 1 else ""
        warn(
            f"the shot at {position(data.shots[worst])} disagrees with its reciprocals by "
            f"{show_time(float(mean[worst]))}{among}; check triggers and positions"
        )
    return {
        "pairs": (len(difference) + 1) // 2,
        "median_difference_s": typical,
        "rms_difference_s": rms(difference),
    }


def fitted_holes(fit: Fit) -> list[dict[str, Any]]:
    """Each hole's stated middle and its mean move, m. It warns of a move that is too large."""
    block = fit.blocks[HOLES]
    covariance = Linearised(fit.for_posterior()).covariance(HOLES) + block.held_std().diag()
    holes = []
    for number in range(int(block.hole.max()) + 1):
        is_own = block.hole == number
        modes = block.modes[:, is_own].mean(1)
        middle = block.sensors[is_own].mean(0)
        move = block.values @ modes
        if move.norm() > MOST_HOLE_ERRORS * modes.norm(dim=0).max():
            warn(
                f"the hole at {position(middle)} fits best {float(move.norm()):.2g} m from there, "
                "which is more than `hole_error` allows; check its position and time zero"
            )
        std = (modes * (covariance @ modes)).sum(0).clamp(min=0).sqrt()
        farthest = block.map(block.values[None])[0, is_own].norm(dim=-1).max()
        found = {
            "position_m": middle,
            "move_m": move,
            "move_std_m": std,
            "farthest_move_m": farthest,
        }
        holes.append({name: values.tolist() for name, values in found.items()})
    return holes


def _has_stalled(chi2: float | None, relative: float, stopped: Stop) -> bool:
    if relative <= SMALL_MISFIT or (chi2 is not None and chi2 <= POOR_CHI2):
        return False
    return (
        relative > LARGE_MISFIT or stopped.is_unfinished or (chi2 is not None and chi2 > BAD_CHI2)
    )


def fit_summary(times: PickedTimes, stopped: Stop, *, has_known_fault: bool) -> dict[str, Any]:
    """The size of the residuals. It warns of a fit that stalled, unless the cause is known."""
    data = times.data
    residual = times.residual
    outlier = is_outlier(times)
    counted = ~outlier
    # A few shots that misfit as a whole have been weighed down, and say nothing against the model.
    of_sound_shots = times.noise.shot_error_factor[data.shot] < DISCOUNTED_SHOT
    if of_sound_shots.float().mean() >= SOUND_SHARE:
        counted = counted & of_sound_shots
    chi2 = None if data.error is None else rms((residual / data.error)[counted]) ** 2
    relative = rms(residual[counted]) / rms(data.time)

    stalled = _has_stalled(chi2, relative, stopped)
    if stalled and not has_known_fault:
        against = "" if chi2 is None else f", {chi2**0.5:.1f} times their errors"
        warn(
            f"the fit stalled with residuals of {100 * relative:.1f} % of the times{against}; look "
            "for wrong positions or picks, errors that are too small, the wrong `layout`, or "
            f"`bounds` that are too tight{_WHY_UNFINISHED.get(stopped, '')}"
        )
    if outlier.float().mean() > MOST_OUTLIERS:
        warn(
            f"{int(outlier.sum())} of {len(data)} picks are outliers; "
            "check the geometry and the picks"
        )
    return {
        "rms_residual_s": rms(residual),
        "rms_residual_without_outliers_s": rms(residual[counted]),
        "median_absolute_residual_s": float(residual.abs().median()),
        "chi2": chi2,
        "outliers": int(outlier.sum()),
        "stopped": str(stopped),
        "stalled": stalled,
    }
