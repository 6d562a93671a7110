"""How much memory a device has for our work."""

import os

import torch

CPU_CHUNK_BYTES = 1 << 30
# One chunk of work may take this part of a GPU's free memory; its temporaries need the rest.
GPU_CHUNK_PARTS = 3
# Where the system does not say, as on Windows.
ASSUMED_BYTES = 16e9


def memory_budget(device: torch.device) -> int:
    """Bytes that one chunk of work may use."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0] // GPU_CHUNK_PARTS
    return CPU_CHUNK_BYTES


def total_memory(device: torch.device) -> float:
    """Bytes that a whole inversion may use."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return ASSUMED_BYTES
