"""What is left of the factor of Siemens' low-gain lines, after `raw/low_gain.py` has estimated it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from holdstill.data import SliceData
from holdstill.model.lines import Lines
from holdstill.model.terms.line_multiplier import LineMultiplier

_SPREAD = 0.03  # of the size, and in rad; much more would let a bright centre of k-space pass for a dim image


@dataclass(frozen=True, eq=False)
class LowGain(LineMultiplier):
    """`values` are (slice, 2): the logarithm of the size, and the phase."""

    name: ClassVar[str] = "low_gain"

    @classmethod
    def is_needed(cls, data: SliceData) -> bool:
        return data.low_gain is not None

    @classmethod
    def of(cls, data: SliceData, device: torch.device) -> LowGain:
        low = np.zeros(len(data.rows)) if data.low_gain is None else data.low_gain
        basis = torch.tensor(np.outer(low, [1, 1j]), dtype=torch.complex64, device=device)
        return cls(torch.zeros(1, 2, device=device), basis[None])

    def precisions(self, lines: Lines) -> Tensor:
        return torch.full_like(self.values, _SPREAD**-2)
