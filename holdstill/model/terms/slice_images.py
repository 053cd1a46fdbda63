"""The head as an image for each slice, which moves in-plane only: for a lone slice, and for every final image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.equation import Signal
from holdstill.model.lines import Lines
from holdstill.model.maths.cut import as_cut, as_image
from holdstill.model.maths.foreshortening import Strains
from holdstill.model.maths.fourier import blur, refined
from holdstill.model.maths.rigid import head_frame_jacobians
from holdstill.model.maths.warp import is_slight, pose_derivatives
from holdstill.model.outline import LOOSE_OUTLINE, TIGHT_OUTLINE, on_matrix, outline, shading
from holdstill.model.term import Block, Derivative, Slot, Weights
from holdstill.model.terms.head import Head, Reach, coverage
from holdstill.model.terms.sensitivities import Sensitivities

_RINGING_MM = 2.0  # a Gaussian width that takes the ringing out of a coarse image


@dataclass(frozen=True, eq=False)
class SliceImages(Head):
    """`values`, complex (slice, phase, read) and centred, are `mean + envelope * F^-1(v)` for independent samples v.

    A change is one of v, with the centre of k-space at index 0. `renewed` draws the prior from the images themselves.

    Attributes
    ----------
    envelope, variances
        Real (slice, phase, read), centred: where the head is, which lets fewer lines determine it; and v's variances.
    share
        How much of the signal's energy the mean leaves open.
    """

    joins_slices: ClassVar[bool] = False
    envelope: Tensor
    variances: Tensor
    mean: Tensor | float = 0.0
    share: float = 1.0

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
        return replace(self, envelope=support / gain, variances=variances)

    def derivative(self, signal: Signal) -> Derivative:
        envelope = as_cut(self.envelope)[:, None].to(torch.complex64)  # mixed types multiply slowly
        return Derivative(
            Slot.CUT,
            lambda change: torch.fft.ifft2(change[:, None], norm="ortho").mul_(envelope),
            lambda images: torch.fft.fft2(signal.cut.adjoint(images) * envelope, norm="ortho")[:, 0],
            lambda weights: (coverage(signal, weights, self.envelope),),
        )

    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        precisions = as_cut(1 / self.variances).to(torch.complex64)
        return Block(precisions.mul, (1 / (as_cut(curvature[0]) + precisions)).mul)

    def transfer(self, signal: Signal, weights: Weights) -> Tensor:
        """Real (slice, phase, read), from 0 to 1: how far the data, not the prior, decide each sample of k-space."""
        diagonal = coverage(signal, weights, self.envelope)
        return diagonal / (diagonal + 1 / self.variances)

    def offset(self) -> Tensor:
        return self.as_change(self.values - self.mean)

    def as_change(self, images: Tensor) -> Tensor:
        """The change that adds these images, (..., slice, phase, read)."""
        return torch.fft.fft2(as_cut(images / self.envelope), norm="ortho")

    def moved(self, change: Tensor) -> SliceImages:
        return replace(self, values=self.values + as_image(torch.fft.ifft2(change, norm="ortho")) * self.envelope)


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
