"""How the kernels are compiled, and the form in which all of them take a grid."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba
import numpy as np
import torch
from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.traveltime.kernels.digest import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])
Point = tuple[Any, Any, Any]  # z, y, x


def single(value: float) -> float:
    """A plain float would promote a whole kernel to double precision."""
    return cast(float, np.float32(value))


def inlined(function: Function) -> Function:
    """Compile `function` into each kernel that calls it, on either kind of device.

    It inherits that kernel's `fastmath`. Setting it here would turn it on for a GPU too.
    """
    # Python never calls it, and wrappers for that would only take time to compile.
    no_wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(
        Function, numba.njit(function, forceinline=True, error_model="numpy", **no_wrappers)
    )


def named_by_source(kernel: Function) -> Function:
    """Numba's cache sees a change to a kernel's own file, but not one to what it calls."""
    _, part, *_ = kernel.__module__.split(".")
    kernel.__qualname__ += f"_{source_digest(part)}"
    return kernel


def cpu_kernel(function: Function) -> Function:
    """Compile `function` on first use, for threads to run side by side, and keep the result."""
    compiled = numba.njit(
        named_by_source(function), nogil=True, cache=True, fastmath=True, error_model="numpy"
    )
    return cast(Function, compiled)


@cpu_kernel
def load_numba() -> None:
    """The first call of any kernel makes Numba load the rest of itself, in about half a second."""


def on_threads(work: Callable[[Any], Any], shares: Sequence[Any]) -> list[Any]:
    """The result of each share of some `work` in a `cpu_kernel`, on as many threads as torch's."""
    threads = min(torch.get_num_threads(), len(shares))
    if threads == 1:
        return list(map(work, shares))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, shares))


def as_array(values: Tensor | None) -> np.ndarray | None:
    """For a `cpu_kernel`, which is compiled without the work of an argument that is None."""
    return None if values is None else values.numpy()


def volume_shape(grid: Grid) -> tuple[int, int, int]:
    """The nodes along z, y and x. In 2-D there is one in y."""
    return grid.shape[0], 1 if grid.ndim == 2 else grid.shape[1], grid.shape[-1]


def as_volume(points: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Local `points` in cells, and the spacing, along z, y and x."""
    spacing = points.new_tensor(grid.spacing)
    cells = points / spacing
    if grid.ndim == 3:
        return cells, spacing
    z, x = cells.unbind(-1)
    return torch.stack([z, torch.zeros_like(z), x], -1), spacing[[0, 1, 1]]


def from_volume(cells: Tensor, spacing: Tensor, grid: Grid) -> Tensor:
    """The inverse of `as_volume`."""
    points = cells * spacing
    return points if grid.ndim == 3 else points[..., ::2]
