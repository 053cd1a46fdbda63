"""Tilted cuts through a volume, by quadratic B-splines along the stack.

Volumes are (plane, phase, read) and cuts (slice, shot, phase, read), with the centre of the field of view at index 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.kernels.compiler import in_lanes
from holdstill.model.kernels.cut import blend
from holdstill.model.kernels.language import LANES
from holdstill.model.kernels.transform import can_transform
from holdstill.model.maths.foreshortening import Foreshortening, Strains
from holdstill.model.maths.fourier import fft, ifft, places_mm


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
        self._compiled, self._arguments = can_transform(cuts.device, *grid.matrix), dict[bool, tuple[Tensor, ...]]()
        first, counts = touched(grid, planes, cuts)
        n_touched = n_touched or int(counts.max())
        self.windows = first.clamp(max=planes.count - n_touched) + torch.arange(n_touched, device=cuts.device)[:, None]

    def __call__(self, volume: Tensor) -> Tensor:
        """From the whole volume."""
        return self._to_size(self._blend(volume))

    def adjoint(self, images: Tensor) -> Tensor:
        """To (plane, slice, phase, read), which add up to a volume at the planes in `windows`."""
        images = self._to_size.adjoint(images.clone() if self._to_size.is_needed else images)
        if self._compiled:
            planes = images.new_zeros(*self.windows.shape, *self._grid.matrix)
            self._by_kernel(planes.transpose(0, 1), images, "adjoint")
            return planes
        return torch.view_as_complex((self._weights[..., None] * torch.view_as_real(images)).sum(2))

    def derivatives(self, volume: Tensor) -> list[Tensor]:
        """How the cuts change as the head shifts along its three axes, per mm, and rotates about them, per degree."""
        images, by_z = self._blend(volume), self._blend(volume, slopes=True).div_(-self._planes.spacing_mm)
        by_x, by_y = (
            _shifting(images, axis, self._grid.pixel_mm[axis]).addcmul_(
                by_z, self._cuts[..., -axis, None, None] + 0j, value=-1
            )
            for axis in (-1, -2)
        )
        y, x = places_mm(self._grid, images)
        x, y, z = (math.radians(1) * mm + 0j for mm in (x, y[:, None], heights_mm(self._grid, self._cuts)))
        pairs = (by_z, y, by_y, z), (by_x, z, by_z, x), (by_y, x, by_x, y)
        rotations = [(one * arm).addcmul_(other, other_arm, value=-1) for one, arm, other, other_arm in pairs]
        return [self._to_size(each) for each in (by_x, by_y, by_z, *rotations)]

    def _blend(self, volume: Tensor, *, slopes: bool = False) -> Tensor:
        """The spline through the planes, or its slope along the stack."""
        if self._compiled:
            images = volume.new_empty(*self._cuts.shape[:2], *self._grid.matrix)
            job = "slopes" if slopes else "values"
            self._by_kernel(volume.expand(len(images), self._planes.count, -1, -1), images, job)
            return images
        # Weighing all the planes in a slice's window is several times faster than picking three for each pixel.
        offsets = self._offsets() if slopes else None
        weights = self._weights if offsets is None else offsets.clamp(-1.5, 1.5) - 3 * offsets.clamp(-0.5, 0.5)
        near = torch.view_as_real(volume.index_select(0, self.windows.flatten())).unflatten(0, (len(weights), -1, 1))
        return torch.view_as_complex((weights[..., None] * near).sum(0))

    def _by_kernel(self, planes: Tensor, images: Tensor, job: str) -> None:
        """For the adjoint, `planes` are each slice's window; else they are the whole volume."""
        if (whole := job != "adjoint") not in self._arguments:
            first = self.windows[0] * (not whole)
            cuts, (phase_mm, read_mm) = self._cuts / self._planes.spacing_mm, places_mm(self._grid, images)
            cuts[..., 0] -= self._planes.lowest_mm / self._planes.spacing_mm + first[:, None]
            ends = torch.ones_like(self.windows[0])
            limits = torch.stack([ends, ends * (self._planes.count - 2), self.windows[0], self.windows[-1]]) - first
            spans_mm = torch.stack(read_mm.view(-1, LANES).aminmax(dim=1), 1)
            self._arguments[whole] = cuts, limits.T.float(), phase_mm, in_lanes(read_mm * (1 + 1j)), spans_mm
        blend(in_lanes(planes), in_lanes(images), *self._arguments[whole], job)

    @cached_property
    def _weights(self) -> Tensor:
        distances = self._offsets().abs_()
        return (1.5 - distances).relu_().square_().sub_(distances.sub_(0.5).clamp_(max=0).square_(), alpha=3).div_(2)

    def _offsets(self) -> Tensor:
        """Real (plane, slice, shot, phase, read): how far each pixel lies above each plane, in planes."""
        return self._planes.places(heights_mm(self._grid, self._cuts)) - self.windows[..., None, None, None].float()


def heights_mm(grid: Grid, cuts: Tensor) -> Tensor:
    """Real (..., phase, read): where each pixel of the cuts (..., 3) lies along the stack."""
    phase_mm, read_mm = places_mm(grid, cuts)
    middle_mm, along_read, along_phase = cuts[..., None, None].unbind(-3)
    return middle_mm + along_read * read_mm + along_phase * phase_mm[:, None]


def as_image(cut: Tensor) -> Tensor:
    """(..., phase, read) with the centre at index 0, to the usual centred image."""
    return torch.fft.fftshift(cut, (-2, -1))


def as_cut(image: Tensor) -> Tensor:
    """The inverse of `as_image`."""
    return torch.fft.ifftshift(image, (-2, -1))


def _shifting(images: Tensor, axis: int, pixel_mm: float) -> Tensor:
    """How they change for each mm that they move along an axis."""
    ramp = -2j * math.pi * torch.fft.fftfreq(images.shape[axis], pixel_mm, device=images.device)
    return ifft(fft(images, (axis,)).mul_(ramp.view(-1, *[1] * (-1 - axis))), (axis,))
