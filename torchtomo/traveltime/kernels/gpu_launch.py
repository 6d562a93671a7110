"""How a GPU kernel is compiled, and started on torch's tensors.

It needs the extra `cuda12` or `cuda13`. Under NUMBA_ENABLE_CUDASIM=1 the same kernels run on CPU
tensors, with a Python thread in place of each of the GPU's.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from numba import cuda
from torch import Tensor

from torchtomo.traveltime.kernels.compiling import named_by_source

# A block of this size fits every card, however many registers the compiler gives each thread.
THREADS = 256


def gpu_kernel(function: Callable[..., None]) -> Any:
    """Compile `function` on first use, and keep the result.

    Fast mathematics stays off: on a GPU it means approximate roots and quotients.
    """
    return cuda.jit(named_by_source(function), cache=True)


def launch(kernel: Any, blocks: int, *arguments: Any) -> None:
    """Queue `kernel` for `blocks` blocks of THREADS. The first of the `arguments` is a tensor.

    It joins torch's own stream. So it starts after its inputs are made, and ends before torch reads
    its outputs or reuses the memory of a tensor that has been let go.
    """
    device = arguments[0].device

    def converted(convert: Callable[[Tensor], Any]) -> list[Any]:
        return [convert(each) if isinstance(each, Tensor) else each for each in arguments]

    if device.type == "cpu":
        kernel[blocks, THREADS](*converted(Tensor.numpy))
        return
    with torch.cuda.device(device), cuda.gpus[device.index], warnings.catch_warnings():
        # A survey with few sources cannot fill a card, and nothing can be done about that.
        warnings.filterwarnings("ignore", ".*under-utilization")
        stream = cuda.external_stream(torch.cuda.current_stream(device).cuda_stream)
        kernel[blocks, THREADS, stream](
            *converted(lambda each: cuda.as_cuda_array(each, sync=False))
        )
