"""The fused operator: warp, coil sensitivities, Fourier transform and sampling, with its adjoint written out.

No coil images are ever formed. The last shear leaves each moved image in hybrid space (read position, ky), where
a smooth sensitivity is a short convolution along ky: one small matrix product for each read position.

The images are moved to a few anchor poses, and each line is taken from its own anchor's. Images are
(slice, anchor, phase, read) and data (slice, line, coil, read), both with the centre at index 0.

This is the form that a GPU runs. `compiled_operator.py` has the same steps for a CPU.
"""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.maths.fourier import fft, ifft, places_mm
from holdstill.model.maths.line_warp import LineWarp, phase_places_mm
from holdstill.model.maths.series import read_basis
from holdstill.model.maths.warp import Shifts, shear_phases, shear_shifts_mm


class Operator:
    """At fixed poses and sensitivities. Where all of a slice's anchors share one image, that axis may have length 1.

    Parameters
    ----------
    offsets, anchors
        Integer (slice, line): each line's distance in rows from the centre of k-space, and its anchor.
    poses
        (slice, anchor, 3) as (read_mm, phase_mm, rotation_deg).
    sensitivities
        Fourier coefficients (slice, read term, phase term, coil), as in `maths.series`.
    moves
        (slice, line, 3): each line's own small move from its anchor, as `LineWarp` takes it.
    slight
        Whether the rotations are so small that `warp.is_slight`.
    """

    def __init__(
        self,
        grid: Grid,
        offsets: Tensor,
        anchors: Tensor,
        poses: Tensor,
        sensitivities: Tensor,
        moves: Tensor | None = None,
        *,
        slight: bool = False,
    ) -> None:
        self._grid, self._basis = grid, read_basis(grid.matrix[1], sensitivities.shape[1], poses.device)
        self._offsets, self.taps, n_taps = offsets, self.to_taps(sensitivities), sensitivities.shape[2]
        rows = (offsets[..., None] - torch.arange(n_taps, device=poses.device) + n_taps // 2) % grid.matrix[0]
        self._prepare(shear_shifts_mm(poses, grid, slight=slight), rows, anchors, moves)

    def _prepare(self, shifts_mm: Shifts, rows: Tensor, anchors: Tensor, moves: Tensor | None) -> None:
        """`rows` are (slice, line, tap): the row of k-space that each tap takes."""
        grid, (first, second, third), (n_rows, n_columns) = self._grid, shifts_mm, self._grid.matrix
        self._first = None if first is None else shear_phases(first, grid, -2)
        self._second, self._third = shear_phases(second, grid, -1), _read_first(shear_phases(third, grid, -2))
        images = anchors + third.shape[1] * torch.arange(len(anchors), device=rows.device)[:, None]
        self._sources = (images[..., None] * n_rows + rows).flatten().expand(n_columns, -1)
        self._warp = (
            None if moves is None else LineWarp(grid, self._offsets.flatten(), moves.flatten(0, 1), rows.shape[2])
        )

    def __call__(self, images: Tensor) -> Tensor:
        """Images to data."""
        return self.read_out(self.mixed(self.patches(images), self.taps))

    def adjoint(self, data: Tensor, *, shared: bool = False) -> Tensor:
        """Data to an image for each anchor, or if `shared` to their sum."""
        return self.images_of(self.profiles(data), shared=shared)

    def patches(self, images: Tensor) -> Tensor:
        """The moved images' rows of k-space around each line, as (read position, slice, line, tap)."""
        self._check(images)
        if self._first is not None:
            images = ifft(self._first * fft(images, (-2,)), (-2,))
        moved = fft(_read_first(ifft(fft(images, (-1,)) * self._second, (-1,))), (-1,)).mul_(self._third)
        patches = moved.flatten(1).gather(1, self._sources).view(len(moved), -1, self.taps.shape[1])
        return (self._warp(patches) if self._warp else patches).unflatten(1, (len(self.taps), -1))

    def mixed(self, patches: Tensor, taps: Tensor, onto: Tensor | None = None) -> Tensor:
        """The coils' profiles (read position, slice, line, coil), which may be added `onto` others."""
        profiles = patches @ _read_first(taps)
        return profiles if onto is None else onto.add_(profiles)

    def read_out(self, profiles: Tensor) -> Tensor:
        """Profiles to data."""
        return fft(profiles.movedim(0, -1), (-1,)).contiguous()

    def profiles(self, data: Tensor) -> Tensor:
        """The adjoint of `read_out`."""
        return _read_first(ifft(data, (-1,)))

    def taps_of(self, patches: Tensor, profiles: Tensor) -> Tensor:
        """The adjoint of `mixed` for its taps."""
        return (patches.mH @ profiles).movedim(0, -1)

    def images_of(self, profiles: Tensor, *, shared: bool = False) -> Tensor:
        """The adjoint of `patches` and `mixed`. It works on the conjugate, so the shears need no conjugated copies."""
        patches = (profiles.conj_physical() @ _read_first(self.taps).mT).flatten(1, 2)
        patches, moved = self._warp.transposed(patches) if self._warp else patches, torch.zeros_like(self._third)
        moved.flatten(1).scatter_add_(1, self._sources, patches.flatten(1))
        moved, axis = ifft(fft(moved.mul_(self._third), (-1,)).movedim(0, -1), (-1,)).mul_(self._second), -1
        if self._first is not None:
            moved, axis = ifft(fft(moved, (-1,)), (-2,)).mul_(self._first), -2
        return fft(moved.sum(1, keepdim=True) if shared else moved, (axis,)).conj_physical_()

    def moments(self, patches: Tensor) -> tuple[Tensor, Tensor]:
        """The data of the moved images times each point's place in mm: along phase, and along read."""
        phase_mm = phase_places_mm(self.taps.shape[1], self._grid.fov_mm[0], patches.device)[:, None, None]
        both = fft(ifft(self.taps, (-3,)) * phase_mm, (-3,)), self.taps * places_mm(self._grid, patches)[1]
        by_phase, by_read = (self.read_out(self.mixed(patches, taps)) for taps in both)
        return by_phase, by_read

    def to_taps(self, sensitivities: Tensor) -> Tensor:
        """Fourier coefficients to (slice, tap, coil, read position)."""
        return sensitivities.movedim(1, -1) @ self._basis.T

    def from_taps(self, taps: Tensor) -> Tensor:
        """The adjoint of `to_taps`."""
        return (taps @ self._basis.conj()).movedim(-1, 1)

    def _check(self, images: Tensor) -> None:
        matrix = self._grid.matrix
        if images.ndim != 4 or images.shape[2:] != matrix:
            raise ValueError(f"the images are {tuple(images.shape)}, but the operator takes (slice, anchor, *{matrix})")


def _read_first(array: Tensor) -> Tensor:
    """A copy with the last axis in front. As one matrix, it is transposed twice as fast."""
    return array.flatten(0, -2).T.contiguous().unflatten(1, array.shape[:-1])
