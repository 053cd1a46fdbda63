"""What the head's velocity does inside a train, as far as the trains before and after it in a stack tell that velocity.

It carries the tissue along, gives each echo a phase from the gradients' first moments, and takes tissue out of the slab
that is refocused. No header tells those gradients and pulses, so the data choose a few factors for the whole stack.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from holdstill.data import HEAD_RADIUS_MM
from holdstill.model.batches import picked
from holdstill.model.equation import N_LINE_COLUMNS, Signal
from holdstill.model.lines import Lines
from holdstill.model.term import Block, Derivative, Slot, Weights, alike_in_all_slices
from holdstill.model.terms.curve import Curve
from holdstill.model.terms.line_motion import (
    ALONG_PHASE,
    ALONG_READ,
    LOG_SIZE,
    N_QUANTITIES,
    PHASE_RAD,
    LineMotion,
    to_columns,
)
from holdstill.model.terms.poses import Poses

# Each factor's spread is 1 in these units.
_CARRIED = 0.1  # of the velocity, about the whole of it
_RAD_PER_MM_PER_S = 0.02  # what a readout of 5 ms leaves in pixels of 1 mm, and about as much for crushers
_LOST = 0.2  # of the signal, for a drift of one slice thickness
_AMONG_SLICES = 0.03


@dataclass(frozen=True, eq=False)
class Drift(LineMotion):
    """`values` are (slice, factor), and `basis` (slice, line, quantity, factor).

    The factors are for the move; for the phase of odd and of even echoes, from the velocity along read and along the
    stack; and for the loss.
    """

    name: ClassVar[str] = "drift"
    basis: Tensor

    @classmethod
    def of_stack(cls, poses: Poses, curve: Curve, heights_mm: Tensor, thickness_mm: float) -> Drift:
        """At the prior's mean."""
        velocities = picked(poses.velocities(), curve.shots)
        about_read, about_phase, about_normal = torch.deg2rad(velocities[..., 3:]).unbind(2)
        read = velocities[..., 0] + about_phase * heights_mm[:, None]
        phase, normal = velocities[..., 1] - about_read * heights_mm[:, None], velocities[..., 2]

        basis, odd = read.new_zeros(*read.shape, N_QUANTITIES, 6), 1 - curve.echoes % 2  # the first has the index 0
        basis[..., :3, 0] = _CARRIED * torch.stack([read, phase, velocities[..., 5]], 2) * curve.delays_s()[..., None]
        echoes = _RAD_PER_MM_PER_S * torch.stack([odd, 1 - odd], 2)
        basis[..., PHASE_RAD, 1:3], basis[..., ALONG_PHASE, 1:3] = (
            each[..., None] * echoes for each in (read, -about_normal)
        )
        for quantity, each in (PHASE_RAD, normal), (ALONG_PHASE, about_read), (ALONG_READ, -about_phase):
            basis[..., quantity, 3:5] = each[..., None] * echoes
        leaving = (normal.square() + (about_read.square() + about_phase.square()) * HEAD_RADIUS_MM**2 / 2).sqrt()
        basis[..., LOG_SIZE, 5] = -_LOST * leaving * (curve.echoes + 1) * curve.spacings_s[:, None] / thickness_mm
        return cls(basis.new_zeros(len(basis), basis.shape[3]), basis)

    def of_lines(self, lines: Lines) -> Tensor:
        basis = self.basis[:, : lines.data.shape[1]]
        return (basis * self.values[:, None, None]).sum(3) + basis[..., 0] / _CARRIED

    def derivative(self, signal: Signal) -> Derivative:
        design = to_columns(signal.lines).mT @ self.basis[:, : signal.lines.data.shape[1]]

        def curvature(weights: Weights) -> tuple[Tensor]:
            return ((design.mT @ weights.products(signal.line_columns) @ design).sum(1),)

        return Derivative(
            Slot.LINE,
            lambda change: (design * change[:, None, None]).sum(3),
            lambda overlaps: (design * overlaps[..., None]).sum((1, 2)),
            curvature,
            n_line_columns=N_LINE_COLUMNS,
        )

    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        return alike_in_all_slices(curvature[0], 1.0, _AMONG_SLICES)
