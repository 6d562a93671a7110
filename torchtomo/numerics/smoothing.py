"""Gaussian smoothing of traces and of maps, with zeros beyond their ends."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

KERNEL_REACH = 3  # standard deviations


def smooth(values: Tensor, width: float) -> Tensor:
    """Along the last axis, by a standard deviation of `width` samples."""
    if not values.numel():
        return values
    reach = math.ceil(KERNEL_REACH * width)
    lag = torch.arange(-reach, reach + 1, dtype=torch.float32, device=values.device)
    kernel = (-0.5 * (lag / width) ** 2).softmax(0).to(values.dtype)
    # As the channels of one signal, the rows fill a CPU's vector registers. As a batch they do not.
    rows = values.reshape(-1, values.shape[-1])
    kernels = kernel.expand(len(rows), 1, -1)
    return functional.conv1d(rows, kernels, padding=reach, groups=len(rows)).view(values.shape)


def blurred(values: Tensor, shape: Sequence[int], widths: Sequence[float]) -> Tensor:
    """Maps of this `shape`, given as (batch, nodes), by `widths` in nodes along each axis."""
    values = values.view(-1, *shape)
    for axis, (nodes, width) in enumerate(zip(shape, widths, strict=True), 1):
        kernel = smooth(torch.eye(nodes, dtype=values.dtype, device=values.device), width)
        values = (values.movedim(axis, -1) @ kernel).movedim(-1, axis)
    return values.flatten(1)
