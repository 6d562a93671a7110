"""The main job: records to picks to a tomogram."""

from collections.abc import Sequence
from dataclasses import replace

from torchtomo.data.corrections import with_corrections
from torchtomo.data.gather import Gather
from torchtomo.data.picks import Picks
from torchtomo.data.survey import require_offsets
from torchtomo.errors import InputError, collected_warnings
from torchtomo.inversion.invert import expected_times, invert
from torchtomo.inversion.observations import FEWEST_PICKS
from torchtomo.inversion.options import InvertOptions, with_reading
from torchtomo.picking.first_breaks import Prior, first_breaks, warn_of_empty_shots
from torchtomo.picking.panels import PickOptions
from torchtomo.picking.picker import Picker
from torchtomo.tomogram import Tomogram


def run(
    gathers: Sequence[Gather],
    picking: PickOptions | None = None,
    inversion: InvertOptions | None = None,
    *,
    picker: Picker | None = None,
    corrections: Picks | None = None,
) -> Tomogram:
    """Pick, invert, choose again among each trace's candidates in the light of that model, and invert again.

    `corrections` are a person's picks by file and trace, and win over the automatic ones.
    """
    picking, options = picking or PickOptions(), with_reading(inversion, gathers)
    with collected_warnings():
        found = first_breaks(gathers, picking, picker=picker)
        require_offsets(found.survey)
        draft = with_corrections(found.picks(), corrections)
        if (count := int(draft.usable.sum())) < FEWEST_PICKS:
            raise InputError(
                f"a first break was found on only {count} of {len(found.survey)} traces; "
                "check --first-sample-time and --velocity-range, and that the records hold a shot"
            )
        expected, miss = expected_times(draft, options)
        picks = with_corrections(
            found.picks(Prior(expected, max(0.1 * found.period, 2 * miss))), corrections
        )
        warn_of_empty_shots(picks)
        tomogram = invert(picks, options)
    chosen = {
        "period_s": found.period,
        "velocity_range_m_s": picking.velocity_range,
        "band_hz": picking.band,
        "notch_hz": list(picking.notch),
        "moveout": picking.moveout,
    }
    return replace(tomogram, summary={**tomogram.summary, "picking": chosen})
