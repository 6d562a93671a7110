"""One survey's inversion, put together from blocks and terms."""

from dataclasses import dataclass, replace
from functools import partial

import torch

from torchtomo.data.grid import Grid
from torchtomo.data.picks import Picks
from torchtomo.inversion.blocks.delays import delay_blocks, delay_keys
from torchtomo.inversion.blocks.ground import Ground
from torchtomo.inversion.blocks.parameterised import Parameterised
from torchtomo.inversion.blocks.shared_error import SharedError
from torchtomo.inversion.callback import after_step
from torchtomo.inversion.grounds.anisotropic import anisotropy_block, holes_block
from torchtomo.inversion.grounds.smooth import smooth_model
from torchtomo.inversion.keys import (
    ARRIVALS,
    GROUND,
    HOLES,
    LOG,
    MEDIUM,
    TIMES,
)
from torchtomo.inversion.options import PRIOR_OPTIONS, InvertOptions, warn_if_given
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.parts import Block, Key, Parts, Term
from torchtomo.inversion.survey.gridding import choose_grid
from torchtomo.inversion.survey.observations import Observations, observe
from torchtomo.inversion.survey.site import Site
from torchtomo.inversion.terms.first_arrivals import FirstArrivals
from torchtomo.inversion.terms.logged_velocities import LoggedVelocities
from torchtomo.inversion.terms.noise import Noise
from torchtomo.inversion.terms.picked_times import PickedTimes


@dataclass(frozen=True)
class Problem:
    """All that is settled before the first step."""

    picks: Picks  # every row, usable or not
    data: Observations
    site: Site
    grid: Grid
    options: InvertOptions
    start: Fit


@dataclass(frozen=True)
class Outcome:
    """What a method made of a problem."""

    fit: Fit
    appraised: Fit  # the same with a ground that has a prior, which the deviations come from
    iterations: int
    chosen_by: str  # who or what set the strength of the regularisation
    total_variation_weight: float | None = None


def _warn_of_unused_options(options: InvertOptions, data: Observations) -> None:
    if options.grid is not None:
        warn_if_given(options, ("dimensions", "cell_size", "extent"), "is not used with a `grid`")
    if options.parameterisation is not None:
        fate = "is not used with a parameterisation, which has its own start and prior"
        warn_if_given(options, ("start", *PRIOR_OPTIONS), fate)
    if data.error is None:
        warn_if_given(options, ("error_scale",), "is not used, since the picks have no errors")


def instrument_blocks(
    term: Key[PickedTimes], data: Observations, site: Site, options: InvertOptions
) -> dict[Key[Block], Block]:
    """All that the instruments and the picking add to the times of one `term`."""
    blocks = delay_blocks(delay_keys(term.name), term, data, options, first_shift=site.time_shift)
    if data.shared_error is not None:
        shared = SharedError.of(data.survey.offset, data.shared_error, is_curve=site.is_diving)
        blocks[Key(f"{term.name}: shared error")] = shared
    return blocks


def _starting_fit(data: Observations, site: Site, grid: Grid, options: InvertOptions) -> Fit:
    ground: Ground
    if options.parameterisation is None:
        ground, bounds = smooth_model(site, grid, data.survey.offset / data.time, options)
    else:
        ground = Parameterised.of(options.parameterisation, grid, data.time)
    delays = instrument_blocks(TIMES, data, site, options)
    blocks: dict[Key[Block], Block] = {GROUND: ground, **delays}
    if options.medium != "isotropic":
        blocks[MEDIUM] = anisotropy_block(site, grid, options, data.time)
    if holes := holes_block(site, grid, data, options):
        blocks[HOLES] = holes
    medium = MEDIUM if MEDIUM in blocks else None
    guess_noise = partial(
        Noise.first_guess, data, is_robust=options.robust, stated_scale=options.error_scale
    )
    terms: dict[Key[Term], Term] = {}
    terms[ARRIVALS] = FirstArrivals(
        residual=data.time,
        data=data,
        noise=guess_noise(data.time),
        delays=tuple(delays),
        moves=torch.zeros_like(data.shots),
        ground=GROUND,
        grid=grid,
        ray_shape=options.rays,
        bounds=options.bounds if options.parameterisation else bounds,
        log_slowness=data.time.new_zeros(grid.size),
        medium=medium,
        holes=HOLES if HOLES in blocks else None,
    )
    if options.known is not None:
        log = LoggedVelocities.on(grid, options.known, GROUND, data.time)
        terms[LOG] = log if grid.is_map else replace(log, medium=medium)

    fit = Fit(Parts(blocks), Parts(terms), options.seed, after_step=after_step(options))
    fit = fit.evaluated().recorded()
    arrivals = fit.terms[ARRIVALS]
    return fit.with_term(ARRIVALS, replace(arrivals, noise=guess_noise(arrivals.residual)))


def laid_out(picks: Picks, options: InvertOptions) -> tuple[Observations, Site, Grid]:
    """Understand the layout, and choose the grid."""
    data = observe(picks)
    _warn_of_unused_options(options, data)
    site = Site(picks.survey, data, options)
    return data, site, choose_grid(site, options, data.time.device)


def set_up(picks: Picks, options: InvertOptions) -> Problem:
    """`laid_out`, with the starting model and the bounds."""
    data, site, grid = laid_out(picks, options)
    return Problem(picks, data, site, grid, options, _starting_fit(data, site, grid, options))
