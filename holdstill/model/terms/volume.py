"""The head as one volume, of which each train sees a tilted cut."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from holdstill.data import HEAD_RADIUS_MM, Grid, StackLayout
from holdstill.model.batches import Slices, Spread
from holdstill.model.equation import Signal
from holdstill.model.lines import Lines
from holdstill.model.maths.cut import Cuts, Planes, as_cut, as_image, touched
from holdstill.model.maths.foreshortening import Strains, strains_that_matter
from holdstill.model.maths.fourier import blur, resize
from holdstill.model.maths.rigid import decompose, head_frame_jacobians
from holdstill.model.maths.warp import is_slight
from holdstill.model.outline import on_matrix
from holdstill.model.term import Block, Derivative, Slot
from holdstill.model.terms.head import Head, Reach, coverage
from holdstill.model.terms.volume_prior import VolumePrior

_MARGIN_MM = 15.0  # of volume beyond the outer slices, into which tilted cuts reach
_WIDEST_PLANES = 0.65  # slice thicknesses; planes further apart cannot hold the slice profile
_DETAIL_MM = 3.0  # a Gaussian width: what changes more slowly in-plane is no detail
# `Volume.imaginary` at first, as the sensitivities take the smooth phase; and for detail, once the poses are known.
IMAGINARY, _IMAGINARY_DETAIL = 0.05, 0.15
_ALIKE = 0.04  # of the finest detail along the stack: cuts this near, as a root mean square, may share an anchor


@dataclass(frozen=True, eq=False)
class Volume(Head):
    """`values` are the coefficients of `VolumePrior`, and `voxels` the volume. Both are complex (plane, phase, read).

    Attributes
    ----------
    heights_mm
        (slice,): along the stack.
    outlines
        Real (slice, phase, read), centred: where the head is, from 0 to 1.
    imaginary
        As in `VolumePrior`, for the levels to come.
    """

    shared: ClassVar[tuple[str, ...]] = ("values", "voxels")
    joins_slices: ClassVar[bool] = True
    voxels: Tensor
    heights_mm: Tensor
    outlines: Tensor
    prior: VolumePrior
    imaginary: float = IMAGINARY

    @classmethod
    def empty(cls, lines: Lines, layout: StackLayout, outlines: Tensor, spread: Spread) -> Volume:
        """`outlines` are on the grid of `lines`."""
        thickness_mm, spacing_mm = layout.thickness_mm, layout.spacing_mm
        plane_mm = max(thickness_mm / 2, min(spacing_mm / 2, _WIDEST_PLANES * thickness_mm), spacing_mm / 4)
        margin_mm = max(_MARGIN_MM, 2 * plane_mm)  # a cut's spline needs a plane on either side
        count = next_fast_len(math.ceil((np.ptp(layout.heights_mm) + 2 * margin_mm) / plane_mm), real=True)
        planes = Planes(float(layout.heights_mm[[0, -1]].mean()) - (count - 1) / 2 * plane_mm, plane_mm, count)
        heights_mm, zeros = outlines.new_tensor(layout.heights_mm), lines.data.new_zeros(count, *lines.grid.matrix)
        outlines = _with_neighbours(outlines)
        prior = VolumePrior(layout, planes, lines, heights_mm, outlines, spread, IMAGINARY)
        return cls(zeros, zeros, heights_mm, outlines, prior)

    @property
    def pixels(self) -> Tensor:
        return self.voxels

    def decompose(self, poses: Tensor) -> tuple[Tensor, Tensor]:
        """`rigid.decompose` for poses (slice, n, 6)."""
        return decompose(poses, self.heights_mm[:, None])

    def reach(self, grid: Grid, poses: Tensor) -> Reach:
        cuts, in_plane = self.decompose(poses)
        counts = touched(grid, self.prior.planes, cuts)[1]
        known = torch.cat([is_slight(in_plane[..., 2])[None], strains_that_matter(cuts[..., 1:]), counts]).tolist()
        return Reach(known[4:], bool(known[0]), Strains(*map(bool, known[1:4])))

    def cut(self, grid: Grid, poses: Tensor, reach: Reach) -> TiltedCut:
        cuts, in_plane = self.decompose(poses)
        return TiltedCut(Cuts(grid, self.prior.planes, cuts, reach.strains, max(reach.n_planes)), poses, in_plane)

    def likeness(self, grid: Grid, poses: Tensor) -> tuple[Tensor, Tensor]:
        cuts, in_plane = self.decompose(poses)
        detail_mm = math.hypot(self.prior.layout.thickness_mm, min(grid.pixel_mm))
        return cuts * cuts.new_tensor([1, HEAD_RADIUS_MM / 1.5, HEAD_RADIUS_MM / 1.5]) / (_ALIKE * detail_mm), in_plane

    def on_level(self, lines: Lines, outlines: Tensor) -> Volume:
        old, outlines = self.prior, on_matrix(_with_neighbours(outlines), lines.grid.matrix)
        prior = VolumePrior(old.layout, old.planes, lines, self.heights_mm, outlines, old.spread, self.imaginary)
        values = as_cut(resize(as_image(self.values), lines.grid.matrix))
        return replace(self, values=values, voxels=prior.volume(values), outlines=outlines, prior=prior)

    def detail(self, grid: Grid) -> Tensor:
        """`voxels` without what changes slowly in-plane."""
        return self.voxels - blur(self.voxels, grid, _DETAIL_MM)

    def following_detail(self, lines: Lines) -> Volume:
        """All but the detail becomes the prior's mean. No coefficients hold that, so `on_level` cannot follow."""
        old, detail = self.prior, self.detail(lines.grid)
        prior = VolumePrior(
            old.layout, old.planes, lines, self.heights_mm, self.outlines, old.spread, _IMAGINARY_DETAIL, detail
        )
        return replace(self, values=prior.coefficients(detail), prior=prior)

    def derivative(self, signal: Signal) -> Derivative:
        return Derivative(
            Slot.CUT, signal.cut, signal.cut.adjoint, lambda weights: (coverage(signal, weights, self.outlines),)
        )

    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        return Block(lambda change: change, self.prior.preconditioner(curvature[0].mean(0)).mul)

    def moved(self, change: Tensor) -> Volume:
        return replace(self, values=self.values + change, voxels=self.prior.volume(change).add_(self.voxels))

    def share_out(self, change: Tensor, batches: Sequence[Slices]) -> list[Tensor]:
        return [self.prior.volume(change)] * len(batches)

    def collect(self, parts: Sequence[Any]) -> Tensor:
        return self.prior.adjoint(parts)


class TiltedCut:
    """The `Cut` of a volume. Poses are (slice, anchor, 6), as in `maths.rigid`."""

    def __init__(self, cuts: Cuts, poses: Tensor, in_plane: Tensor) -> None:
        self._cuts, self._poses, self.in_plane = cuts, poses, in_plane

    def __call__(self, head: Tensor) -> Tensor:
        return self._cuts(head)

    def adjoint(self, images: Tensor) -> tuple[Tensor, Tensor]:
        return self._cuts.windows, self._cuts.adjoint(images)

    def pose_derivatives(self, head: Tensor) -> tuple[list[Tensor], Tensor]:
        return self._cuts.derivatives(head), head_frame_jacobians(self._poses)


def _with_neighbours(outlines: Tensor) -> Tensor:
    """A train may see its neighbours' outline."""
    return torch.max_pool3d(outlines[None], (3, 1, 1), 1, (1, 0, 0))[0]
