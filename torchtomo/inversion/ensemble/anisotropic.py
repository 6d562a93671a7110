"""An anisotropic member, where the residuals of isotropic ground hint that one could count."""

from dataclasses import replace

from torchtomo.errors import muted_warnings
from torchtomo.inversion.ensemble.member import Kind, Member
from torchtomo.inversion.grounds.anisotropic import with_anellipticity
from torchtomo.inversion.keys import TIMES
from torchtomo.inversion.methods.schedule import by_gauss_newton
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.problem import Problem, set_up
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.linearised import Linearised

# Anisotropy shows only over a range of angles, measured as the standard deviation of their sin².
FEWEST_PICKS = 30
LEAST_RANGE_OF_ANGLES = 0.08
# It matters from this share of the velocity. A trend shows about half of it, and is a hint from
# that many standard errors.
NOTABLE, HINTED = 0.015, 3
# The options that say what the data and the site are. The others steer only the user's own model.
_ABOUT_THE_SITE = (
    "seed rays topography layout water_velocity water_bottom bounds known error_scale robust "
    "relocate source_delays receiver_statics time_shift hole_error max_angle"
)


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


def anisotropic_member(problem: Problem, trends: list[tuple[float, float]]) -> Member | None:
    """None unless one of the `angle_trends` hints at anisotropy."""
    if not any(abs(size) > max(NOTABLE / 2, HINTED * std) for size, std in trends):
        return None
    grid = problem.grid
    kept = {name: getattr(problem.options, name) for name in _ABOUT_THE_SITE.split()}
    options = replace(InvertOptions(**kept), grid=grid, medium="tti" if grid.ndim == 2 else "vti")
    with muted_warnings():
        outcome = by_gauss_newton(set_up(problem.picks, options))
        appraised = with_anellipticity(outcome.appraised)
    return Member(Kind.ANISOTROPIC, replace(outcome, appraised=appraised))
