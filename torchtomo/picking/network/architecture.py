"""The network that scores every sample of a gather as the onset of the first arrival."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import fuse_conv_bn_eval

from torchtomo.numerics.arrays import TINY

# Traces are resampled by their dominant period, so one network serves every time scale.
SAMPLES_PER_PERIOD = 20
# The network is shown this many periods before the shot, or before the search window opens.
LEAD_PERIODS = 2.0

# The weights were trained on these views, so none of the numbers below can change without them.
VIEWS = 7
# As shares of the trace's peak, and of the peak that is soon to come: what counts as silence.
SILENCE, SILENCE_BEFORE_A_PEAK = 1e-5, 0.003
# The divisors that bring three of the views to about ±1.
GAINED_RANGE, COMPRESSED_RANGE, DECADES = 1.5, 3, 1.5


class Panel(NamedTuple):
    """Gathers as the network takes them: 20 samples a period, with neighbours side by side.

    Attributes
    ----------
    traces : Tensor, shape (gathers, traces, samples)
        Of any amplitude.
    recorded : Tensor of bool, the same shape
        True where a sample is real, and False where it is padding.
    searched : Tensor of bool, the same shape
        True after the shot, or inside the user's search window.
    offset : Tensor, shape (gathers, traces)
        The distance from the source in any unit, or all zero if it is unknown.
    """

    traces: Tensor
    recorded: Tensor
    searched: Tensor
    offset: Tensor


class Scores(NamedTuple):
    """What a picking network returns.

    Attributes
    ----------
    onset : Tensor, shape (gathers, traces, samples)
        Logits of the onset's time, given that there is an arrival.
    arrival : Tensor, shape (gathers, traces)
        The logit of there being one.
    """

    onset: Tensor
    arrival: Tensor


def _window_sum(values: Tensor, before: int, after: int) -> Tensor:
    padded = functional.pad(values, (before, after))
    return padded.unfold(-1, before + after + 1, 1).sum(-1)


def views(panel: Panel) -> Tensor:
    """Views of each trace that do not depend on its amplitude: (gathers, VIEWS, traces, samples).

    A head wave may be a hundredth of the surface wave behind it, so no single gain shows both.
    """
    recorded = panel.recorded.to(panel.traces.dtype)
    period = SAMPLES_PER_PERIOD

    def running_mean(values: Tensor, before: int, after: int) -> Tensor:
        count = _window_sum(recorded, before, after).clamp(min=1)
        return _window_sum(values * recorded, before, after) / count

    # Only the past sets the baseline, so removing it cannot leak an arrival ahead of its onset.
    trace = (panel.traces - running_mean(panel.traces, 2 * period, 0)) * recorded
    trace = trace / trace.abs().amax(-1, keepdim=True).clamp(min=TINY)
    local_rms = running_mean(trace.square(), period // 2, period // 2).sqrt() + SILENCE
    quietest = torch.where(panel.recorded, local_rms, 1.0).amin(-1, keepdim=True)
    peak_so_far = trace.abs().cummax(-1).values
    held = peak_so_far[..., -1:].expand(-1, -1, period)
    peak_soon = torch.cat([peak_so_far, held], -1)[..., period:] + SILENCE
    offset = (panel.offset / panel.offset.amax(-1, keepdim=True).clamp(min=TINY)).sqrt()
    channels = [
        2 * trace / peak_soon,
        trace / local_rms / GAINED_RANGE,
        torch.asinh(trace / (quietest + SILENCE_BEFORE_A_PEAK * peak_soon)) / COMPRESSED_RANGE,
        (local_rms.log10() / DECADES + 1) * recorded,
        recorded,
        panel.searched.to(trace.dtype),
        offset[..., None].expand_as(trace),
    ]
    return torch.stack(channels, -1).permute(0, 3, 1, 2)


class _Residual(nn.Module):
    """Two convolutions. The first spans `length` samples, the second `reach` traces each way."""

    def __init__(self, width: int, length: int = 3, reach: int = 1) -> None:
        super().__init__()
        self.body = nn.Sequential(
            nn.Conv2d(width, width, (3, length), padding=(1, length // 2), bias=False),
            nn.BatchNorm2d(width),
            nn.ReLU(inplace=True),
            nn.Conv2d(width, width, 3, padding=(reach, 1), dilation=(reach, 1), bias=False),
            nn.BatchNorm2d(width),
        )

    def forward(self, features: Tensor) -> Tensor:
        return self.body(features).add_(features).relu_()


def _halve(inputs: int, outputs: int, length: int) -> nn.Module:
    padding = (0, length // 2 - 1)
    convolution = nn.Conv2d(inputs, outputs, (1, length), (1, 2), padding, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


def _interleave(features: Tensor) -> Tensor:
    """Trade half the channels for twice the samples."""
    gathers, width, traces, samples = features.shape
    channels_last = features.permute(0, 2, 3, 1)
    return channels_last.reshape(gathers, traces, 2 * samples, width // 2).permute(0, 3, 1, 2)


def _at_the_onset(features: Tensor, probability: Tensor) -> Tensor:
    """The mean of `features` over time, weighted by a `probability` that is sampled more finely."""
    weight = probability.unflatten(-1, (features.shape[-1], -1)).sum(-1)
    return (features * weight[:, None]).sum(-1)


class OnsetNetwork(nn.Module):
    """A U-Net that pools in time only, so it takes any number of traces, down to one.

    Any module that maps a `Panel` to `Scores` can take its place in `Picker` and `train`.

    Parameters
    ----------
    widths : tuple of int
        The channels at each level, of which there are at least two. Each halves the samples.

    Examples
    --------
    >>> panel = tt.SyntheticGathers(1)[0].panel
    >>> tt.OnsetNetwork((8, 16))(panel).onset.shape == panel.traces.shape
    True
    """

    def __init__(self, widths: tuple[int, ...] = (16, 32, 48, 64)) -> None:
        super().__init__()
        self.widths = tuple(widths)
        first, second, *_ = widths
        last = widths[-1]
        self.halve = nn.ModuleList([_halve(VIEWS, first, length=8)])
        self.halve.extend(_halve(finer, coarser, length=4) for finer, coarser in pairwise(widths))
        self.down = nn.ModuleList([_Residual(first, length=5)])
        self.down.extend(_Residual(width, reach=level) for level, width in enumerate(widths[1:], 1))
        self.recall = nn.Conv2d(3 * last, last, 1)
        self.bottom = _Residual(last, reach=2)
        self.double_up = nn.ModuleList(
            nn.Conv2d(coarser, 2 * finer, 1) for finer, coarser in pairwise(widths)
        )
        self.up = nn.ModuleList(_Residual(width) for width in widths[:-1])
        self.onset = nn.Conv2d(first, 2, (1, 5), padding=(0, 2))
        self.arrival = nn.Sequential(nn.Linear(first + 2 * second, 32), nn.ReLU(), nn.Linear(32, 1))
        self.to(torch.float32, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, panel: Panel) -> Scores:
        """Score every sample and every trace of the `panel`."""
        samples = panel.traces.shape[-1]
        features = functional.pad(views(panel), (0, -samples % 2 ** len(self.widths)))
        features = features.contiguous(memory_format=torch.channels_last)
        levels = []
        for halve, convolve in zip(self.halve, self.down, strict=True):
            features = convolve(halve(features))
            levels.append(features)

        # "First" speaks of the whole trace. Running maxima say what came before and what follows.
        before = features.cummax(-1).values
        after = features.flip(-1).cummax(-1).values.flip(-1)
        features = self.bottom(features + self.recall(torch.cat([features, before, after], 1)))
        for level in reversed(range(len(self.up))):
            features = self.up[level](levels[level] + _interleave(self.double_up[level](features)))
            levels[level] = features

        onset = _interleave(self.onset(features))[:, 0].float()
        probability = onset.detach().softmax(-1)
        fine, coarse, *_ = levels
        evidence = [
            _at_the_onset(fine, probability),
            _at_the_onset(coarse, probability),
            coarse.amax(-1),
        ]
        arrival = self.arrival(torch.cat(evidence, 1).transpose(1, 2))
        return Scores(onset[..., :samples], arrival[..., 0].float())


def fold_batch_norms(network: OnsetNetwork) -> None:
    """Make each a part of the convolution before it, in place."""
    for layers in network.modules():
        if isinstance(layers, nn.Sequential):
            for index, (before, layer) in enumerate(pairwise(list(layers))):
                if isinstance(before, nn.Conv2d) and isinstance(layer, nn.BatchNorm2d):
                    layers[index] = fuse_conv_bn_eval(before, layer)
                    layers[index + 1] = nn.Identity()
