"""The fused operator: warp, coil sensitivities, Fourier transform and sampling, with its adjoint written out.

No coil images are ever formed. The last shear leaves each moved image in hybrid space (read position, ky), where
a smooth sensitivity is a short convolution along ky: one small matrix product for each read position.

The images are moved to a few anchor poses, and each line is taken from its own anchor's. Images are
(slice, anchor, phase, read) and data (slice, line, coil, read), both with the centre at index 0.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.maths.line_warp import LineWarp, phase_places_mm
from holdstill.model.maths.series import read_basis
from holdstill.model.maths.warp import shear_phases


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
        n_rows, n_columns = self._matrix = grid.matrix
        (n_slices, n_anchors, _), n_taps, device = poses.shape, sensitivities.shape[2], poses.device
        *first, second, third = shear_phases(poses, grid.matrix, grid.pixel_mm, slight=slight)
        # The transforms below are unscaled, which is faster; all their factors stand here once. Each shear lies in
        # memory as the transform before it leaves its result.
        self._first = first[0].mT.contiguous().mT / n_rows if first else None
        self._second, self._third = second / (n_columns * math.sqrt(n_rows * n_columns)), _read_first(third)

        images = anchors + n_anchors * torch.arange(n_slices, device=device)[:, None]
        rows = (offsets[..., None] - torch.arange(n_taps, device=device) + n_taps // 2) % n_rows
        self._sources = (images[..., None] * n_rows + rows).flatten().expand(n_columns, -1)
        self._n_slices, self._basis = n_slices, read_basis(n_columns, sensitivities.shape[1], device)
        self.taps, self._grid = self.to_taps(sensitivities), grid
        self._warp = None if moves is None else LineWarp(grid, offsets.flatten(), moves.flatten(0, 1), n_taps)

    def __call__(self, images: Tensor) -> Tensor:
        """Images to data."""
        return self.read_out(torch.bmm(self.patches(images), self.taps))

    def adjoint(self, data: Tensor, *, shared: bool = False) -> Tensor:
        """Data to an image for each anchor, or if `shared` to their sum."""
        return self.images_of(self.profiles(data), shared=shared)

    def patches(self, images: Tensor) -> Tensor:
        """The moved images' rows of k-space around each line, as (read position * slice, line, tap)."""
        if images.ndim != 4 or images.shape[2:] != self._matrix:
            raise ValueError(
                f"the images are {tuple(images.shape)}, but the operator takes (slice, anchor, *{self._matrix})"
            )
        if self._first is not None:
            images = torch.fft.ifft(self._first * torch.fft.fft(images, dim=2), dim=2, norm="forward")
        moved = torch.fft.ifft(torch.fft.fft(images) * self._second, norm="forward")
        moved = torch.fft.fft(_read_first(moved)).mul_(self._third)
        patches = moved.flatten(1).gather(1, self._sources).view(len(moved), -1, self.taps.shape[1])
        return (self._warp(patches) if self._warp else patches).view(len(self.taps), -1, self.taps.shape[1])

    def images_of(self, profiles: Tensor, *, shared: bool = False) -> Tensor:
        """The adjoint of `patches` and the taps. It works on the conjugate, so the shears need no conjugated copies."""
        patches = torch.bmm(profiles.conj_physical(), self.taps.mT).view(self._matrix[1], -1, self.taps.shape[1])
        patches, moved = self._warp.transposed(patches) if self._warp else patches, torch.zeros_like(self._third)
        moved.flatten(1).scatter_add_(1, self._sources, patches.flatten(1))
        moved = torch.fft.fft(moved.mul_(self._third)).permute(1, 2, 3, 0)
        moved, axis = torch.fft.ifft(moved, norm="forward").mul_(self._second), 3
        if self._first is not None:
            moved, axis = torch.fft.ifft(torch.fft.fft(moved), dim=2, norm="forward").mul_(self._first), 2
        return torch.fft.fft(moved.sum(1, keepdim=True) if shared else moved, dim=axis).conj_physical_()

    def moments(self, patches: Tensor) -> tuple[Tensor, Tensor]:
        """The data of the moved images times each point's place in mm: along phase, and along read."""
        (phase_mm, read_mm), device = self._grid.fov_mm, patches.device
        places_mm = phase_places_mm(self.taps.shape[1], phase_mm, device)[:, None]
        by_phase = torch.fft.fft(torch.fft.ifft(self.taps, dim=1) * places_mm, dim=1)
        places_mm = read_mm * torch.fft.fftfreq(self._matrix[1], device=device).repeat_interleave(self._n_slices)
        return self.read_out(patches.bmm(by_phase)), self.read_out(patches.bmm(self.taps * places_mm[:, None, None]))

    def read_out(self, profiles: Tensor) -> Tensor:
        """(read position * slice, line, coil) to data."""
        data = torch.fft.fft(profiles.view(self._matrix[1], -1, profiles.shape[2]).permute(1, 2, 0))
        return data.contiguous().unflatten(0, (self._n_slices, -1))

    def profiles(self, data: Tensor) -> Tensor:
        """The adjoint of `read_out`."""
        return _read_first(torch.fft.ifft(data, norm="forward")).flatten(0, 1)

    def to_taps(self, sensitivities: Tensor) -> Tensor:
        """Fourier coefficients to (read position * slice, tap, coil)."""
        return (self._basis @ sensitivities.transpose(0, 1).flatten(1)).view(-1, *sensitivities.shape[2:])

    def from_taps(self, taps: Tensor) -> Tensor:
        """The adjoint of `to_taps`."""
        coefficients = self._basis.mH @ taps.reshape(self._matrix[1], -1)
        return coefficients.view(len(coefficients), self._n_slices, *taps.shape[1:]).transpose(0, 1)


def _read_first(array: Tensor) -> Tensor:
    """A copy with the last axis in front. As one matrix, it is transposed twice as fast."""
    return array.flatten(0, -2).T.contiguous().unflatten(1, array.shape[:-1])
