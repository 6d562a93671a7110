"""The network that scores every sample of a gather as the onset of the first arrival."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

# Traces are resampled to this many samples per dominant period, so one network serves every time scale.
SAMPLES_PER_PERIOD = 20
# The network is shown this many periods before the shot, or before the search window opens.
LEAD_PERIODS = 2.0


class Panel(NamedTuple):
    """Gathers as the network takes them: resampled, with neighbouring traces side by side."""

    traces: Tensor  # (gathers, traces, samples), any amplitude
    recorded: Tensor  # the same shape: True where a sample is real, False where it is padding
    searched: Tensor  # the same shape: True after the shot, or inside the user's search window
    offset: (
        Tensor  # (gathers, traces): distance from the source in any unit, or all zero if unknown
    )


class Scores(NamedTuple):
    onset: Tensor  # (gathers, traces, samples): logits of the onset's time, given that there is an arrival
    arrival: Tensor  # (gathers, traces): logit of there being one


def _window_sum(values: Tensor, before: int, after: int) -> Tensor:
    padded = functional.pad(values, (before, after))
    return padded.unfold(-1, before + after + 1, 1).sum(-1)


def views(panel: Panel) -> Tensor:
    """Seven views of each trace, (gathers, 7, traces, samples), none of which depends on its amplitude.

    A head wave may be a hundredth of the surface wave behind it, so no single gain shows both.
    """
    recorded = panel.recorded.to(panel.traces.dtype)
    period = SAMPLES_PER_PERIOD

    def mean(values: Tensor, before: int, after: int) -> Tensor:
        return _window_sum(values * recorded, before, after) / _window_sum(
            recorded, before, after
        ).clamp(min=1)

    # Only the past sets the baseline, so removing it cannot leak an arrival ahead of its onset.
    trace = (panel.traces - mean(panel.traces, 2 * period, 0)) * recorded
    trace = trace / trace.abs().amax(-1, keepdim=True).clamp(min=1e-30)
    local = mean(trace.square(), period // 2, period // 2).sqrt() + 1e-5
    quietest = torch.where(panel.recorded, local, 1.0).amin(-1, keepdim=True)
    so_far = trace.abs().cummax(-1).values
    soon = torch.cat([so_far, so_far[..., -1:].expand(-1, -1, period)], -1)[..., period:] + 1e-5
    offset = (panel.offset / panel.offset.amax(-1, keepdim=True).clamp(min=1e-30)).sqrt()
    channels = [
        2 * trace / soon,
        trace / local / 1.5,
        torch.asinh(trace / (quietest + 0.003 * soon)) / 3,
        (local.log10() / 1.5 + 1) * recorded,
        recorded,
        panel.searched.to(trace.dtype),
        offset[..., None].expand_as(trace),
    ]
    return torch.stack(channels, -1).permute(0, 3, 1, 2)


class _Block(nn.Module):
    """Two residual convolutions; the second reaches `reach` traces to each side."""

    def __init__(self, width: int, length: int, reach: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            nn.Conv2d(width, width, (3, length), padding=(1, length // 2), bias=False),
            nn.BatchNorm2d(width),
            nn.ReLU(inplace=True),
            nn.Conv2d(width, width, 3, padding=(reach, 1), dilation=(reach, 1), bias=False),
            nn.BatchNorm2d(width),
        )

    def forward(self, features: Tensor) -> Tensor:
        return functional.relu(features + self.body(features))


def _halve(inputs: int, outputs: int, length: int) -> nn.Module:
    convolution = nn.Conv2d(
        inputs, outputs, (1, length), stride=(1, 2), padding=(0, length // 2 - 1), bias=False
    )
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


def _interleave(features: Tensor) -> Tensor:
    """Trade half the channels for twice the samples."""
    gathers, width, traces, samples = features.shape
    return (
        features.permute(0, 2, 3, 1)
        .reshape(gathers, traces, 2 * samples, width // 2)
        .permute(0, 3, 1, 2)
    )


class OnsetNetwork(nn.Module):
    """A U-Net that pools in time only, so it takes any number of traces, down to one.

    Any module that maps a `Panel` to `Scores` can take its place in `Picker` and `train`.
    """

    def __init__(self, widths: tuple[int, ...] = (16, 32, 48, 64)) -> None:
        super().__init__()
        self.widths = tuple(widths)
        inputs = (7, *widths[:-1])
        self.halve = nn.ModuleList(
            _halve(a, b, 8 if a == 7 else 4) for a, b in zip(inputs, widths, strict=True)
        )
        self.down = nn.ModuleList(
            _Block(w, 5 if level == 0 else 3, max(level, 1)) for level, w in enumerate(widths)
        )
        self.recall = nn.Conv2d(3 * widths[-1], widths[-1], 1)
        self.bottom = _Block(widths[-1], 3, 2)
        self.double_up = nn.ModuleList(nn.Conv2d(b, 2 * a, 1) for a, b in pairwise(widths))
        self.up = nn.ModuleList(_Block(w, 3, 1) for w in widths[:-1])
        self.onset = nn.Conv2d(widths[0], 2, (1, 5), padding=(0, 2))
        self.arrival = nn.Sequential(
            nn.Linear(2 * widths[1] + widths[0], 32), nn.ReLU(), nn.Linear(32, 1)
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, panel: Panel) -> Scores:
        samples = panel.traces.shape[-1]
        features = functional.pad(views(panel), (0, -samples % 2 ** len(self.widths)))
        features = features.contiguous(memory_format=torch.channels_last)
        levels = []
        for halve, block in zip(self.halve, self.down, strict=True):
            features = block(halve(features))
            levels.append(features)
        # "First" is a statement about the whole trace: running maxima say what came before and what follows.
        before, after = features.cummax(-1).values, features.flip(-1).cummax(-1).values.flip(-1)
        features = self.bottom(features + self.recall(torch.cat([features, before, after], 1)))
        for level in reversed(range(len(self.up))):
            features = levels[level] = self.up[level](
                levels[level] + _interleave(self.double_up[level](features))
            )

        onset = _interleave(self.onset(features))[:, 0].float()
        weight = onset.detach().softmax(-1)[:, None]
        at_onset = [
            (levels[k] * weight.unflatten(-1, (-1, 2 << k)).sum(-1)).sum(-1) for k in (0, 1)
        ]
        arrival = self.arrival(torch.cat([*at_onset, levels[1].amax(-1)], 1).transpose(1, 2))[
            ..., 0
        ]
        return Scores(onset[..., :samples], arrival.float())
