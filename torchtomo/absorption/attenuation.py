"""From records and their velocity model to a map of 1/Q."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from torchtomo.absorption import findings
from torchtomo.absorption.focusing import Focusing, focusing
from torchtomo.absorption.imitators import Paths, expected_level
from torchtomo.absorption.members import LEVELS, TILTS, Members, Observed, starting_fit
from torchtomo.absorption.waves import Waves, measured_waves
from torchtomo.data.gather import Gather, as_gathers, surveys_of
from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey
from torchtomo.drawing.scene import RADAR_FROM
from torchtomo.errors import InputError, collected_warnings, muted_warnings, warn
from torchtomo.inversion.options import InvertOptions, with_reading
from torchtomo.inversion.survey.observations import observe
from torchtomo.inversion.survey.site import Site
from torchtomo.numerics.ranks import on_first_rank
from torchtomo.picking.options import PickOptions
from torchtomo.picking.period import survey_period
from torchtomo.picking.picker import Picker
from torchtomo.tomogram.types import Tomogram
from torchtomo.traveltime.operator import rays_through
from torchtomo.workflow import run

# Nepers. Few absorbing zones take as much as this.
STRONG_SCATTERING = 0.5


def require_transmitted(gathers: Sequence[Gather], inversion: InvertOptions) -> None:
    """Refuse a surface survey. It is judged from the positions, so no line is inverted in vain."""
    if not (surveys := list(filter(None, surveys_of(gathers)))):
        return
    survey = Survey.join(surveys)
    picks = Picks(survey, survey.offset)
    with muted_warnings():
        site = Site(survey, observe(picks), with_reading(inversion, gathers))
    if site.is_diving and site.surface_share > 1 / 2:
        raise InputError(
            "this is a surface survey, whose head waves fade as they leak into the ground above "
            "them, whatever its Q; attenuation needs waves that cross the ground, as between holes"
        )


def _period(tomogram: Tomogram, gathers: Sequence[Gather], picking: PickOptions) -> float:
    if picking.period is None and "period_s" in tomogram.picks.columns:
        return float(tomogram.picks.numbers("period_s")[0])
    return survey_period(gathers, Picker.load(), picking)


@on_first_rank
def _with_absorption(tomogram: Tomogram, waves: Waves, is_radar: bool, seed: int) -> Tomogram:
    grid, slowness = tomogram.grid, tomogram.slowness
    survey, _ = tomogram.corrections.applied(tomogram.picks.survey[waves.rows], 0.0)
    rays = rays_through(slowness, grid, survey, tomogram.ratio, tomogram.dip, tomogram.rays)
    # Down one hole, every boundary takes its toll of the amplitude, and no other ray can tell.
    is_one_fan = bool(tomogram.summary.get("one_fan"))
    focused = Focusing.none(waves.values[0])
    if not is_one_fan:
        velocity = float((survey.offset / rays(slowness.view(1, -1))[0]).median())
        wavenumber = 2 * math.pi * waves.frequency / velocity
        focused = focusing(tomogram, survey, wavenumber, waves.projection, waves.window * velocity)
    if is_scattered := bool(focused.error.median() > STRONG_SCATTERING):
        warn(
            "the velocity changes so strongly within a few wavelengths that most waves are "
            "scattered; that loss cannot be told from absorption, so 1/Q is too high, by more "
            "than its deviation says"
        )
    level, tilt = waves.values - focused.expected
    level_error, tilt_error = waves.errors.hypot(focused.error)
    ends = [grid.sample(slowness, grid.local(end)) for end in (survey.sources, survey.receivers)]
    log_slowness = torch.stack(ends).log().float()
    paths = Paths(survey, waves.blow, log_slowness, focused.shapes, is_radar)
    has_levels = waves.has_levels and not is_one_fan
    observed = {}
    # Conduction takes about as much at every frequency, so radar's tilts are only a last resort.
    if not (is_radar and has_levels):
        observed[TILTS] = Observed(tilt, tilt_error)
    if has_levels:
        observed[LEVELS] = Observed(level - expected_level(paths), level_error)
    phases = rays.scaled(math.pi * waves.centre * slowness.flatten())
    start = starting_fit(observed, paths, phases, grid, seed)
    members = Members.fitted(start, grid, is_one_fan=is_one_fan)
    return findings.added_to(tomogram, members, waves, is_radar=is_radar, is_scattered=is_scattered)


def attenuation(
    gathers: Sequence[Gather],
    tomogram: Tomogram | None = None,
    *,
    picking: PickOptions | None = None,
    inversion: InvertOptions | None = None,
    picker: Picker | None = None,
    constant_q: bool | None = None,
) -> Tomogram:
    """Map the absorption 1/Q, from the amplitudes and the spectra of the first arrivals.

    It needs waves that cross the ground: between holes, round a structure, or down one hole.

    Parameters
    ----------
    gathers : sequence of Gather
        The records as they were made, with no gain or filter. The work is done on their device.
    tomogram : Tomogram, optional
        Their velocity model, whose picks and rays are used. By default `run` makes it.
    picking : PickOptions, optional
        For that run. Its filters are not applied to the waves that are measured.
    inversion : InvertOptions, optional
        For that run, and for the `seed`.
    picker : Picker, optional
        In place of the shipped one.
    constant_q : bool, optional
        Whether the loss grows in proportion to frequency. By default it does unless the waves are
        radar's. If not, the amplitudes alone are fitted, and the loss is also given in dB/m.

    Returns
    -------
    Tomogram
        With the maps `inverse_q`, `inverse_q_std`, `inverse_q_constraint` and `absorbing_chance`,
        the draws of the first, and `summary["attenuation"]`. Its picks have each wave's measures.

    Examples
    --------
    >>> coarse = tt.InvertOptions(cell_size=2.0, rivals=False)
    >>> found = tt.attenuation(tt.read_records("panel.sgy"), inversion=coarse)
    >>> round(found.summary["attenuation"]["mean_inverse_q"], 2)
    0.05
    """
    gathers = as_gathers(gathers)
    picking = picking or PickOptions()
    inversion = inversion or InvertOptions()
    with collected_warnings() as notices:
        if tomogram is None or "rock" in tomogram.summary:
            require_transmitted(gathers, inversion)
        tomogram = tomogram or run(gathers, picking, inversion, picker=picker)
        if constant_q is None:
            constant_q = bool(tomogram.velocity.nanmedian() < RADAR_FROM)
        used = replace(tomogram.picks, accepted=tomogram.picks.numbers("used") > 0)
        waves = measured_waves(gathers, used, _period(tomogram, gathers, picking))
        found = _with_absorption(tomogram, waves, not constant_q, inversion.seed)
    warnings = list(dict.fromkeys([*tomogram.summary["warnings"], *notices]))
    return replace(found, summary={**found.summary, "warnings": warnings})
