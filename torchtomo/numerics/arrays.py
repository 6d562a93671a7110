"""Between tensors and what users and figures hold: NumPy arrays and lists."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtomo.errors import InputError

ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any]

# Added to a divisor, or taken as its least value, where it may be zero. float32 still holds it.
TINY = 1e-30
# Exponents are held above this, since a CPU is very slow with denormal numbers.
LEAST_EXPONENT = -30
# A normal distribution's standard deviation over its median absolute deviation.
STD_PER_MAD = 1.48


def as_tensor(values: ArrayLike, name: str, device: torch.device | str = "cpu") -> Tensor:
    """A tensor as it is, or a copy of anything else on `device`. `name` is the argument's."""
    if isinstance(values, Tensor):
        return values
    try:
        # Through NumPy, which keeps a list's floats in double precision.
        copied = np.array(values)
        return torch.from_numpy(copied.astype(copied.dtype.newbyteorder("="))).to(device)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"`{name}` must be an array of numbers, with rows of one length") from None


def as_floats(values: ArrayLike, name: str, device: torch.device | str = "cpu") -> Tensor:
    """`as_tensor`, with whole numbers made float64."""
    tensor = as_tensor(values, name, device)
    return tensor if tensor.is_floating_point() else tensor.double()


def array(values: Tensor) -> np.ndarray:
    """A tensor on any device as a NumPy array."""
    return values.detach().cpu().numpy()


def rms(values: Tensor) -> float:
    """The root mean square."""
    return float(values.double().square().mean().sqrt())


def quantiles(values: Tensor, shares: Sequence[float]) -> list[float]:
    """Of any number of `values`, without their NaNs. torch's own refuses more than 16 million."""
    return np.nanquantile(array(values), shares).tolist()


def middle_pair(values: Tensor) -> tuple[Tensor, Tensor]:
    """The lower and the upper median along the last axis, without the NaNs. Each is (..., 1)."""
    if values.device.type != "cpu" or values.requires_grad:
        return values.nanmedian(-1, True).values, -(-values).nanmedian(-1, True).values
    # NumPy's vectorised sort takes a fraction of that time. It puts the NaNs last.
    ranked = torch.from_numpy(np.sort(values.contiguous().numpy()))
    known = torch.from_numpy(np.count_nonzero(~np.isnan(ranked.numpy()), -1, keepdims=True))
    return ranked.gather(-1, (known - 1).clamp(min=0) // 2), ranked.gather(-1, known // 2)


def weighted_quantile(values: Tensor, weights: Tensor, share: float) -> Tensor:
    """Over the first axis, which has the `weights`: the least value with that share up to it."""
    ranked, order = values.sort(0)
    weights = weights.to(values.device)
    rank = (weights[order].cumsum(0) < share * weights.sum()).sum(0, keepdim=True)
    return ranked.gather(0, rank)[0]


def group_sums(values: Tensor, group: Tensor) -> Tensor:
    """The sum of `values` : (n,) in each `group`, which counts from 0."""
    return values.new_zeros(int(group.max()) + 1).index_add_(0, group, values)


def group_medians(values: Tensor, group: Tensor) -> Tensor:
    """The same for the median of those that are not NaN, which is NaN if there are none."""
    by_value = values.argsort()
    ranked = values[by_value[group[by_value].argsort(stable=True)]]
    size = group.bincount()
    first = size.cumsum(0) - size
    known = group_sums(values.isfinite().long(), group)
    return (ranked[first + (known - 1).clamp(min=0) // 2] + ranked[first + known // 2]) / 2
