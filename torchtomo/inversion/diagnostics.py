"""What the fit says about the picks and about the model's assumptions."""

from typing import Any

from torchtomo.data.display import position
from torchtomo.drawing.units import show_time
from torchtomo.errors import warn
from torchtomo.inversion.fit import Fit, rms
from torchtomo.inversion.observations import Observations

OUTLIER_TRUST = 0.3
# A shot whose errors were raised by this factor is left out of the verdict on the fit,
# as long as this share of the picks remains.
DISCOUNTED_SHOT = 2.0
SOUND_SHARE = 0.7
# Velocity that changes with direction by more than this share is worth a warning.
NOTABLE_ANISOTROPY = 0.015


def reciprocity(data: Observations) -> dict[str, Any]:
    """Swapping source and receiver must not change a time. A shot whose pairs all differ has a bad trigger or place."""
    other = data.survey.reciprocals()
    paired = other >= 0
    if not paired.any():
        return {"pairs": 0}
    difference, source = (data.time - data.time[other])[paired], data.source[paired]
    typical = float(difference.abs().median())
    count = source.bincount()
    mean = difference.new_zeros(len(count)).index_add_(0, source, difference) / count.clamp(min=1)
    suspect = (count >= 4) & (mean.abs() > max(4 * typical, 0.05 * float(data.time.median())))
    if suspect.any():
        worst = int((mean.abs() * suspect).argmax())
        place, others = (
            position(data.survey.sources[data.source == worst][0]),
            int(suspect.sum()) - 1,
        )
        warn(
            f"the shot at {place} disagrees with its reciprocals by {show_time(float(mean[worst]))}"
            f"{f', the most of {others + 1} that do' if others else ''}; check triggers and positions"
        )
    return {
        "pairs": (len(difference) + 1) // 2,
        "median_difference_s": typical,
        "rms_difference_s": rms(difference),
    }


def angle_dependence(fit: Fit) -> float | None:
    """By what share vertical rays are slower than level ones, beyond what the model explains; None if unknowable."""
    survey, time = fit.problem.data.survey, fit.problem.data.time
    steepness = (((survey.receivers - survey.sources)[:, 2] / survey.offset) ** 2).to(time)
    if len(time) < 30 or steepness.std() < 0.08:
        return None
    # An isotropic model soaks up most of an anisotropy, so ask how much of the pattern's own remainder is left.
    linear, deviation = fit.linearised, fit.prior.deviation(fit.vector)
    pattern = steepness * time
    size, reach = linear.regress(pattern, deviation)
    if abs(size) > max(NOTABLE_ANISOTROPY, 5 * reach):
        warn(
            f"the residuals vary with ray angle, as if vertical rays were {100 * abs(size):.0f} % "
            f"{'slower' if size > 0 else 'faster'} than level ones; this suggests anisotropy, which the model lacks, "
            "or an error in the holes' positions or in time zero"
        )
    return size


def fit_summary(fit: Fit) -> dict[str, Any]:
    data, residual = fit.problem.data, fit.residual
    inlier = fit.noise.trust(residual) >= OUTLIER_TRUST
    # A few shots that misfit as a whole have been weighed down, and say nothing against the model.
    of_sound_shots = fit.noise.doubt[data.source] < DISCOUNTED_SHOT
    counted = inlier & of_sound_shots if of_sound_shots.float().mean() >= SOUND_SHARE else inlier
    chi2 = None if data.error is None else rms((residual / data.error)[counted]) ** 2
    relative = rms(residual[counted]) / rms(data.time)
    stalled = (chi2 is None or chi2 > 4) and (
        relative > 0.1 or (relative > 0.01 and not fit.notes["converged"])
    )
    stalled = stalled or (chi2 is not None and chi2 > 9 and relative > 0.01)
    if stalled and not fit.problem.site.fault:
        against = "" if chi2 is None else f", {chi2**0.5:.1f} times their errors"
        warn(
            f"the fit stalled with residuals of {100 * relative:.1f} % of the times{against}; look for wrong "
            "positions or picks, errors that are too small, the wrong --layout, bounds that are too tight, "
            "or too few --iterations"
        )
    if (~inlier).float().mean() > 0.15:
        warn(
            f"{int((~inlier).sum())} of {len(data)} picks are outliers; check the geometry and the picks"
        )
    return {
        "rms_residual_s": rms(residual),
        "rms_residual_without_outliers_s": rms(residual[counted]),
        "median_absolute_residual_s": float(residual.abs().median()),
        "chi2": chi2,
        "outliers": int((~inlier).sum()),
        "degrees_of_freedom": round(fit.determined, 1),
        "stalled": stalled,
        "rms_history_s": list(fit.history),
    }
