"""The main job: records to picks to a tomogram."""

from collections.abc import Sequence
from dataclasses import replace

from torchtomo.data.corrections import with_corrections
from torchtomo.data.gather import Gather
from torchtomo.data.picks import Picks
from torchtomo.data.survey import require_offsets
from torchtomo.errors import InputError, collected_warnings
from torchtomo.inversion.invert import expected_times, invert
from torchtomo.inversion.options import InvertOptions, with_reading
from torchtomo.inversion.survey.observations import FEWEST_PICKS
from torchtomo.picking.first_breaks import first_breaks
from torchtomo.picking.options import PickOptions
from torchtomo.picking.picker import Picker
from torchtomo.picking.selection import ExpectedTimes, FirstBreaks
from torchtomo.tomogram.types import Tomogram

# A draft model tells the time to twice its median miss, and at best to this share of a period.
CLOSEST_EXPECTATION = 0.1


def guided_picks(
    found: FirstBreaks, inversion: InvertOptions, corrections: Picks | None = None
) -> tuple[Picks, ExpectedTimes]:
    """The candidates that are chosen in the light of a draft model, and that model's times."""
    require_offsets(found.survey)
    draft = with_corrections(found.picks(), corrections)
    found.warn_of_faults(draft)
    if (count := int(draft.usable.sum())) < FEWEST_PICKS:
        raise InputError(
            f"a first break was found on only {count} of {len(draft)} traces; "
            "check `first_sample_time` and `velocity_range`, and that the records hold a shot"
        )
    times, miss = expected_times(draft, inversion)
    expected = ExpectedTimes(times, max(CLOSEST_EXPECTATION * found.period, 2 * miss))
    return with_corrections(found.picks(expected), corrections), expected


def run(
    gathers: Sequence[Gather],
    picking: PickOptions | None = None,
    inversion: InvertOptions | None = None,
    *,
    picker: Picker | None = None,
    corrections: Picks | None = None,
) -> Tomogram:
    """Turn records into a tomogram.

    It picks, makes a draft model, chooses again among each trace's candidates in the light of that
    model, and inverts.

    Parameters
    ----------
    gathers : sequence of Gather
        With geometry. The work is done on their device.
    picking : PickOptions, optional
        Filters, a search window, and traces to leave out.
    inversion : InvertOptions, optional
        Whatever these leave open is chosen from the data.
    picker : Picker, optional
        In place of the shipped one.
    corrections : Picks, optional
        A person's picks, with the columns `file` and `trace`. They win over the automatic ones.

    Returns
    -------
    Tomogram
        Its `picks` have a row for every trace.

    Examples
    --------
    >>> tomogram = tt.run(tt.read_records("shots"), inversion=tt.InvertOptions(cell_size=4.0))
    >>> tomogram.summary["fit"]["stalled"]
    False
    """
    picking = picking or PickOptions()
    inversion = with_reading(inversion, gathers)
    with collected_warnings():
        found = first_breaks(gathers, picking, picker=picker)
        picks, _ = guided_picks(found, inversion, corrections)
        tomogram = invert(picks, inversion)
    chosen = {
        "period_s": found.period,
        "velocity_range_m_s": picking.velocity_range,
        "band_hz": picking.band,
        "notch_hz": list(picking.notch),
        "moveout": picking.moveout,
        "convention": found.convention,
        "repeats": picking.repeats,
    }
    return replace(tomogram, summary={**tomogram.summary, "picking": chosen})
