"""Gather the members that a survey can have, and narrow them to those that the options allow."""

from dataclasses import replace

from torchtomo.errors import InputError, warn
from torchtomo.inversion.ensemble.anisotropic import angle_trends, anisotropic_member
from torchtomo.inversion.ensemble.bodies import can_have_bodies, with_bodies
from torchtomo.inversion.ensemble.description import flaw, weight_by_description, with_its_bodies
from torchtomo.inversion.ensemble.ensemble import Ensemble
from torchtomo.inversion.ensemble.families import members_with_interfaces
from torchtomo.inversion.ensemble.member import Kind, Member
from torchtomo.inversion.grounds.anisotropic import with_anellipticity
from torchtomo.inversion.grounds.areas import Area
from torchtomo.inversion.grounds.frames import Frame, water_velocity, why_no_layers
from torchtomo.inversion.options import InvertOptions, beyond_velocity, selects_smooth, wants_layers
from torchtomo.inversion.problem import Outcome, Problem
from torchtomo.inversion.survey.structures import sorted_out
from torchtomo.strata.tracing import Spread


def _remedy(options: InvertOptions) -> str:
    """How to get the ground that the picks favour."""
    return f"leave out {selects_smooth(options) or wants_layers(options)}"


def _why_no_layers(problem: Problem) -> str:
    if sorted_out(problem.options.known, problem.grid, problem.data.time.device).held is not None:
        return "they cannot hold a known structure fixed"
    if problem.grid.ndim == 3 and water_velocity(problem.site, problem.data, problem.options):
        return "in a volume they cannot lie under water"
    return why_no_layers(problem.site, problem.grid)


def require_servable(problem: Problem) -> None:
    """Refuse layers that were asked for where they cannot be fitted."""
    if wants_layers(problem.options) and (reason := _why_no_layers(problem)):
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
    kind = Area if problem.grid.ndim == 3 else Frame
    frame = kind(problem.site, problem.grid, problem.data, spread, water, options)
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


def _allowed_bodies(members: list[Member], options: InvertOptions, remedy: str) -> list[Member]:
    """The members that may be reported. It warns if the options leave out bodies that count."""
    first = members[0]
    weighed = Ensemble.weighed(members)
    if weighed.heaviest.kind is not first.kind:
        # Isotropic bodies would only imitate the anisotropy.
        return [first]
    narrowed_by = selects_smooth(replace(options, medium="isotropic", hole_error=None))
    if not (remedy or narrowed_by):
        return [each for each in members if each.kind is first.kind]
    if weighed.weights[0] < 1 / 2 and weighed.heaviest.bodies:
        warn(
            f"{with_its_bodies(weighed.heaviest)} would explain the picks better than this smooth "
            f"model, so the deviations and the anomalies allow for it; "
            f"{remedy or f'leave out {narrowed_by}'} to get that model"
        )
    return [first]


def _without_layers(problem: Problem, first: Member, remedy: str) -> Ensemble:
    """An anisotropic rival is never reported, since the default `medium` is isotropic."""
    options = problem.options
    members = [first]
    findings = {}
    if options.rivals and first.kind is Kind.SMOOTH:
        trends = angle_trends(problem, first.outcome.appraised)
        findings = {"angle_dependence": trends[0][0]} if trends else {}
        # A known fault, such as a wrong time zero, would pass for anisotropy or for bodies.
        if not problem.site.fault and (rival := anisotropic_member(problem, trends)):
            members.append(rival)
    if options.rivals and can_have_bodies(problem) and not problem.site.fault:
        members = with_bodies(members, problem)
    return Ensemble.weighed(members, _allowed_bodies(members, options, remedy), findings=findings)


def assemble(problem: Problem, outcome: Outcome, remedy: str = "") -> Ensemble:
    """The smooth `outcome`, and every other kind of ground that can be fitted beside it.

    A caller that can report only smooth ground says in `remedy` how else to get the others.
    """
    options = problem.options
    if options.medium != "isotropic":
        outcome = replace(outcome, appraised=with_anellipticity(outcome.appraised))
        return _without_layers(problem, Member(Kind.ANISOTROPIC, outcome), remedy)
    smooth = Member(Kind.SMOOTH, outcome)
    reason = _why_no_layers(problem)
    is_special = options.rays == "straight" or options.parameterisation or beyond_velocity(options)
    if options.rivals and not (reason or is_special):
        return _with_layers(problem, smooth, remedy)
    ensemble = _without_layers(problem, smooth, remedy)
    if is_special or (reason and not problem.site.is_diving):
        return ensemble
    return replace(ensemble, untried=reason or "no rivals were wanted")
