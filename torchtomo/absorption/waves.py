"""From records and their picks to the measures of every wave that can be measured."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtomo.absorption import treatment
from torchtomo.absorption.measures import USELESS_ERROR, Spectra, measure
from torchtomo.absorption.windows import SAMPLES_PER_PERIOD, Pieces, Window, cut_pieces
from torchtomo.data.gather import Gather
from torchtomo.data.picks import Picks
from torchtomo.errors import InputError
from torchtomo.numerics.neighbours import distinct

FEWEST_WAVES = 12


@dataclass(frozen=True)
class Waves:
    """The first arrivals that were measured. Levels and tilts are in nepers."""

    rows: Tensor  # among the picks
    blow: Tensor
    values: Tensor  # (2, rows): the level and the tilt
    errors: Tensor
    has_levels: bool  # whether the records have their true amplitudes
    frequency: Tensor  # of the band, Hz
    centre: float  # of the band, Hz
    projection: Tensor  # (2, frequencies): from a log spectrum to the two measures
    window: float  # its length, s
    flags: list[str]  # for every pick: why it is not among the `rows`, or nothing


def _without(pieces: Pieces, faults: Mapping[str, Tensor], flags: list[str]) -> Pieces:
    """The pieces with none of these `faults`. The others' are written into `flags`."""
    is_kept = torch.ones_like(pieces.is_clipped)
    for name, has_it in faults.items():
        is_kept &= ~has_it
        for row in pieces.rows[has_it].tolist():
            flags[row] = name
    if (count := int(is_kept.sum())) < FEWEST_WAVES:
        causes = Counter(filter(None, flags)).most_common()
        listed = ", ".join(f"{number} {flag}" for flag, number in causes)
        raise InputError(
            f"only {count} first arrivals can be measured, and {FEWEST_WAVES} are needed "
            f"({listed}); check that the picks belong to these records, and that few are clipped"
        )
    kept = Pieces(*(part[is_kept] for part in pieces))
    return kept._replace(blow=kept.blow.unique(return_inverse=True)[1])


def measured_waves(gathers: Sequence[Gather], picks: Picks, period: float) -> Waves:
    """Those of the usable `picks`, but for the clipped, the disturbed and the faint."""
    pieces = cut_pieces(gathers, picks, period)
    flags = ["no trace" if is_usable else "no pick" for is_usable in picks.usable.tolist()]
    for row in pieces.rows.tolist():
        flags[row] = ""
    pieces = _without(pieces, {"clipped": pieces.is_clipped}, flags)
    window = Window.round_the_typical_wave(pieces.samples)
    is_declared_gained = getattr(gathers, "is_gained", False)
    has_levels = treatment.are_levels_true(pieces, window, is_declared_gained=is_declared_gained)
    faults = {
        "later wave": window.has_later_wave(pieces),
        "cut short": window.is_cut_short(pieces.samples),
    }
    pieces = _without(pieces, faults, flags)
    spectra = Spectra.of(pieces, window)
    treatment.warn_of_filters(spectra, pieces.blow)
    measures = measure(spectra, pieces.blow, distinct(picks.survey.receivers[pieces.rows])[1])
    is_clear = measures.errors[:, 1] < USELESS_ERROR
    pieces = _without(pieces, {"too noisy": ~is_clear}, flags)
    return Waves(
        rows=pieces.rows,
        blow=pieces.blow,
        values=measures.values[is_clear].T.float(),
        errors=measures.errors[is_clear].T.float(),
        has_levels=has_levels,
        frequency=spectra.frequency / period,
        centre=measures.centre / period,
        projection=measures.projection,
        window=window.length / SAMPLES_PER_PERIOD * period,
        flags=flags,
    )
