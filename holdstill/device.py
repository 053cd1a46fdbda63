"""Where to compute."""

from __future__ import annotations

import functools
import logging
import threading

import torch

from holdstill.errors import InputError
from holdstill.settings import Device

_log = logging.getLogger(__name__)
_first_use = threading.Lock()


def choose_device(name: Device) -> tuple[torch.device, str]:
    """``auto`` takes CUDA if it works, and else gives a note on why not. Raises `InputError` if ``cuda`` does not."""
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError("device cuda was asked for, but torch finds no CUDA device; use auto or cpu")
    if name == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu"), ""
    with _first_use:  # torch loads its CUDA linear algebra on first use, and fails if two threads get there at once
        fault = fault_of(torch.device("cuda"))
    if not fault:
        return torch.device("cuda"), ""
    if name == "cuda":
        raise InputError(f"device cuda was asked for, but the GPU cannot be used ({fault}); use auto or cpu")
    note = f"the GPU cannot be used, so the CPU did the work ({fault})"
    _log.warning("%s", note)
    return torch.device("cpu"), note


def fault_of(device: torch.device) -> str:
    """Why a small computation with each library that the search needs fails there; empty if it does not."""
    try:
        _warm_up(device)
    except Exception as error:  # noqa: BLE001 (torch raises several kinds for an old card or a wrong driver)
        return str(error).strip().partition("\n")[0][:200] or type(error).__name__
    return ""


@functools.cache
def _warm_up(device: torch.device) -> None:
    matrix = torch.fft.fft(torch.eye(4, device=device), norm="ortho")
    identity = torch.linalg.inv(torch.linalg.cholesky(matrix @ matrix.mH)).real[None, None]
    if not abs(float(torch.conv2d(identity, identity)) - 4) < 0.1:
        raise RuntimeError("a small test computation gave a wrong result")


def spare_bytes(device: torch.device) -> int:
    """What one use of a GPU's memory may take: a third of what is free, or held by torch and unused."""
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + unused) // 3


def has_native_bfloat16(device: torch.device) -> bool:
    """Whether the hardware itself computes in bfloat16. Where torch only emulates it, it is slower than float32."""
    if device.type == "cuda":
        with torch.cuda.device(device):
            return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16"))
