"""The columns that torchtomo itself adds to a picks table, read back as what they were."""

import contextlib

import torch
from torch import Tensor

from torchtomo.data.picks import BLOW_LAG, WAVE_COLUMNS, Column, Picks
from torchtomo.errors import InputError
from torchtomo.picking.traces.quality import SATURATION_SNR

FLAGS = {"used", "outlier", "corrected", "first_arrival", "inlier"}
COUNTS = {"trace", "gather", "event", "line_number", "blows"}
NUMBERS = {
    *("max_qf", "normalized_qf", "tau_s", "tau_a4_s", "p_no_arrival", "snr", "peak_s", "period_s"),
    *("predicted_s", "residual_s", "weight", "measured_s", "located_x", "located_y", "located_z"),
    *("delay_s", "correlation", "scatter_s", BLOW_LAG, *WAVE_COLUMNS),
}


def _typed(picks: Picks, name: str) -> Column:
    """A user's own column may have one of our names. Unless it fits, it stays as it is."""
    with contextlib.suppress(InputError):
        if name in FLAGS and (((values := picks.numbers(name)) == 0) | (values == 1)).all():
            return values == 1
        if name in COUNTS and ((values := picks.numbers(name)) == values.round()).all():
            return values.long()
        if name in NUMBERS or name.startswith("membership"):
            return picks.numbers(name)
    return picks.columns[name]


def with_typed_columns(picks: Picks) -> Picks:
    """Flags as bool, counts as integers, and other numbers as floats."""
    return picks.with_columns(**{name: _typed(picks, name) for name in picks.columns})


def first_release_quality(picks: Picks) -> Tensor | None:
    """The picker's quality, in a table from before that had a column of its own.

    It was in proportion to the saturated `snr`. Where that was not written, or a pick was moved in
    review, the table's quality is taken as the picker's.
    """
    if picks.quality is None or not {"period_s", "p_no_arrival"} <= set(picks.columns):
        return None
    if "snr" not in picks.columns:
        return picks.quality.clone()
    saturated = picks.numbers("snr").clamp(max=SATURATION_SNR)
    if "corrected" in picks.columns:
        saturated = saturated.masked_fill(picks.numbers("corrected") > 0, torch.nan)
    by_picker = saturated * (picks.quality / saturated)[picks.usable].nanmedian()
    return torch.where(by_picker.isfinite() & picks.usable, by_picker, picks.quality)
