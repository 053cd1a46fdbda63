"""Mixed precision: a network's layers in bfloat16, and its transforms and loss in float32."""

from __future__ import annotations

import torch
from torch import Tensor, nn


class InBfloat16(nn.Module):
    """The model alone runs under autocast, so whatever is made of its result keeps full precision."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, *arguments: Tensor) -> Tensor:
        with torch.autocast(arguments[0].device.type, torch.bfloat16):
            return self.model(*arguments)
