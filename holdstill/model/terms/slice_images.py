"""The head as an image for each slice, which moves in-plane only: for a lone slice, and for every final image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.equation import Signal
from holdstill.model.lines import Lines
from holdstill.model.maths.cut import as_cut, as_image
from holdstill.model.maths.foreshortening import Strains
from holdstill.model.maths.fourier import blur, fft, ifft, mirrored, phasor, refined
from holdstill.model.maths.rigid import head_frame_jacobians
from holdstill.model.maths.warp import is_slight, pose_derivatives
from holdstill.model.outline import LOOSE_OUTLINE, TIGHT_OUTLINE, on_matrix, outline, shading
from holdstill.model.term import Block, Derivative, Slot, Weights
from holdstill.model.terms.head import Head, Reach, coverage
from holdstill.model.terms.sensitivities import Sensitivities

_RINGING_MM = 2.0  # a Gaussian width that takes the ringing out of a coarse image
_IMAGINARY, _PHASE_MM = 0.05, 4.0  # partial Fourier: `imaginary`, and the Gaussian width over which the phase is smooth


@dataclass(frozen=True, eq=False)
class SliceImages(Head):
    """`values`, complex (slice, phase, read) and centred, are `mean + envelope * F^-1(v)` for independent samples v.

    A change is one of v, with the centre of k-space at index 0. `renewed` draws the prior from the images themselves.

    Attributes
    ----------
    envelope, variances
        (slice, phase, read), centred: where the head is, which lets fewer lines determine it; and v's variances.
    share
        How much of the signal's energy the mean leaves open.
    imaginary
        The variance of the imaginary part of F^-1(v) over the real part's. Where one side of k-space is missing it is
        small, and the envelope holds the image's smooth phase: that is the phase constraint of partial Fourier.
    """

    joins_slices: ClassVar[bool] = False
    envelope: Tensor
    variances: Tensor
    mean: Tensor | float = 0.0
    share: float = 1.0
    imaginary: float = 1.0

    @classmethod
    def showing(cls, images: Tensor) -> SliceImages:
        """With a flat prior, until it is `renewed`."""
        return cls(images, torch.ones_like(images.real), torch.ones_like(images.real))

    @property
    def pixels(self) -> Tensor:
        return as_cut(self.values)[:, None]

    def reach(self, grid: Grid, poses: Tensor) -> Reach:
        return Reach([0] * len(poses), bool(is_slight(poses[..., 2])), Strains())

    def cut(self, grid: Grid, poses: Tensor, reach: Reach) -> Uncut:
        return Uncut(grid, poses)

    def likeness(self, grid: Grid, poses: Tensor) -> tuple[Tensor, Tensor]:
        return poses[..., :0], poses

    def on_level(self, lines: Lines, outlines: Tensor) -> SliceImages:
        if self.values.shape[1:] == lines.grid.matrix:
            return self
        # The solver is slow to clear the ringing from the air around the head.
        images = blur(refined(self.values, lines.grid.matrix), lines.grid, _RINGING_MM)
        return self.showing(images * on_matrix(outlines, lines.grid.matrix))

    def renewed(self, lines: Lines, sensitivities: Sensitivities) -> SliceImages:
        gain = shading(sensitivities.squared(lines.grid.matrix), self.values)
        support = outline(self.values, gain, lines.grid, LOOSE_OUTLINE if lines.whole else TIGHT_OUTLINE)
        variances = self.share * lines.spectrum / support.square().mean((1, 2), keepdim=True)
        if not lines.one_sided or self.share < 1:  # a mean has the missing side already
            return replace(self, envelope=support / gain, variances=variances)
        phase = phasor(blur(self.values * gain, lines.grid, _PHASE_MM).angle())
        return replace(self, envelope=phase * support / gain, variances=variances, imaginary=_IMAGINARY)

    def derivative(self, signal: Signal) -> Derivative:
        envelope = as_cut(self.envelope)[:, None].to(torch.complex64)  # mixed types multiply slowly
        return Derivative(
            Slot.CUT,
            lambda change: ifft(change[:, None]).mul_(envelope),
            lambda images: fft(signal.cut.adjoint(images) * envelope.conj())[:, 0],
            lambda weights: (coverage(signal, weights, self.envelope),),
        )

    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        prior = self._precisions()
        pairs = prior, _inverse(*prior, curvature[0])
        if self.imaginary == 1:
            return Block((pairs[0][0] + 0j).mul, (pairs[1][0] + 0j).mul)
        return Block(partial(_paired, *pairs[0]), partial(_paired, *pairs[1]))

    def _precisions(self) -> tuple[Tensor, Tensor]:
        """As `_paired` takes them."""
        of_real = (1 + self.imaginary) / (2 * as_cut(self.variances))
        of_imaginary = of_real / self.imaginary
        return (of_real + of_imaginary) / 2, (of_real - of_imaginary) / 2

    def transfer(self, signal: Signal, weights: Weights) -> Tensor:
        """Real (slice, phase, read), from 0 to 1: how far the data, not the prior, decide each sample of k-space."""
        left_open = _inverse(*self._precisions(), coverage(signal, weights, self.envelope))[0]
        return (1 - as_image(left_open) / self.variances).clamp(min=0)

    def offset(self) -> Tensor:
        return self.as_change(self.values - self.mean)

    def as_change(self, images: Tensor) -> Tensor:
        """The change that adds these images, (..., slice, phase, read)."""
        return fft(as_cut(images / self.envelope))

    def moved(self, change: Tensor) -> SliceImages:
        return replace(self, values=self.values + as_image(ifft(change)) * self.envelope)


def _paired(own: Tensor, opposite: Tensor, kspace: Tensor) -> Tensor:
    """A matrix that joins each sample of k-space to the conjugate of the one opposite, as a nearly real image does."""
    return torch.addcmul(own * kspace, opposite, mirrored(kspace).conj_physical_())


def _inverse(own: Tensor, opposite: Tensor, coverage: Tensor) -> tuple[Tensor, Tensor]:
    """Of such a matrix with the data's diagonal added."""
    own = own + as_cut(coverage)
    determinants = own * mirrored(own) - opposite.square()
    return mirrored(own) / determinants, -opposite / determinants


class Uncut:
    """The `Cut` of an image that stays in its slice. Poses are (slice, anchor, 3)."""

    def __init__(self, grid: Grid, poses: Tensor) -> None:
        self._grid, self.in_plane = grid, poses

    def __call__(self, head: Tensor) -> Tensor:
        return head

    def adjoint(self, images: Tensor) -> Tensor:
        return images if images.shape[1] == 1 else images.sum(1, keepdim=True)

    def pose_derivatives(self, head: Tensor) -> tuple[list[Tensor], Tensor]:
        poses = self.in_plane.new_zeros(*self.in_plane.shape[:2], 6)
        poses[..., 5] = self.in_plane[..., 2]
        frames = head_frame_jacobians(poses)[..., :3, :3]  # the normal's place serves for the rotation about it
        return list(as_cut(pose_derivatives(as_image(head), self._grid))), frames
