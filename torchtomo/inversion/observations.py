"""The picks that an inversion can use, with the checks that real picks need."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.data.picks import Picks
from torchtomo.data.survey import Survey, distinct
from torchtomo.errors import InputError, warn
from torchtomo.layout.repeats import are_exceptions, disagreeing_records

FEWEST_PICKS = 5
# Apparent velocities outside this range are neither seismic nor radar.
SLOWEST, FASTEST_SEISMIC, SLOWEST_RADAR, LIGHT = 25.0, 2e4, 2e7, 3.2e8


@dataclass(frozen=True)
class Observations:
    """The usable picks. All tensors are (n,); times are float32 unless the default dtype says otherwise."""

    rows: Tensor  # each one's index among all the picks
    survey: Survey
    time: Tensor
    error: Tensor | None  # with any missing ones filled in; None if there are none
    quality: Tensor  # 0..1
    share: Tensor  # one over the number of picks that repeat this one's pair and time
    source: Tensor  # index among `shots`
    shots: Tensor  # (shots, 3): the distinct sources; twice where two records from one disagree
    receiver: Tensor
    automatic: bool  # whether the errors and qualities are the picker's

    @property
    def least_scale(self) -> float:
        """The picker reads each trace beside its neighbours, so they share errors that residuals cannot show."""
        return float(self.automatic)

    def __len__(self) -> int:
        return len(self.rows)


def exclusions(picks: Picks) -> dict[str, Tensor]:
    """The accepted picks that no ray can explain, by the reason."""
    later = picks.usable & (
        picks.numbers("first_arrival") == 0 if "first_arrival" in picks.columns else False
    )
    usable, offset = picks.usable & ~later, picks.survey.offset
    at_source = usable & (offset <= 1e-6 * offset.max())
    too_early = usable & ~at_source & (picks.time <= 0)
    worthless = (
        usable
        & ~at_source
        & ~too_early
        & (picks.quality == 0 if picks.quality is not None else False)
    )
    return {
        "later arrival": later,
        "zero offset": at_source,
        "time at or below zero": too_early,
        "quality is zero": worthless,
    }


def _check_speeds(offset: Tensor, time: Tensor) -> None:
    speed = float((offset / time).median())
    seen = f"the picks imply a velocity of {speed:.3g} m/s"
    if speed < SLOWEST:
        warn(
            f"{seen}; the times may be milliseconds given as seconds (see --time-unit), "
            "or the positions kilometres or degrees"
        )
    elif FASTEST_SEISMIC < speed < SLOWEST_RADAR or speed > LIGHT:
        warn(
            f"{seen}, which is neither seismic nor radar; check the units of the times (--time-unit) and positions"
        )


def _shots(picks: Picks, used: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct shots of the `used` picks, and each one's index among them.

    A record that disagrees with another from the same position is a shot of its own, so that it
    can be weighed down or moved without the other.
    """
    pairs = picks.survey.as_pairs(picks.time.masked_fill(~used, torch.nan))
    record = disagreeing_records(pairs)
    apart = torch.from_numpy(record * are_exceptions(pairs, record)).to(picks.survey.sources)
    shots, shot = distinct(torch.cat([picks.survey.sources, apart[:, None]], -1)[used])
    return shots[:, :3], shot


def observe(picks: Picks) -> Observations:
    if not (picks.survey.sources.isfinite().all() and picks.survey.receivers.isfinite().all()):
        raise InputError("some picks have no position; give every source and receiver one")
    used = picks.usable
    for reason, mask in exclusions(picks).items() if len(picks) else ():
        used = used & ~mask
        if mask.any() and reason not in ("later arrival", "zero offset"):
            warn(
                f"left out {int(mask.sum())} of the picks, and marked each in the output: {reason}"
            )
    rows = used.nonzero()[:, 0]
    if len(rows) < FEWEST_PICKS:
        raise InputError(
            f"only {len(rows)} of {len(picks)} picks are usable, and an inversion needs at least {FEWEST_PICKS}; "
            "a usable pick is accepted, away from its source, and has a time above zero"
        )
    survey, time = picks.survey[rows], picks.time[rows].double()
    _check_speeds(survey.offset, time)
    sources, source = _shots(picks, used)
    receivers, receiver = distinct(survey.receivers)
    if min(len(sources), len(receivers)) == 1:
        end = "source" if len(sources) == 1 else "receiver"
        warn(
            f"all picks share a single {end}, so no rays cross and only the change with depth is constrained"
        )

    error = None if picks.error is None else picks.error[rows].float()
    if error is not None and not (stated := error.isfinite() & (error > 0)).all():
        if stated.any():
            warn(
                f"{int((~stated).sum())} picks have a missing or zero error; they get one as large as the worst tenth's"
            )
        error = torch.where(stated, error, error[stated].quantile(0.9)) if stated.any() else None
    quality = torch.ones_like(time) if picks.quality is None else picks.quality[rows].double()
    quality = torch.where(quality.isnan(), quality.nanmedian().nan_to_num(1.0), quality)
    # A copied row is no new measurement.
    copy = distinct(torch.stack([source.double(), receiver.double(), time], -1))[1]
    automatic = error is not None and "period_s" in picks.columns
    share = 1 / copy.bincount()[copy]
    return Observations(
        rows,
        survey,
        time.float(),
        error,
        (quality / quality.max()).float(),
        share.float(),
        source,
        sources,
        receiver,
        automatic,
    )
