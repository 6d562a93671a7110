"""From picks to a tomogram."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtomo.data.picks import Picks, joined
from torchtomo.errors import collected_warnings, muted_warnings
from torchtomo.inversion.ensemble.assembly import assemble, require_servable
from torchtomo.inversion.ensemble.bodies import fine_enough
from torchtomo.inversion.keys import ARRIVALS
from torchtomo.inversion.methods.schedule import by_gauss_newton, draft
from torchtomo.inversion.methods.sirt import by_sirt
from torchtomo.inversion.options import InvertOptions
from torchtomo.inversion.problem import Outcome, Problem, set_up
from torchtomo.inversion.results.boreholes import usable_boreholes, with_boreholes
from torchtomo.inversion.results.predictions import predicted_times
from torchtomo.inversion.results.shared_place import shared_place
from torchtomo.inversion.results.tomogram import build_tomogram
from torchtomo.inversion.sites.site import invert_site, lines_of
from torchtomo.inversion.survey.positions import on_the_map
from torchtomo.numerics.cards import device_for_stage
from torchtomo.numerics.ranks import on_first_rank
from torchtomo.tomogram.types import Tomogram

# With fewer picks, each operation takes less time on a CPU than a GPU needs to launch it. This is
# an estimate from the count of launches; `torchtomo doctor` shows what a given card does.
FEWEST_PICKS_FOR_A_GPU = 10_000


def solve(problem: Problem) -> Outcome:
    """By the method that the problem's options name."""
    return by_sirt(problem) if problem.options.method == "sirt" else by_gauss_newton(problem)


def for_inversion(picks: Picks) -> Picks:
    """On the device where they are inverted soonest, if that choice is ours."""
    is_small = len(picks) < FEWEST_PICKS_FOR_A_GPU
    return picks.to(device_for_stage(picks.time.device, is_small=is_small))


@on_first_rank
@torch.no_grad()
def expected_times(picks: Picks, options: InvertOptions) -> tuple[Tensor, float]:
    """Every row's time through a quick inversion, and the picks' median miss of those times.

    A row outside the grid gets NaN. So does one whose ray crosses what may be a weak zone.
    """
    times = torch.full_like(picks.time, torch.nan, dtype=torch.float64)
    misses = []
    with muted_warnings():
        picks, options = on_the_map(for_inversion(picks), options)
        every_row = torch.arange(len(picks), device=picks.time.device)
        for rows in lines_of(picks, options) or [every_row]:
            problem = set_up(picks[rows], options)
            fit = draft(problem)
            own = predicted_times(problem, fit, [(fit.terms[ARRIVALS], 1.0)])
            if (place := shared_place(fit)) is not None:
                own[problem.data.rows[place.crosses]] = torch.nan
            times[rows.to(times.device)] = own.to(times)
            misses.append(fit.terms[ARRIVALS].residual.abs())
    return times, float(torch.cat(misses).median())


@on_first_rank
def invert(picks: Picks | Sequence[Picks], options: InvertOptions | None = None) -> Tomogram:
    """Invert first-arrival picks for a velocity model and its uncertainty.

    Parameters
    ----------
    picks : Picks or sequence of Picks
        Only the usable ones are fitted. The work is done on their device. Several tables are
        joined. Several refraction lines are recognised, and make one site.
    options : InvertOptions, optional
        Whatever these leave open is chosen from the data.

    Returns
    -------
    Tomogram

    Examples
    --------
    >>> tomogram = tt.invert(tt.read_picks("crosshole.csv"), tt.InvertOptions(cell_size=2.0))
    >>> velocity = tomogram.to_xarray()["velocity"].interp(x=7, z=-12)
    >>> round(float(velocity), -2)
    1800.0
    """
    with torch.no_grad(), collected_warnings() as notices:
        picks = picks if isinstance(picks, Picks) else joined(picks)
        picks, options = on_the_map(for_inversion(picks), options or InvertOptions())
        if lines := lines_of(picks, options):
            return invert_site(picks, lines, options, notices)
        problem = set_up(picks, options)
        require_servable(problem)
        problem = fine_enough(problem)
        holes = usable_boreholes(problem)
        ensemble = assemble(problem, solve(problem))
        if holes is not None:
            ensemble = with_boreholes(problem, ensemble, holes)
        return build_tomogram(problem, ensemble, notices)
