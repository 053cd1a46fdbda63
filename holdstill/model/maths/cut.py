"""Tilted cuts through a volume, by quadratic B-splines along the stack.

Volumes are (plane, phase, read) and cuts (slice, shot, phase, read), with the centre of the field of view at index 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.maths.foreshortening import Foreshortening, Strains


@dataclass(frozen=True)
class Planes:
    """A volume's planes along the stack: plane n lies at `lowest_mm + n * spacing_mm`."""

    lowest_mm: float
    spacing_mm: float
    count: int

    def heights_mm(self, device: torch.device) -> Tensor:
        return self.lowest_mm + self.spacing_mm * torch.arange(self.count, device=device)

    def places(self, heights_mm: Tensor) -> Tensor:
        """Heights in planes. Beyond its ends the volume goes on unchanged."""
        return ((heights_mm - self.lowest_mm) / self.spacing_mm).clamp(1, self.count - 2)


def touched(grid: Grid, planes: Planes, cuts: Tensor) -> tuple[Tensor, Tensor]:
    """Integer (slice,): the first plane that a slice's `cuts` (slice, shot, 3) touch, and how many they do."""
    reach_mm = (cuts[..., 1].abs() * grid.fov_mm[1] + cuts[..., 2].abs() * grid.fov_mm[0]) / 2
    first = planes.places((cuts[..., 0] - reach_mm).amin(1)).round().long() - 1
    return first, planes.places((cuts[..., 0] + reach_mm).amax(1)).round().long() + 2 - first


class Cuts:
    """The linear map from a volume to its cuts. `cuts` is (slice, shot, 3), as `rigid.decompose` gives them.

    Each slice weighs all the planes in a window of its own, which is several times faster than picking three a pixel.

    Parameters
    ----------
    strains
        The parts of a tilt's foreshortening to model; by default none.
    n_touched
        The most planes that a slice touches. If it is not given, the host has to wait for the device to tell.

    Attributes
    ----------
    windows
        Integer (plane, slice): the planes of each slice.
    """

    def __init__(
        self, grid: Grid, planes: Planes, cuts: Tensor, strains: Strains | None = None, n_touched: int | None = None
    ) -> None:
        self._grid, self._planes, self._cuts = grid, planes, cuts
        self._to_size = Foreshortening(grid, cuts[..., 1:], strains or Strains())
        first, counts = touched(grid, planes, cuts)
        n_touched = n_touched or int(counts.max())
        self.windows = first.clamp(max=planes.count - n_touched) + torch.arange(n_touched, device=cuts.device)[:, None]
        distances = self._offsets().abs_()
        self._weights = (1.5 - distances).relu_().square_().sub_(distances.sub_(0.5).clamp_(max=0).square_(), alpha=3)
        self._weights /= 2

    def __call__(self, volume: Tensor) -> Tensor:
        """From the whole volume."""
        return self._to_size(self._blend(volume, self._weights))

    def adjoint(self, images: Tensor) -> Tensor:
        """To (plane, slice, phase, read), which add up to a volume at the planes in `windows`."""
        parts = self._to_size.adjoint(images)[:, None]
        total = self._weights[:, :, 0] * parts[:, :, :, 0]
        for shot in range(1, images.shape[1]):
            total.addcmul_(self._weights[:, :, shot], parts[:, :, :, shot])
        return torch.complex(*total)

    def derivatives(self, volume: Tensor) -> list[Tensor]:
        """How the cuts change as the head shifts along its three axes, per mm, and rotates about them, per degree."""
        images, offsets = torch.complex(*self._blend(volume, self._weights)), self._offsets()
        slopes = (3 * (0.5 - offsets.abs()).relu() - (1.5 - offsets.abs()).relu()) * offsets.sign()
        by_z = torch.complex(*self._blend(volume, slopes)) / self._planes.spacing_mm
        by_x, by_y = (
            _gradient(images, axis, self._grid.pixel_mm[axis]) - by_z * self._cuts[..., -axis, None, None]
            for axis in (-1, -2)
        )
        x, y, z = (
            math.radians(1) * mm for mm in (*_places_mm(self._grid, images.device), heights_mm(self._grid, self._cuts))
        )
        changes = -by_x, -by_y, -by_z, by_y * z - by_z * y, by_z * x - by_x * z, by_x * y - by_y * x
        return [self._to_size(torch.view_as_real(each).movedim(-1, 0)) for each in changes]

    def _offsets(self) -> Tensor:
        """Real (plane, slice, shot, phase, read): how far each pixel lies above each plane, in planes."""
        return self._planes.places(heights_mm(self._grid, self._cuts)) - self.windows[..., None, None, None].float()

    def _blend(self, volume: Tensor, weights: Tensor) -> Tensor:
        """Real (2, slice, shot, phase, read)."""
        near = volume.index_select(0, self.windows.flatten()).unflatten(0, (len(self.windows), -1, 1))
        parts = _split(near)
        images = weights[0] * parts[:, 0]
        for plane in range(1, len(weights)):
            images.addcmul_(weights[plane], parts[:, plane])
        return images


def heights_mm(grid: Grid, cuts: Tensor) -> Tensor:
    """Real (..., phase, read): where each pixel of the cuts (..., 3) lies along the stack."""
    read_mm, phase_mm = _places_mm(grid, cuts.device)
    middle_mm, along_read, along_phase = cuts[..., None, None].unbind(-3)
    return middle_mm + along_read * read_mm + along_phase * phase_mm


def as_image(cut: Tensor) -> Tensor:
    """(..., phase, read) with the centre at index 0, to the usual centred image."""
    return torch.fft.fftshift(cut, (-2, -1))


def as_cut(image: Tensor) -> Tensor:
    """The inverse of `as_image`."""
    return torch.fft.ifftshift(image, (-2, -1))


def _split(values: Tensor) -> Tensor:
    """Real (2, ...). A real weight multiplies a complex number slowly."""
    return torch.stack([values.real, values.imag])


def _places_mm(grid: Grid, device: torch.device) -> tuple[Tensor, Tensor]:
    phase_mm, read_mm = (
        torch.fft.fftfreq(n, device=device) * fov for n, fov in zip(grid.matrix, grid.fov_mm, strict=True)
    )
    return read_mm, phase_mm[:, None]


def _gradient(images: Tensor, axis: int, pixel_mm: float) -> Tensor:
    ramp = 2j * math.pi * torch.fft.fftfreq(images.shape[axis], pixel_mm, device=images.device)
    return torch.fft.ifft(torch.fft.fft(images, dim=axis) * ramp.view(-1, *[1] * (-1 - axis)), dim=axis)
