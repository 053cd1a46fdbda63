"""The forward model of `encoding`, for smooth coil maps, arranged for speed and with its adjoint written out.

No coil images are ever formed. The last shear leaves each moved image in hybrid space (read position, ky), where
a smooth map is a short convolution along ky: one small matrix product for each read position.

Data here are (line, coil, read), with the centre of the read axis at index 0.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.maths.series import read_basis
from holdstill.model.maths.warp import shear_phases


class ShotOperator:
    """A(m) at fixed poses and maps, for one slice or for a batch of slices with equally many lines each.

    Parameters
    ----------
    offsets
        Integer (line,): each line's distance in rows from the centre of k-space.
    groups
        Integer (line,): each line's index into `poses`.
    poses
        (group, 3) as (read_mm, phase_mm, rotation_deg).
    maps
        Coefficients (read term, phase term, coil), as in `holdstill.model.maths.series`; for a batch
        (read term, slice, phase term, coil).
    slight
        Whether the poses turn so little that `warp.is_slight`.
    """

    def __init__(
        self, grid: Grid, offsets: Tensor, groups: Tensor, poses: Tensor, maps: Tensor, *, slight: bool = False
    ) -> None:
        n_rows, n_columns = self.matrix = grid.matrix
        *first, second, third = shear_phases(poses, grid.matrix, grid.pixel_mm, slight=slight)
        # The transforms below are unscaled, which is faster; all their factors stand here once. Each shear lies in
        # memory as the transform before it leaves its result.
        self._first = first[0].mT.contiguous().mT / n_rows if first else None
        self._second, self._third = second / (n_columns * math.sqrt(n_rows * n_columns)), _read_first(third)

        self._map_shape, n_taps = maps.shape, maps.shape[-2]
        taps = torch.arange(n_taps, device=poses.device) - n_taps // 2
        self._sources = (groups[:, None] * n_rows + (offsets[:, None] - taps) % n_rows).flatten().expand(n_columns, -1)
        self._basis = read_basis(n_columns, maps.shape[0], poses.device)
        self.taps = self.to_taps(maps)

    def __call__(self, image: Tensor) -> Tensor:
        """(phase, read) to (line, coil, read)."""
        return self.read_out(torch.bmm(self.patches(image), self.taps))

    def adjoint(self, data: Tensor) -> Tensor:
        """(line, coil, read) to (phase, read)."""
        return self.image_of(self.profiles(data))

    def patches(self, image: Tensor) -> Tensor:
        """The moved image's rows of k-space around each line, as (read position * slice, line, tap)."""
        if image.shape != self.matrix:
            raise ValueError(f"the image is {tuple(image.shape)}, but the operator takes {self.matrix}")
        return self.patches_of_each(torch.fft.ifftshift(image)[None])

    def patches_of_each(self, images: Tensor) -> Tensor:
        """`patches`, for an image for each pose: (group, phase, read), with the centre at index 0."""
        moved = torch.fft.ifft(torch.fft.fft(self._first_shear(images)) * self._second, norm="forward")
        moved = torch.fft.fft(_read_first(moved)).mul_(self._third)
        return moved.flatten(1).gather(1, self._sources).view(len(self.taps), -1, self.taps.shape[1])

    def _first_shear(self, images: Tensor) -> Tensor:
        if self._first is None:
            return images
        return torch.fft.ifft(self._first * torch.fft.fft(images, dim=1), dim=1, norm="forward")

    def image_of(self, profiles: Tensor) -> Tensor:
        """The adjoint of `patches` and the taps: (read position, line, coil) to (phase, read)."""
        return torch.fft.fftshift(self._moved_back(profiles, summed=True)[0])

    def each_image_of(self, profiles: Tensor) -> Tensor:
        """The adjoint of `patches_of_each` and the taps."""
        return self._moved_back(profiles, summed=False)

    def _moved_back(self, profiles: Tensor, *, summed: bool) -> Tensor:
        """It works on the conjugate, so that the shears need no conjugated copies."""
        patches = torch.bmm(profiles.conj_physical(), self.taps.mT).view(self._sources.shape)
        moved = torch.zeros_like(self._third)
        moved.flatten(1).scatter_add_(1, self._sources, patches)
        moved = torch.fft.fft(moved.mul_(self._third)).permute(1, 2, 0)
        moved, axis = torch.fft.ifft(moved, norm="forward").mul_(self._second), 2
        if self._first is not None:
            moved, axis = torch.fft.ifft(torch.fft.fft(moved), dim=1, norm="forward").mul_(self._first), 1
        return torch.fft.fft(moved.sum(0, keepdim=True) if summed else moved, dim=axis).conj_physical_()

    def read_out(self, profiles: Tensor) -> Tensor:
        """(read position * slice, line, coil) to data."""
        return torch.fft.fft(profiles.view(self.matrix[1], -1, profiles.shape[2]).permute(1, 2, 0))

    def profiles(self, data: Tensor) -> Tensor:
        """The adjoint of `read_out`."""
        return _read_first(torch.fft.ifft(data, norm="forward")).view(len(self.taps), -1, data.shape[1])

    def to_taps(self, maps: Tensor) -> Tensor:
        """Coefficients to (read position * slice, tap, coil)."""
        return (self._basis @ maps.flatten(1)).view(-1, *maps.shape[-2:])

    def from_taps(self, taps: Tensor) -> Tensor:
        """The adjoint of `to_taps`."""
        return (self._basis.mH @ taps.reshape(self.matrix[1], -1)).view(self._map_shape)


def _read_first(array: Tensor) -> Tensor:
    """A copy with the last of three axes in front. As one matrix, it is transposed twice as fast."""
    return array.flatten(0, 1).T.contiguous().unflatten(1, array.shape[:2])
