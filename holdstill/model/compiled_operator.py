"""The steps of `operator.py` as kernels for a CPU. Its patches and profiles are (slice, block, ..., lane)."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.kernels.compiler import in_lanes
from holdstill.model.kernels.language import LANES
from holdstill.model.kernels.shears import product, shear, warp_lines
from holdstill.model.kernels.transform import along, can_transform, strip
from holdstill.model.maths.fourier import phasor
from holdstill.model.maths.line_warp import moving_lines, warp_phases
from holdstill.model.maths.warp import Shifts, shear_steps
from holdstill.model.operator import Operator


def fastest_operator(grid: Grid, sensitivities: Tensor) -> type[Operator]:
    """The kernels, where they can serve."""
    compiled = can_transform(sensitivities.device, sensitivities.shape[2], *grid.matrix)
    return CompiledOperator if compiled else Operator


class CompiledOperator(Operator):
    """It keeps no phase ramps, so it costs little to make and hardly any memory."""

    def _prepare(self, shifts_mm: Shifts, rows: Tensor, anchors: Tensor, moves: Tensor | None) -> None:
        grid, n_taps, self._n_anchors = self._grid, rows.shape[2], shifts_mm[2].shape[1]
        pairs = zip(shifts_mm, (-2, -1, -2), strict=True)
        steps = [None if each is None else shear_steps(each, grid, axis) for each, axis in pairs]
        scales = shifts_mm[2].new_tensor([1 / grid.matrix[0], grid.matrix[0] ** -0.5 / grid.matrix[1]])
        ends = (anchors[..., None] < torch.arange(self._n_anchors + 1, device=rows.device)).sum(1)
        self._shears, self._moving = (*steps, scales, anchors.argsort(stable=True, dim=1), ends, rows), None
        if moves is not None and (moving := moving_lines(grid, moves)).any():
            first, second = warp_phases(grid, self._offsets[moving], moves[moving], n_taps)
            first = phasor(torch.nn.functional.pad(first, (0, -n_taps % LANES)))
            first[:, 0] /= n_taps * grid.matrix[1]
            self._moving = torch.nonzero(moving), in_lanes(first), in_lanes(phasor(second))

    def patches(self, images: Tensor) -> Tensor:
        self._check(images)
        patches = self._room(self._offsets.shape[1], self.taps.shape[1])
        self._shear(images, patches, adjoint=False)
        return self._warped(patches, adjoint=False)

    def mixed(self, patches: Tensor, taps: Tensor, onto: Tensor | None = None) -> Tensor:
        return self._product(patches, _by_block(taps), onto=onto)

    def read_out(self, profiles: Tensor) -> Tensor:
        data = profiles.new_empty(len(profiles), *profiles.shape[2:4], self._grid.matrix[1])
        along(profiles.flatten(2, 3).transpose(1, 2), in_lanes(data.flatten(1, 2)), across=True)
        return data

    def profiles(self, data: Tensor) -> Tensor:
        profiles = self._room(*data.shape[1:3])
        along(in_lanes(data.flatten(1, 2)), profiles.flatten(2, 3).transpose(1, 2), across=True, inverse=True)
        return profiles

    def taps_of(self, patches: Tensor, profiles: Tensor) -> Tensor:
        return self._product(patches.transpose(2, 3), profiles, "left").movedim(1, 3).flatten(3)

    def images_of(self, profiles: Tensor, *, shared: bool = False) -> Tensor:
        patches = self._warped(self._product(profiles, _by_block(self.taps).transpose(2, 3), "right"), adjoint=True)
        shape = len(profiles), 1 if shared else self._n_anchors, *self._grid.matrix
        images = profiles.new_zeros(shape) if shared else profiles.new_empty(shape)
        self._shear(images, patches, adjoint=True, add=shared)
        return images

    def _shear(self, images: Tensor, patches: Tensor, *, adjoint: bool, add: bool = False) -> None:
        (n_rows, n_columns), every = self._grid.matrix, in_lanes(images).expand(-1, self._n_anchors, -1, -1, -1)
        # One row to spare, or the blocks of a band would all fall into the same few places of the cache.
        moved = patches.new_empty(n_columns // LANES, n_rows + 1, LANES).transpose(0, 1)[:n_rows]
        shear(every, patches, moved, strip(n_rows), strip(n_columns), *self._shears, adjoint, add)

    def _warped(self, patches: Tensor, *, adjoint: bool) -> Tensor:
        if self._moving:
            strips = strip(patches.shape[3]), strip(self._grid.matrix[1])
            warp_lines(patches.movedim(1, 3), *strips, *self._moving, adjoint)
        return patches

    def _product(self, left: Tensor, right: Tensor, conjugates: str = "", onto: Tensor | None = None) -> Tensor:
        result = self._room(left.shape[2], right.shape[3]) if onto is None else onto
        product(
            left, right, result, right.new_empty(right.shape[3], right.shape[2], LANES), conjugates, onto is not None
        )
        return result

    def _room(self, *sizes: int) -> Tensor:
        return self.taps.new_empty(len(self.taps), self._grid.matrix[1] // LANES, *sizes, LANES)


def _by_block(taps: Tensor) -> Tensor:
    return in_lanes(taps).movedim(3, 1)
