"""c: each slice's coil sensitivities. They are fitted with the motion, since the calibration lines moved too."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import ClassVar

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.equation import Signal
from holdstill.model.lines import Lines
from holdstill.model.maths.cut import as_cut
from holdstill.model.maths.fourier import blur, centred, power, resize, to_image, to_kspace
from holdstill.model.maths.series import READ_PERIOD, phase_basis, read_basis, render
from holdstill.model.maths.solvers import positive_inverse
from holdstill.model.term import Block, Derivative, Slot, Term, Weights
from holdstill.model.terms.reference_scan import ReferenceScan

COARSE_TERMS, FINE_TERMS = 17, 25  # along each axis: enough to find the motion, and for the scalp beside a coil
_COIL_SCALE_MM, _FALL = 110.0, 3.5  # the spectrum falls with this power of the squared frequency, below that wavelength
_DAMPING = 1e-3  # of the data's weight: the data hardly tell bright sensitivities from a bright image
_SMOOTHING_MM = 3.0  # of the image's energy, whose finer detail the preconditioner cannot use


@dataclass(frozen=True, eq=False)
class Sensitivities(Term):
    """`values` are Fourier coefficients (slice, read term, phase term, coil). They hold each slice's own smooth phase.

    `mean` is the prior's, and may have more coils than are fitted. `tightness` multiplies the prior's precision, and a
    `reference` adds to it.
    """

    name: ClassVar[str] = "sensitivities"
    shapes_operator: ClassVar[bool] = True
    mean: Tensor | None = None
    reference: ReferenceScan | None = None
    tightness: float = 1.0
    _squared: dict[tuple[int, int], Tensor] = field(default_factory=dict, init=False)

    def squared(self, matrix: tuple[int, int]) -> Tensor:
        """Real (slice, phase, read): the sum of their squares over the coils."""
        if matrix not in self._squared:
            self._squared[matrix] = power(render(self.values, matrix)).sum(1)
        return self._squared[matrix]

    def widened(self, n_terms: int, n_coils: int) -> Sensitivities:
        """With room for this many terms along each axis, and with further coils from the mean."""
        if self.values.shape[2] >= n_terms and self.values.shape[3] >= n_coils:
            return self
        values = self.of_all_coils()[..., :n_coils]
        mean = None if self.mean is None else _with_terms(self.mean, n_terms)
        return replace(self, values=_with_terms(values, n_terms), mean=mean)

    def as_mean(self) -> Sensitivities:
        """The prior is about these from now on."""
        return replace(self, mean=self.of_all_coils())

    def of_all_coils(self) -> Tensor:
        """`values`, and the mean for the coils that are not fitted."""
        return (
            self.values
            if self.mean is None
            else torch.cat([self.values, self.mean[..., self.values.shape[3] :]], dim=3)
        )

    def offset(self) -> Tensor:
        return self.values if self.mean is None else self.values - self.mean[..., : self.values.shape[3]]

    def derivative(self, signal: Signal) -> Derivative:
        operator = signal.operator
        return Derivative(
            Slot.TAPS, operator.to_taps, operator.from_taps, lambda weights: self._inverses(signal, weights)
        )

    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        (damping, *inverses), fitted = curvature, _round_window(*self.values.shape[1:3], lines.device)[0]
        damping = damping[:, None, None, None]

        def solved(inverses: Tensor, forces: Tensor) -> Tensor:
            flat = forces.flatten(1, 2)
            return torch.zeros_like(flat).index_copy_(1, fitted, inverses @ flat[:, fitted]).view_as(forces)

        smooth = self._precisions(lines.grid)[..., None] * self.tightness
        if self.reference is None:
            return Block(smooth.mul, partial(solved, inverses[0]), damping)
        precision, free = self.reference.matrices(self.values.shape)
        return Block(
            lambda change: smooth * change + precision(change),
            lambda forces: solved(inverses[1], forces) + free(solved(inverses[0], free(forces))),
            damping,
            precision(self.values - self.offset()),  # the coils' ratios are held to the reference's, not to the mean's
        )

    def as_reference(self, signal: Signal, weights: Weights) -> ReferenceScan:
        """For sensitivities that were fitted to a reference scan."""
        return ReferenceScan(signal.coil_sensitivities(), _information(signal, weights))

    def _precisions(self, grid: Grid) -> Tensor:
        """Real (read term, phase term), for sensitivities whose sum of squares is about one."""
        _, n_read, n_phase, n_coils = self.values.shape
        along_read = centred(n_read, self.values.device)[:, None] / (READ_PERIOD * grid.fov_mm[1])
        along_phase = centred(n_phase, self.values.device) / grid.fov_mm[0]
        variances = (1 + (along_read**2 + along_phase**2) * _COIL_SCALE_MM**2) ** -_FALL
        return n_coils * variances.sum() / variances

    def _inverses(self, signal: Signal, weights: Weights) -> tuple[Tensor, ...]:
        """A damping, and the inverse of each slice's damped normal matrix; then the same with any `reference`."""
        normal, fitted = (
            self._normal(_information(signal, weights)),
            _round_window(*self.values.shape[1:3], weights[0].device)[0],
        )
        diagonal = normal.diagonal(dim1=1, dim2=2).add_(self._precisions(signal.lines.grid).flatten()[fitted])
        damping = _DAMPING * diagonal.real.amin(1)
        diagonal.add_(damping[:, None])
        others = [normal + self._normal(self.reference.precisions)] if self.reference else []
        return damping, *map(positive_inverse, [normal, *others])

    def _normal(self, information: Tensor) -> Tensor:
        """For the terms in `_round_window`, and for any coil. It is Toeplitz: the spectrum of `_information`."""
        (n_rows, n_columns), device, (n_read, n_phase) = (
            information.shape[1:],
            information.device,
            self.values.shape[1:3],
        )
        spectrum = read_basis(n_columns, 2 * n_read - 1, device).T @ as_cut(information).mT.to(torch.complex64)
        spectrum = spectrum @ phase_basis(n_rows, 2 * n_phase - 1, device)
        fitted, lags = _round_window(n_read, n_phase, device)
        return spectrum.flatten(1).index_select(1, lags).unflatten(1, (len(fitted), -1))


def _information(signal: Signal, weights: Weights) -> Tensor:
    """Real (slice, phase, read), centred: the weighted image's energy, which is what each pixel tells of a coil."""
    energy = power(to_image(to_kspace(signal.centre_images) * weights.in_kspace.sqrt()))
    return blur(energy, signal.lines.grid, _SMOOTHING_MM).clamp(min=0)


def _with_terms(coefficients: Tensor, n_terms: int) -> Tensor:
    n_terms = max(n_terms, coefficients.shape[2])
    return resize(coefficients.movedim(3, 1), (n_terms, n_terms)).movedim(1, 3).contiguous()


@lru_cache(maxsize=8)
def _round_window(n_read: int, n_phase: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The terms inside an ellipse, which alone are fitted, and the difference of each pair; both as flat indices."""
    radii = torch.hypot(centred(n_read, device)[:, None] / (n_read / 2), centred(n_phase, device) / (n_phase / 2))
    i, j = torch.nonzero(radii < 1).T
    return i * n_phase + j, ((i - i[:, None] + n_read - 1) * (2 * n_phase - 1) + j - j[:, None] + n_phase - 1).flatten()
