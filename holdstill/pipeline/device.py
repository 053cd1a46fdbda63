"""Where to compute."""

from __future__ import annotations

import logging
import threading
import warnings
from pathlib import Path

import torch

from holdstill.errors import InputError, first_line, lacks_memory
from holdstill.pipeline.arithmetic import wrong_operations
from holdstill.settings import Device

_log = logging.getLogger(__name__)
_first_use = threading.Lock()
_NVIDIA_DRIVER = Path("/dev/nvidiactl")
_HIDDEN_GPU = "No CUDA GPUs are available"  # as when CUDA_VISIBLE_DEVICES leaves this job none


def choose_device(name: Device) -> tuple[torch.device, str]:
    """``auto`` takes CUDA if it works, and else gives a note on why a GPU that is there goes unused.

    Raises `InputError` if ``cuda`` does not work, and `OSError` if not even the CPU computes correctly.
    """
    with _first_use:  # torch loads its CUDA linear algebra on first use, and fails if two threads get there at once
        if fault := fault_of(torch.device("cpu")):
            raise OSError(f"torch {torch.__version__} cannot be used on this CPU ({fault}); install another build")
        works, fault = (False, "") if name == "cpu" else _try_cuda()
    if works:
        return torch.device("cuda"), ""
    if name == "cuda":
        cause = f"the GPU cannot be used ({fault})" if fault else "torch finds no CUDA device"
        raise InputError(f"device cuda was asked for, but {cause}; use auto or cpu")
    note = fault and f"the GPU cannot be used, so the CPU did the work ({fault})"
    if note:
        _log.warning("%s", note)
    return torch.device("cpu"), note


def _try_cuda() -> tuple[bool, str]:
    """Whether it works, and why not. A machine without a GPU has no fault."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        available = torch.cuda.is_available()
    if warned and not available:  # torch tells of an old driver only so, and only once
        return False, first_line(warned[0].message)
    if not available and not _NVIDIA_DRIVER.exists():
        return False, ""
    fault = fault_of(torch.device("cuda"))
    return not fault, "" if _HIDDEN_GPU in fault else fault


def fault_of(device: torch.device) -> str:
    """Why small computations with each library that the solver needs fail there; empty if they do not."""
    try:
        wrong = wrong_operations(device)
    except Exception as error:
        if device.type == "cpu" and lacks_memory(error):
            raise
        return first_line(error)
    return f"wrong results of: {', '.join(wrong)}" if wrong else ""
