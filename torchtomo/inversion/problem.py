"""One survey's inversion, put together from blocks and terms."""

from dataclasses import dataclass, replace
from functools import partial

import torch

from torchtomo.data.grid import Grid
from torchtomo.data.picks import Picks
from torchtomo.errors import InputError
from torchtomo.inversion.blocks.delays import delay_blocks, delay_keys
from torchtomo.inversion.blocks.parameterised import Parameterised
from torchtomo.inversion.blocks.shared_error import SharedError
from torchtomo.inversion.callback import after_step
from torchtomo.inversion.grounds.anisotropic import anisotropy_block, holes_block
from torchtomo.inversion.grounds.smooth import smooth_model
from torchtomo.inversion.keys import ARRIVALS, GROUND, HOLES, MEDIUM, TIMES
from torchtomo.inversion.options import PRIOR_OPTIONS, InvertOptions, warn_if_given
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.parts import Block, Key, Parts
from torchtomo.inversion.survey.gridding import choose_grid
from torchtomo.inversion.survey.observations import Observations, observe
from torchtomo.inversion.survey.site import Site
from torchtomo.inversion.survey.stated import check_stated_velocities
from torchtomo.inversion.survey.structures import sorted_out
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


def with_picks(
    fit: Fit,
    key: Key[FirstArrivals],
    data: Observations,
    site: Site,
    grid: Grid,
    options: InvertOptions,
) -> Fit:
    """With one more survey's picks through the fit's ground, and their delays."""
    delays = instrument_blocks(key, data, site, options)
    for name, block in delays.items():
        fit = fit.with_block(name, block)
    guess_noise = partial(
        Noise.first_guess, data, is_robust=options.robust, stated_scale=options.error_scale
    )
    arrivals = FirstArrivals(
        residual=data.time,
        data=data,
        noise=guess_noise(data.time),
        delays=tuple(delays),
        moves=torch.zeros_like(data.shots),
        ground=GROUND,
        grid=grid,
        ray_shape=options.rays,
        bounds=fit.blocks[GROUND].bounds,
        log_slowness=data.time.new_zeros(grid.size),
        medium=MEDIUM if MEDIUM in fit.blocks else None,
        # That block moves the main survey's sensors.
        holes=HOLES if HOLES in fit.blocks and key == TIMES else None,
    ).at(fit.maps(fit.vector[None]))
    return fit.with_term(key, replace(arrivals, noise=guess_noise(arrivals.residual)))


def _starting_fit(data: Observations, site: Site, grid: Grid, options: InvertOptions) -> Fit:
    check_stated_velocities(options, data)
    blocks: dict[Key[Block], Block] = {}
    known = sorted_out(options.known, grid, data.time.device)
    if options.parameterisation is None:
        blocks[GROUND] = smooth_model(
            site, grid, data.survey.offset / data.time, options, known.held
        )
    elif known.held is not None:
        raise InputError(
            "a parameterisation gives every node its velocity; put the structure in it"
        )
    else:
        ground = Parameterised.of(options.parameterisation, grid, data.time)
        blocks[GROUND] = replace(ground, bounds=options.bounds)
    if options.medium != "isotropic":
        blocks[MEDIUM] = anisotropy_block(site, grid, options, data.time)
    if holes := holes_block(site, grid, data, options):
        blocks[HOLES] = holes
    fit = Fit(Parts(blocks), Parts({}), options.seed, after_step=after_step(options))
    fit = with_picks(fit, ARRIVALS, data, site, grid, options)
    if known.measured is not None:
        log = LoggedVelocities.on(grid, known.measured, GROUND, data.time)
        if MEDIUM in blocks and not grid.is_map:
            log = replace(log, medium=MEDIUM)
        fit = fit.with_term(Key("known velocities"), log).evaluated()
    return fit.recorded()


def laid_out(picks: Picks, options: InvertOptions) -> tuple[Observations, Site, Grid]:
    """Understand the layout, and choose the grid."""
    data = observe(picks, max_angle=options.max_angle)
    _warn_of_unused_options(options, data)
    site = Site(picks.survey, data, options)
    if not site.is_diving:
        warn_if_given(options, ("rock_velocity",), "is used only under a refraction survey")
    return data, site, choose_grid(site, options, data.time.device)


def set_up(picks: Picks, options: InvertOptions) -> Problem:
    """`laid_out`, with the starting model and the bounds."""
    data, site, grid = laid_out(picks, options)
    return Problem(picks, data, site, grid, options, _starting_fit(data, site, grid, options))


def on_a_finer_grid(problem: Problem) -> Problem:
    """With cells of half the size, as far as the options and the room allow."""
    data, site, options = problem.data, problem.site, problem.options
    grid = choose_grid(site, options, data.time.device, fineness=2)
    if grid == problem.grid:
        return problem
    return replace(problem, grid=grid, start=_starting_fit(data, site, grid, options))
