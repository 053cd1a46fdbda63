"""What the terms share that multiply whole lines."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from holdstill.model.equation import Signal
from holdstill.model.lines import Lines
from holdstill.model.maths.fourier import power
from holdstill.model.term import Block, Derivative, Slot, Term, Weights

_RIDGE = 1e-5  # of the diagonal, as some columns are sums of others


@dataclass(frozen=True, eq=False)
class LineMultiplier(Term):
    """The logarithm of each line's factor is `basis`, complex (slice, line, parameter), times the real `values`."""

    basis: Tensor

    @abstractmethod
    def precisions(self, lines: Lines) -> Tensor:
        """The inverse prior variances, in the shape of `values`."""

    def basis_of(self, lines: Lines) -> Tensor:
        """For the lines of a level."""
        return self.basis[:, : lines.data.shape[1]]

    def line_multiplier(self, lines: Lines) -> Tensor:
        return torch.exp((self.basis_of(lines) * self.values[:, None]).sum(2))[..., None, None]

    def derivative(self, signal: Signal) -> Derivative:
        # The real part of the logarithm adds the line itself, and the imaginary part i times the line.
        basis, prediction = torch.view_as_real(self.basis_of(signal.lines)).mT.flatten(1, 2), signal.prediction

        def curvature(weights: Weights) -> tuple[Tensor]:
            energies = (power(prediction) * weights.by_sample).sum((2, 3)).repeat_interleave(2, dim=1)
            return (basis.mT @ (basis * energies[..., None]),)

        return Derivative(
            Slot.LINE,
            lambda change: (basis @ change[..., None]).view(len(basis), -1, 2),
            lambda overlaps: (overlaps.flatten(1)[:, None] @ basis)[:, 0],
            curvature,
            n_line_columns=2,
        )

    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        precisions, normal = self.precisions(lines), curvature[0]
        ridge = torch.diag_embed(precisions + _RIDGE * normal.diagonal(dim1=1, dim2=2))
        inverses = torch.linalg.inv_ex(normal + ridge).inverse
        return Block(precisions.mul, lambda forces: (inverses @ forces[..., None])[..., 0])
