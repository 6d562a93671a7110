"""Gather the members that a survey can have, and narrow them to those that the options allow."""

from dataclasses import replace

from torchtomo.errors import InputError, warn
from torchtomo.inversion.ensemble.anisotropic import angle_trends, anisotropic_member
from torchtomo.inversion.ensemble.description import flaw, weight_by_description
from torchtomo.inversion.ensemble.ensemble import Ensemble
from torchtomo.inversion.ensemble.families import members_with_interfaces
from torchtomo.inversion.ensemble.member import Kind, Member
from torchtomo.inversion.grounds.anisotropic import with_anellipticity
from torchtomo.inversion.grounds.frames import Frame, water_velocity, why_no_layers
from torchtomo.inversion.options import InvertOptions, beyond_velocity, selects_smooth, wants_layers
from torchtomo.inversion.problem import Outcome, Problem
from torchtomo.strata.tracing import Spread


def _remedy(options: InvertOptions) -> str:
    """How to get the ground that the picks favour."""
    return f"leave out {selects_smooth(options) or wants_layers(options)}"


def require_servable(problem: Problem) -> None:
    """Refuse layers that were asked for where they cannot be fitted."""
    if wants_layers(problem.options) and (reason := why_no_layers(problem.site, problem.grid)):
        raise InputError(f"layers cannot be fitted, since {reason}; {_remedy(problem.options)}")


def warn_if_unreversed(frame: Frame) -> None:
    """Of a line that is shot from one side only."""
    if not frame.is_hole and not frame.is_reversed:
        warn(
            "no shots are reversed, so a dip cannot be told from a change of velocity, and the "
            "model leans on level ground; add shots from the other end"
        )


def _warn_of_the_options(ensemble: Ensemble, frame: Frame, remedy: str) -> None:
    favoured, reported = (
        next(iter(weight_by_description(ensemble.members, weights, frame)))
        for weights in (ensemble.weights, ensemble.reported)
    )
    if ensemble.is_overruled and favoured != reported:
        warn(
            f"{favoured} would explain the picks better than {reported}, so the deviations allow "
            f"for both; {remedy} to get that model"
        )
    if frame.options.layers is not None and (reason := flaw(ensemble.lead, frame)):
        warn(f"this layered model is doubtful, since {reason}; compare one with fewer `layers`")


def _with_layers(problem: Problem, smooth: Member, remedy: str) -> Ensemble:
    options = problem.options
    spread = Spread.on(problem.grid, smooth.times.survey)
    water = water_velocity(problem.site, problem.data, options)
    frame = Frame(problem.site, problem.grid, problem.data, spread, water, options)
    layered = members_with_interfaces(frame, smooth, are_wanted=bool(wants_layers(options)))
    allowed = None
    if remedy or selects_smooth(options):
        allowed = [smooth]
    elif wants_layers(options):
        allowed = layered
    ensemble = Ensemble.weighed([smooth, *layered], allowed, frame=frame)
    _warn_of_the_options(ensemble, frame, remedy or _remedy(options))
    warn_if_unreversed(frame)
    return ensemble


def _with_anisotropy(problem: Problem, smooth: Member) -> Ensemble:
    """Such a member is never reported, since the default `medium` is isotropic."""
    trends = angle_trends(problem, smooth.outcome.appraised)
    # A known fault, such as a wrong time zero, would pass for anisotropy.
    rival = None if problem.site.fault else anisotropic_member(problem, trends)
    members = [smooth] if rival is None else [smooth, rival]
    findings = {"angle_dependence": trends[0][0]} if trends else {}
    return Ensemble.weighed(members, [smooth], findings=findings)


def assemble(problem: Problem, outcome: Outcome, remedy: str = "") -> Ensemble:
    """The smooth `outcome`, and every other kind of ground that can be fitted beside it.

    A caller that can report only smooth ground says in `remedy` how else to get layers.
    """
    options = problem.options
    if options.medium != "isotropic":
        outcome = replace(outcome, appraised=with_anellipticity(outcome.appraised))
        return Ensemble.weighed([Member(Kind.ANISOTROPIC, outcome)])
    smooth = Member(Kind.SMOOTH, outcome)
    reason = why_no_layers(problem.site, problem.grid)
    is_special = options.rays == "straight" or options.parameterisation or beyond_velocity(options)
    if options.rivals and not (reason or is_special):
        return _with_layers(problem, smooth, remedy)
    ensemble = _with_anisotropy(problem, smooth) if options.rivals else Ensemble.weighed([smooth])
    if is_special or (reason and not problem.site.is_diving):
        return ensemble
    return replace(ensemble, untried=reason or "no rivals were wanted")
