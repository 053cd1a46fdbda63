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
