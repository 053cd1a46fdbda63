"""Where to compute."""

from __future__ import annotations

import torch

from holdstill.errors import InputError
from holdstill.settings import Device


def choose_device(name: Device) -> torch.device:
    """``auto`` takes CUDA when it is there. Raises `InputError` if ``cuda`` is not."""
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError("device cuda was asked for, but torch finds no CUDA device; use auto or cpu")
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


def spare_bytes(device: torch.device) -> int:
    """What one use of a GPU's memory may take: a third of what is free, or held by torch and unused."""
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + unused) // 3
