"""Make a gather's traces ready to pick, and set aside those that cannot be."""

from dataclasses import replace
from pathlib import PurePath

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.errors import InputError
from torchtomo.numerics.signal import normalised
from torchtomo.picking.options import PickOptions
from torchtomo.picking.traces.filters import band_pass, remove_hum

# A trace's fault is an index among these.
FAULTS = ("", "excluded", "dead trace", "samples are not finite", "no opposite blow", "false blow")
SOUND, EXCLUDED, DEAD, NOT_FINITE, UNOPPOSED, FALSE_BLOW = range(len(FAULTS))


def _is_excluded(file: str, trace: int, options: PickOptions) -> bool:
    spellings = (trace, (file, trace), (PurePath(file).name, trace))
    return any(spelling in options.exclude for spelling in spellings)


def conditioned(gather: Gather, options: PickOptions) -> tuple[Gather, Tensor]:
    """Normalised and filtered traces, with the unusable ones zeroed; and each trace's fault."""
    if options.velocity_range is not None and not gather.offset.any():
        raise InputError(
            "`velocity_range` needs the distance from source to receiver; give `geometry`"
        )
    traces = normalised(gather.traces)
    finite = ~traces.isnan()
    # A trace that merely ends early is sound.
    has_gap = (finite[:, 1:] & ~finite[:, :-1]).any(-1) | ~finite.any(-1)
    is_flat = traces.nan_to_num().abs().amax(-1) == 0
    is_excluded = finite.new_tensor([_is_excluded(*key, options) for key in gather.placed[1]])
    fault = torch.where(is_flat, DEAD, SOUND)
    fault = fault.masked_fill(has_gap, NOT_FINITE).masked_fill(is_excluded, EXCLUDED)

    traces = torch.where(fault[:, None] == SOUND, traces, 0)
    if options.notch:
        traces = remove_hum(traces, gather.interval, options.notch)
    if options.band:
        traces = band_pass(traces, gather.interval, *options.band)
    return replace(gather, traces=traces), fault
