"""Where the picker and the moveout fits help each other."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtomo.data.gather import Gather
from torchtomo.data.survey import Survey, distinct
from torchtomo.moveout.candidates import Peaks
from torchtomo.moveout.ransac import Search
from torchtomo.numerics.random import seeded
from torchtomo.numerics.signal import sample_at
from torchtomo.picking.features import Candidates
from torchtomo.picking.inference import first_arrival_period, onset_probabilities
from torchtomo.picking.panels import PickOptions, conditioned
from torchtomo.picking.picker import Picker


def moveout_times(found: Candidates, survey: Survey, period: float, seed: int) -> Tensor:
    """Each trace's time on the curve of time against offset that most of its shot's candidates follow, or NaN."""
    source = distinct(survey.sources)[1]
    rows = source.argsort(stable=True).split(source.bincount().tolist())
    index = pad_sequence(list(rows), batch_first=True, padding_value=-1)
    present, offset, tolerance = index >= 0, survey.offset[index], 0.2 * period
    strength = (found.quality_factor * (found.quality_factor > 0.05))[index] * present[..., None]
    peaks = Peaks(torch.where(strength > 0, found.onset[index] / tolerance, torch.nan), strength)
    position = 2 * offset / offset.amax(-1, keepdim=True).clamp(min=1e-30) - 1
    search = Search(peaks, position[..., None], present, "conic", 1.0, concave=True)
    curves = search.run(seeded(seed, index.device), 2000)
    followed = curves.inlier.sum(-1, keepdim=True) > 0.6 * present.sum(-1, keepdim=True)
    times = torch.full_like(survey.offset, torch.nan)
    times[index[present]] = torch.where(followed, curves.time * tolerance, torch.nan)[present]
    return times


def network_candidates(picker: Picker | None = None) -> Callable[[Gather], Tensor]:
    """For `MoveoutOptions.candidates`: the network's probability of an onset at each sample of a gather."""
    picker, options = picker or Picker.load(), PickOptions()

    def scores(gather: Gather) -> Tensor:
        gathers, network = (
            [conditioned(gather, options)[0]],
            picker.network_on(gather.traces.device),
        )
        onsets = onset_probabilities(
            network, gathers, first_arrival_period(network, gathers, options), options
        )
        time = gather.starts[:, None] + gather.interval * torch.arange(
            gather.traces.shape[1], device=gather.traces.device
        )
        density = sample_at(
            onsets.density, (time - onsets.clock.start) / onsets.clock.step
        ).nan_to_num()
        # The square root keeps the network's second choices above the threshold.
        return density.clamp(min=0).sqrt()

    return scores
