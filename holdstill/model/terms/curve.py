"""Motion inside the trains: how the pose at each echo departs from its train's, and the phase that speed gives it.

Tissue is chosen when a train is excited, so only in-plane motion carries it along. A train's own pose is that at its
most central line. Moving spins gain a phase from the gradients' first moments, which every other echo undoes, and which
varies over the image when the head rotates. A shift inside a train is so small that it may take the coils along.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from holdstill.data import HEAD_RADIUS_MM, SliceData
from holdstill.model.batches import picked, summed
from holdstill.model.equation import Signal
from holdstill.model.lines import Lines
from holdstill.model.maths.fourier import phasor
from holdstill.model.maths.solvers import positive_inverse
from holdstill.model.term import Block, Derivative, Slot, Term, Weights

# What a line has: shifts along read and phase in mm, a rotation in deg, a phase in rad, and that phase's slopes along
# phase and read in rad per mm. Each stands for about as much as a move of 1 mm brings.
_UNITS = (1.0, 1.0, 1.0, 0.2, 0.2 / HEAD_RADIUS_MM, 0.2 / HEAD_RADIUS_MM)
# Each of the last three has two curves: the mean of even and odd echoes, and their difference.
_QUANTITIES = (0, 1, 2, 3, 4, 5, 3, 4, 5)
_N_MOVES, _N_SMOOTH = 3, 6
_STRAIGHT_S = 0.08  # in which a straight line rises by one unit
_BENDS_S, _LEAST_BEND = (
    0.035,
    0.002,
)  # a Gaussian correlation time, which admits 8 Hz; and the variance of the last mode
_QUIET = 0.015  # units: the spread in a train of which nothing is known
_OF_OTHERS, _OF_ALL_TRAINS = (
    0.1,
    0.3,
)  # the shares of the variance found in a train's other curves, and in the usual train
_UNABSORBED = 0.3  # the share of the curvature that is left once the head has adapted
_STIFFNESS = 3.0  # as for the poses: the model's errors are alike from sample to sample


@dataclass(frozen=True, eq=False)
class Curve(Term):
    """`values` are (slice, shot, curve, mode), in `_UNITS`. The first two modes are a constant and a straight line.

    Attributes
    ----------
    basis
        (slice, line, curve, mode).
    mean, variances
        The prior's, in the shape of `values`.
    """

    name: ClassVar[str] = "curve"
    shapes_operator: ClassVar[bool] = True
    basis: Tensor
    mean: Tensor
    variances: Tensor

    @classmethod
    def of(cls, data: SliceData, device: torch.device) -> Curve:
        assert data.shots is not None
        assert data.echoes is not None
        times_s = data.echo_spacing_s * np.arange(data.echoes.max() + 1)
        variances, bends = np.linalg.eigh(np.exp(-0.5 * ((times_s[:, None] - times_s) / _BENDS_S) ** 2))
        kept = variances > _LEAST_BEND * len(times_s)
        modes = np.c_[np.ones_like(times_s), times_s / _STRAIGHT_S, (bends * variances.clip(0) ** 0.5)[:, kept]]
        own = modes[data.echoes[np.unique(data.shots, return_index=True)[1]]][data.shots]
        modes = modes[data.echoes] - own
        with_constant, signs = modes + np.eye(modes.shape[1])[0], 1 - 2 * (data.echoes[:, None] % 2)
        curves = [modes] * _N_MOVES + [with_constant] * (_N_SMOOTH - _N_MOVES)
        curves += [signs * with_constant] * (len(_QUANTITIES) - _N_SMOOTH)
        basis = np.stack(curves, 1) * np.take(_UNITS, _QUANTITIES)[:, None]
        zeros = torch.zeros(1, data.shots.max() + 1, *basis.shape[1:], device=device)
        return cls(zeros, zeros.new_tensor(basis[None]), zeros, zeros)

    def of_lines(self, lines: Lines) -> Tensor:
        """(slice, line, 6): the quantities of `_UNITS`."""
        curves = (picked(self.values, lines.shots) * self.basis[:, : lines.data.shape[1]]).sum(3)
        return curves @ _to_quantities(lines.device)

    def excursions(self, lines: Lines) -> Tensor:
        """(slice, shot): the root mean square over a train's lines of the largest of their moves, in mm or deg."""
        squares = self.of_lines(lines)[..., :_N_MOVES].square().amax(2) * lines.present
        return (lines.by_shot(squares) / lines.by_shot(lines.present).clamp(min=1)).sqrt()

    def line_multiplier(self, lines: Lines) -> Tensor:
        read_mm, phase_mm, _, phase_rad = self.of_lines(lines)[..., :4, None, None].unbind(2)
        per_mm = lines.frequencies_per_mm()
        return phasor(phase_rad - 2 * math.pi * (per_mm.real * read_mm + per_mm.imag * phase_mm))

    def line_moves(self, lines: Lines) -> Tensor:
        return self.of_lines(lines)[..., [2, 4, 5]]

    def derivative(self, signal: Signal) -> Derivative:
        lines, operator, same = signal.lines, signal.operator, signal.prediction
        read_per_mm = lines.frequencies_per_mm()[:1, :1].real
        by_phase, by_read = (1j * each for each in operator.moments(signal.patches))
        columns = torch.stack([1j * same, 1j * read_per_mm * same, by_phase, by_read, read_per_mm * by_phase], 2)

        # From a line's quantities to its columns.
        mixing = read_per_mm.new_zeros(*lines.offsets.shape, len(_UNITS), columns.shape[2])
        cycles = 2 * math.pi * lines.offsets / lines.grid.fov_mm[0]
        mixing[..., 3, 0] = mixing[..., 4, 2] = mixing[..., 5, 3] = 1
        mixing[..., 0, 1], mixing[..., 1, 0] = -2 * math.pi, -cycles
        mixing[..., 2, 4], mixing[..., 2, 3] = math.radians(2 * math.pi), -torch.deg2rad(cycles)
        mixing = _to_quantities(lines.device) @ mixing
        design = (self.basis[:, : cycles.shape[1], ..., None] * mixing[:, :, :, None]).flatten(2, 3)

        def by_train(values: Tensor) -> Tensor:
            return summed(values, lines.shots, self.values.shape[1])

        def curvature(weights: Weights) -> tuple[Tensor]:
            parts = torch.view_as_real(columns)
            by_line = (parts * weights.by_sample[:, :, None, ..., None]).flatten(3) @ parts.flatten(3).mT
            return (by_train(design @ by_line @ design.mT),)

        return Derivative(
            Slot.COLUMNS,
            lambda change: (picked(change.flatten(2), lines.shots)[:, :, None] @ design)[:, :, 0],
            lambda overlaps: by_train((design @ overlaps[..., None])[..., 0]).view_as(self.values),
            curvature,
            columns,
        )

    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        inverses = self._inverses(curvature[0])
        return Block(self._precisions().mul, lambda forces: (inverses @ forces.flatten(2)[..., None]).view_as(forces))

    def offset(self) -> Tensor:
        return self.values - self.mean

    def informed(self, curvature: Sequence[Tensor]) -> Curve:
        """The prior takes the size of what was found, over the share of it that the data could tell (MacKay, 1992)."""
        told = 1 - self._inverses(curvature[0]).diagonal(dim1=2, dim2=3).view_as(self.values) * self._precisions()
        straight = (torch.arange(told.shape[3], device=told.device) < 2).float()
        alike = straight[:, None] * straight + (1 - straight[:, None]) * (1 - straight)
        to_quantities = _to_quantities(told.device)
        squares, counts = (to_quantities @ to_quantities.T @ each @ alike for each in (self.offset().square(), told))
        own = squares / (counts + 0.5)
        others = squares.sum(2, keepdim=True) / (counts.sum(2, keepdim=True) + 0.5)
        usual = torch.where(counts > 0, own, torch.nan).flatten(0, 1).nanmedian(0).values.nan_to_num()
        return replace(self, variances=own + _OF_OTHERS * others + _OF_ALL_TRAINS * usual)

    def _precisions(self) -> Tensor:
        return _STIFFNESS / (_QUIET**2 + self.variances)

    def _inverses(self, curvatures: Tensor) -> Tensor:
        return positive_inverse(
            _UNABSORBED * curvatures.double() + torch.diag_embed(self._precisions().flatten(2))
        ).float()


def _to_quantities(device: torch.device) -> Tensor:
    """(curve, quantity)."""
    return torch.eye(len(_UNITS), device=device)[list(_QUANTITIES)]
