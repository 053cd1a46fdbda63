"""Motion inside the trains: how the pose at each echo departs from its train's, and the phase that speed gives it.

Tissue is chosen when a train is excited, so only in-plane motion carries it along. A train's own pose is that at its
most central line. Moving spins gain a phase from the gradients' first moments, which every other echo undoes, and which
varies over the image when the head rotates. In a stack this is what `drift.py` leaves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from holdstill.data import HEAD_RADIUS_MM, SliceData
from holdstill.model.batches import picked, summed
from holdstill.model.equation import N_LINE_COLUMNS, Signal
from holdstill.model.lines import Lines
from holdstill.model.maths.solvers import positive_inverse
from holdstill.model.term import Block, Derivative, Slot, Weights
from holdstill.model.terms.line_motion import N_QUANTITIES, LineMotion, to_columns

# Of the first six quantities of `LineMotion`. Each stands for about as much as a move of 1 mm brings.
_UNITS = (1.0, 1.0, 1.0, 0.2, 0.2 / HEAD_RADIUS_MM, 0.2 / HEAD_RADIUS_MM)
# Each of the last three has two curves: the mean of even and odd echoes, and their difference.
_QUANTITIES = (0, 1, 2, 3, 4, 5, 3, 4, 5)
_N_MOVES, _N_SMOOTH = 3, 6
_STRAIGHT_S = 0.08  # in which a straight line rises by one unit
_BENDS_S = 0.035  # a Gaussian correlation time, which admits 8 Hz
_LEAST_BEND = 0.002  # the variance of the last mode that is kept
_QUIET = 0.015  # units: the spread in a train of which nothing is known
_OF_OTHERS = 0.1  # the share of the variance found in a train's other curves
_N_ROUNDS = 6  # of learning the prior after each step
_LEAST_SEEN = 0.1  # of the prior's precision: those rounds do not refit what the data tell less of
_OF_PATTERNS = 2.0  # makes up for the half of the trains that `_patterns` scales down
_DAMPING = 30.0  # per unit^2: a step is linear only while it moves the finest detail by less than a pixel
_UNABSORBED = 0.3  # the share of the curvature that is left once the head has adapted
_STIFFNESS = 3.0  # as for the poses: the model's errors are alike from sample to sample


@dataclass(frozen=True, eq=False)
class Curve(LineMotion):
    """`values` are (slice, shot, curve, mode), in `_UNITS`. The first two modes are a constant and a straight line.

    Attributes
    ----------
    basis
        (slice, line, curve, mode).
    variances, patterns
        The prior's covariance has two parts: a train's own variances, in the shape of `values`; and what the other
        trains have in common, (slice, shot, curve, mode, curve, mode). A tremor is only two such patterns.
    shots, echoes, spacings_s
        Integer (slice, line), for all of k-space; and (slice,), between the echoes.
    """

    name: ClassVar[str] = "curve"
    basis: Tensor
    variances: Tensor
    patterns: Tensor
    shots: Tensor
    echoes: Tensor
    spacings_s: Tensor

    @classmethod
    def of(cls, data: SliceData, device: torch.device) -> Curve:
        assert data.shots is not None
        assert data.echoes is not None
        times_s = data.echo_spacing_s * np.arange(data.echoes.max() + 1)
        variances, bends = np.linalg.eigh(np.exp(-0.5 * ((times_s[:, None] - times_s) / _BENDS_S) ** 2))
        kept = variances > _LEAST_BEND * len(times_s)
        modes = np.c_[np.ones_like(times_s), times_s / _STRAIGHT_S, (bends * variances.clip(0) ** 0.5)[:, kept]]
        own = modes[data.echoes[np.unique(data.shots, return_index=True)[1]]]
        modes = modes[data.echoes] - own[data.shots]
        with_constant, signs = modes + np.eye(modes.shape[1])[0], 1 - 2 * (data.echoes[:, None] % 2)
        curves = [modes] * _N_MOVES + [with_constant] * (_N_SMOOTH - _N_MOVES)
        curves += [signs * with_constant] * (len(_QUANTITIES) - _N_SMOOTH)
        basis = np.stack(curves, 1) * np.take(_UNITS, _QUANTITIES)[:, None]
        zeros = torch.zeros(1, data.shots.max() + 1, *basis.shape[1:], device=device)
        shots, echoes = torch.tensor(np.array([[data.shots], [data.echoes]], np.int64), device=device)
        patterns, spacings_s = zeros.new_zeros(zeros.shape + zeros.shape[2:]), zeros.new_full((1,), data.echo_spacing_s)
        return cls(zeros, zeros.new_tensor(basis[None]), zeros, patterns, shots, echoes, spacings_s)

    def delays_s(self) -> Tensor:
        """(slice, line): from the most central line of its train."""
        return self.basis[:, :, 0, 1] * _STRAIGHT_S

    def of_lines(self, lines: Lines) -> Tensor:
        curves = (picked(self.values, lines.shots) * self.basis[:, : lines.data.shape[1]]).sum(3)
        return curves @ _to_quantities(lines.device)

    def bends(self, lines: Lines) -> Tensor:
        """`excursions` without the straight lines, which slow motion has too."""
        return replace(
            self, values=self.values * (torch.arange(self.values.shape[3], device=lines.device) > 1)
        ).excursions(lines)

    def derivative(self, signal: Signal) -> Derivative:
        lines = signal.lines
        mixing = _to_quantities(lines.device) @ to_columns(lines)
        design = (self.basis[:, : mixing.shape[1], ..., None] * mixing[:, :, :, None]).flatten(2, 3)

        def by_train(values: Tensor) -> Tensor:
            return summed(values, lines.shots, self.values.shape[1])

        def curvature(weights: Weights) -> tuple[Tensor]:
            return (by_train(design @ weights.products(signal.line_columns) @ design.mT),)

        return Derivative(
            Slot.LINE,
            lambda change: (picked(change.flatten(2), lines.shots)[:, :, None] @ design)[:, :, 0],
            lambda overlaps: by_train((design @ overlaps[..., None])[..., 0]).view_as(self.values),
            curvature,
            n_line_columns=N_LINE_COLUMNS,
        )

    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        precisions = self._precisions()
        damped = _posterior(curvature[0], precisions + _DAMPING * torch.eye(precisions.shape[2], device=lines.device))
        damping = torch.full_like(self.values, _DAMPING)
        return Block(partial(_times, precisions.float()), partial(_times, damped.float()), damping)

    def informed(self, curvature: Sequence[Tensor]) -> Curve:
        """The prior is learnt from what was found. Each round refits the linearised data, which costs little."""
        curve, values, present = self, self.values.double(), curvature[0].flatten(2).any(2)
        precisions = self._precisions()
        forces = _times(_UNABSORBED * curvature[0] + precisions, values)
        forces = _times(
            _UNABSORBED * curvature[0].double() @ _posterior(curvature[0], _LEAST_SEEN * precisions), forces
        )
        for number in range(_N_ROUNDS):
            precisions = curve._precisions() if number else precisions
            posterior = _posterior(curvature[0], precisions)
            values = _times(posterior, forces) if number else values
            own = (_QUIET**2 + curve.variances) / _STIFFNESS
            told = own * (precisions - precisions @ posterior @ precisions).diagonal(dim1=2, dim2=3).view_as(own)
            variances = _own_variances(own * _times(precisions, values), told)
            curve = replace(curve, variances=variances.float(), patterns=_patterns(values, present).float())
        # Where the data have told nothing yet, a pattern may go on in any way that is no larger than it is elsewhere.
        told = 1 - (posterior @ precisions).diagonal(dim1=2, dim2=3).view_as(values)
        found = torch.where(present[..., None, None], _own_variances(values, told.clamp(0, 1)), torch.nan)
        usual = _QUIET**2 + found.flatten(0, 1).nanmedian(0).values
        doubt = _STIFFNESS * _posterior(curvature[0], torch.diag(_STIFFNESS / usual.flatten()))
        return replace(curve, patterns=curve.patterns + doubt.float().view_as(curve.patterns))

    def _precisions(self) -> Tensor:
        """(slice, shot, parameter, parameter)."""
        own = torch.diag_embed(_QUIET**2 + self.variances.flatten(2))
        return _STIFFNESS * positive_inverse(own.double() + self.patterns.flatten(4).flatten(2, 3))


def _own_variances(values: Tensor, told: Tensor) -> Tensor:
    """The size of what was found, over the share of it that the data could tell (MacKay, 1992)."""
    straight = (torch.arange(told.shape[3], device=told.device) < 2).double()
    alike = straight[:, None] * straight + (1 - straight[:, None]) * (1 - straight)
    to_quantities = _to_quantities(told.device).double()
    squares, counts = (to_quantities @ to_quantities.T @ each @ alike for each in (values.square(), told))
    others = squares.sum(2, keepdim=True) / (counts.sum(2, keepdim=True) + 0.5)
    return squares / (counts + 0.5) + _OF_OTHERS * others


def _patterns(values: Tensor, present: Tensor) -> Tensor:
    """For each train, the covariance of the others. None counts for more than the usual train, or one jerk would."""
    flat, weights = values.flatten(2), present[..., None].double()
    # What all of a slice's trains share, the image can absorb. So their geometric median is taken out.
    for _ in range(_N_ROUNDS):
        flat = flat - (flat * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True).clamp(min=1e-9)
        weights = present[..., None] / flat.norm(dim=2, keepdim=True).clamp(min=_QUIET)
    flat = flat * present[..., None]
    sizes = flat.norm(dim=2, keepdim=True).clamp(min=1e-9)
    flat = flat * (torch.where(present[..., None], sizes, torch.nan).nanmedian() / sizes).clamp(max=1)
    each = flat[..., None] * flat[..., None, :]
    others = (each.sum((0, 1)) - each) / present.sum().clamp(min=1) * _OF_PATTERNS
    return others.view(*values.shape, *values.shape[2:])


def _posterior(curvatures: Tensor, precisions: Tensor) -> Tensor:
    return positive_inverse(_UNABSORBED * curvatures + precisions)


def _times(matrices: Tensor, values: Tensor) -> Tensor:
    return (matrices @ values.flatten(2)[..., None]).view_as(values)


def _to_quantities(device: torch.device) -> Tensor:
    """(curve, quantity)."""
    identity = torch.eye(N_QUANTITIES, device=device)
    return torch.stack([identity[each] for each in _QUANTITIES])
