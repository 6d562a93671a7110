"""Whether the picks behind an isotropic model favour anisotropy, and which."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchtomo.errors import muted_warnings, warn
from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.methods.schedule import by_gauss_newton
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.problem import Problem, set_up
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.inversion.uncertainty.anisotropic import AnisotropicAppraisal

# Anisotropy shows only over a range of angles, measured as the standard deviation of their sin².
FEWEST_PICKS = 30
LEAST_RANGE_OF_ANGLES = 0.08
# It matters from this share of the velocity. In standard errors, a hint starts an anisotropic fit,
# which must then be significant.
NOTABLE = 0.015
HINTED, SIGNIFICANT = 3, 4
# In degrees. An axis within this, or within two standard errors, is called vertical.
UPRIGHT_WITHIN = 4
# The options that say what the data and the site are. The others steer only the user's own model.
_ABOUT_THE_SITE = (
    "seed rays topography layout water_velocity water_bottom bounds known error_scale robust "
    "relocate source_delays receiver_statics time_shift hole_error"
)


@dataclass(frozen=True)
class AnisotropicRival:
    """The anisotropic model that the picks favour. Its maps are (nodes,), m/s."""

    velocity: Tensor
    velocity_std: Tensor
    summary: dict[str, Any]

    def widened(self, velocity: Tensor, maps: dict[str, Tensor]) -> dict[str, Tensor]:
        """The `maps` of trust in an isotropic `velocity`, which is wrong by the difference."""
        std = self.velocity_std.hypot(self.velocity - velocity).maximum(maps["velocity_std"])
        maps = {name: values for name, values in maps.items() if name != "vertical_time_std"}
        return maps | {"velocity_std": std, "velocity_if_anisotropic": self.velocity}


def angle_trends(problem: Problem, fit: Fit) -> list[tuple[float, float]]:
    """Trends with ray angle that the model does not explain, each with its standard error.

    The first is the share by which rays along the grid's first axis are slower than those across
    it. In 2-D, the second is the same for the two diagonals. There are none if angles cannot tell.
    """
    times = fit.terms[TIMES]
    cosine, sine = times.bearings.unbind(-1)
    steepness = (1 - cosine) / 2
    # A ray's angle goes with its depth, both where rays dive and where they all leave one place.
    goes_with_depth = problem.site.is_diving or problem.site.is_one_fan
    if goes_with_depth or len(cosine) < FEWEST_PICKS or steepness.std() < LEAST_RANGE_OF_ANGLES:
        return []
    # An isotropic model soaks up most of an anisotropy, so a plain correlation would miss it.
    linear = Linearised(fit)
    patterns = [steepness, -sine / 2] if problem.grid.ndim == 2 else [steepness]
    return [linear.regress(linear.as_rows(TIMES, each * times.data.time)) for each in patterns]


def _suited_medium(found: dict[str, Any], problem: Problem) -> str:
    off_axis = abs((found["dip_deg"] + 45) % 90 - 45)
    is_upright = off_axis <= max(UPRIGHT_WITHIN, 2 * found["dip_std_deg"])
    return "vti" if is_upright and not problem.grid.is_map else "tti"


def _warn_of(found: dict[str, Any], is_map: bool) -> None:
    excess = f"{100 * (found['ratio'] - 1):.0f} %"
    dip = found["dip_deg"]
    if found["medium"] == "vti":
        trend = (
            f"vertical rays were {excess} {'slower' if abs(dip) < 45 else 'faster'} than level ones"
        )
    else:
        trend = f"rays at {dip:.0f}° from +x towards +{'y' if is_map else 'z'} were {excess} faster"
        trend += " than those across them"
    warn(
        f"the residuals vary with ray angle, as if {trend}; this suggests anisotropy, which "
        f'`medium="{found["medium"]}"` fits, or an error in the holes\' positions or in time zero'
    )


def anisotropic_rival(
    problem: Problem, trends: list[tuple[float, float]]
) -> AnisotropicRival | None:
    """None unless one of the `angle_trends` hints at anisotropy, and a fit bears it out."""
    if not any(abs(size) > max(NOTABLE / 2, HINTED * std) for size, std in trends):
        return None
    grid = problem.grid
    kept = {name: getattr(problem.options, name) for name in _ABOUT_THE_SITE.split()}
    options = replace(InvertOptions(**kept), grid=grid, medium="tti" if grid.ndim == 2 else "vti")
    with muted_warnings():
        fit = by_gauss_newton(set_up(problem.picks, options)).fit
        appraisal = AnisotropicAppraisal(fit)
        found = appraisal.summary()
    if found["ratio"] - 1 < max(NOTABLE, SIGNIFICANT * appraisal.sampled_ratio_std):
        return None
    found["medium"] = _suited_medium(found, problem)
    _warn_of(found, grid.is_map)
    velocity = 1 / fit.terms[TIMES].slowness.flatten()
    return AnisotropicRival(velocity, appraisal.maps(velocity)["velocity_std"], found)
