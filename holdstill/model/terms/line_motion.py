"""What the terms share that move single lines. A shift inside a train is so small that it may take the coils along."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from holdstill.model.equation import N_LINE_COLUMNS
from holdstill.model.lines import Lines
from holdstill.model.maths.fourier import phasor
from holdstill.model.term import Term

# What a line has: shifts in mm and a rotation in deg; a phase in rad, and its slopes in rad per mm; and the logarithm
# of a size.
READ_MM, PHASE_MM, ROTATION_DEG, PHASE_RAD, ALONG_PHASE, ALONG_READ, LOG_SIZE = range(N_QUANTITIES := 7)


@dataclass(frozen=True, eq=False)
class LineMotion(Term):
    """Its derivative is in `Slot.LINE`, by way of `to_columns`."""

    shapes_operator: ClassVar[bool] = True

    @abstractmethod
    def of_lines(self, lines: Lines) -> Tensor:
        """(slice, line, quantity)."""

    def excursions(self, lines: Lines) -> Tensor:
        """(slice, shot): the root mean square over a train's lines of the largest of their moves, in mm or deg."""
        squares = self.of_lines(lines)[..., :PHASE_RAD].square().amax(2) * lines.present
        return (lines.by_shot(squares) / lines.by_shot(lines.present).clamp(min=1)).sqrt()

    def line_multiplier(self, lines: Lines) -> Tensor:
        own, per_mm = self.of_lines(lines)[..., None, None].unbind(2), lines.frequencies_per_mm
        cycles = per_mm.real * own[READ_MM] + per_mm.imag * own[PHASE_MM]
        return phasor(own[PHASE_RAD] - 2 * math.pi * cycles) * own[LOG_SIZE].exp()

    def line_moves(self, lines: Lines) -> Tensor:
        own = self.of_lines(lines)
        return torch.stack([own[..., each] for each in (ROTATION_DEG, ALONG_PHASE, ALONG_READ)], dim=2)


def to_columns(lines: Lines) -> Tensor:
    """(slice, line, quantity, column): how much of each of `Signal.line_columns` a unit of each quantity adds."""
    cycles = 2 * math.pi * lines.offsets / lines.grid.fov_mm[0]
    mixing = cycles.new_zeros(*cycles.shape, N_QUANTITIES, N_LINE_COLUMNS)
    mixing[..., LOG_SIZE, 0] = mixing[..., PHASE_RAD, 1] = mixing[..., ALONG_PHASE, 3] = mixing[..., ALONG_READ, 4] = 1
    mixing[..., READ_MM, 2], mixing[..., PHASE_MM, 1] = -2 * math.pi, -cycles
    mixing[..., ROTATION_DEG, 5], mixing[..., ROTATION_DEG, 4] = math.radians(2 * math.pi), -torch.deg2rad(cycles)
    return mixing
