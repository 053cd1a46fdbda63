"""Mixed precision: a network's layers in bfloat16, and its transforms and loss in float32."""

from __future__ import annotations

import torch
from torch import Tensor, nn


def has_native_bfloat16(device: torch.device) -> bool:
    """Whether the hardware itself computes in bfloat16. Where torch only emulates it, it is slower than float32."""
    if device.type == "cuda":
        with torch.cuda.device(device):
            return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16"))


class InBfloat16(nn.Module):
    """The model alone runs under autocast, so whatever is made of its result keeps full precision."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, *arguments: Tensor) -> Tensor:
        with torch.autocast(arguments[0].device.type, torch.bfloat16):
            return self.model(*arguments)
