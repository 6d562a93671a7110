"""The network as a source of candidates for the moveout fits."""

from collections.abc import Callable

from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.numerics.signal import sample_at
from torchtomo.picking.network.inference import onset_probabilities
from torchtomo.picking.options import PickOptions
from torchtomo.picking.period import first_arrival_period
from torchtomo.picking.picker import Picker
from torchtomo.picking.traces.conditioning import conditioned


def network_candidates(picker: Picker | None = None) -> Callable[[Gather], Tensor]:
    """Score each sample of a gather as an onset, for `MoveoutOptions.candidates`.

    Parameters
    ----------
    picker : Picker, optional
        In place of the shipped one, which `candidates="network"` also selects.

    Returns
    -------
    callable
        Maps a `Gather` to scores of the shape (traces, samples).

    Examples
    --------
    >>> gather = tt.read_records("shots")[0]
    >>> tt.network_candidates()(gather).shape == gather.traces.shape
    True
    """
    picker = picker or Picker.load()
    options = PickOptions()

    def scores(gather: Gather) -> Tensor:
        ready = [conditioned(gather, options)[0]]
        network = picker.for_picking(gather.traces.device)
        period = first_arrival_period(network, ready, options)
        onsets = onset_probabilities(network, ready, period, options)
        density = sample_at(onsets.density, onsets.clock.sample(gather.times)).nan_to_num()
        # The square root keeps the network's second choices above the threshold.
        return density.clamp(min=0).sqrt()

    return scores
