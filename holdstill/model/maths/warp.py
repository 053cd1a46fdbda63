"""Rigid motion as three Fourier shears: unitary, and free of interpolation blur."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.kernels.compiler import in_lanes
from holdstill.model.kernels.language import LANES
from holdstill.model.maths.fourier import centred, fft, frequencies_per_mm, ifft, phasor, places_mm, to_image, to_kspace

Shifts = tuple[Tensor | None, Tensor, Tensor]
_SLIGHT_DEG = 1.3  # see `is_slight`


def is_slight(rotations_deg: Tensor) -> Tensor:
    """Whether two shears will do for these rotations: they then stretch a head by about a hundredth of a millimetre."""
    return rotations_deg.pow(4).mean() < _SLIGHT_DEG**4


def shear_shifts_mm(poses: Tensor, grid: Grid, *, slight: bool = False) -> Shifts:
    """How far each column (..., read), row (..., phase) and column move, in shears along phase, read and phase.

    `poses` is (..., 3) as (read_mm, phase_mm, rotation_deg), and the origin is at index 0. Pixels may be oblong.
    With `slight`, the last shear also does the first one's work, which leaves an error of half the angle squared.
    """
    y_mm, x_mm = places_mm(grid, poses)
    read_mm, phase_mm, rotation_deg = poses[..., None].unbind(-2)
    angle_rad = torch.deg2rad(rotation_deg)
    slope = torch.sin(angle_rad) if slight else torch.tan(angle_rad / 2)
    return None if slight else slope * x_mm, read_mm - torch.sin(angle_rad) * y_mm, slope * (x_mm - read_mm) + phase_mm


def shear_phases(shifts_mm: Tensor, grid: Grid, axis: int) -> Tensor:
    """The phase ramps (..., phase, read) of a shear along axis -2 or -1, with the origin at index 0."""
    per_mm = torch.fft.fftfreq(grid.matrix[axis], grid.pixel_mm[axis], dtype=shifts_mm.dtype, device=shifts_mm.device)
    return phasor(-2 * math.pi * per_mm.unsqueeze(-3 - axis) * shifts_mm.unsqueeze(axis))


def shear_steps(shifts_mm: Tensor, grid: Grid, axis: int) -> Tensor:
    """The same as a kernel takes it: the factor from one frequency to the next, (..., strip, lane)."""
    return in_lanes(
        phasor(
            torch.nn.functional.pad(shifts_mm, (0, -shifts_mm.shape[-1] % LANES)) * (-2 * math.pi / grid.fov_mm[axis])
        )
    )


def warp(image: Tensor, poses: Tensor, pixel_mm: tuple[float, float]) -> Tensor:
    """Move centred images (..., phase, read) to `poses` (..., 3). The leading axes are spread against each other."""
    moved, matrix = torch.fft.ifftshift(image, (-2, -1)), (image.shape[-2], image.shape[-1])
    grid = Grid(matrix, (matrix[0] * pixel_mm[0], matrix[1] * pixel_mm[1]))
    for axis, shifts_mm in zip((-2, -1, -2), shear_shifts_mm(poses, grid), strict=True):
        assert shifts_mm is not None
        moved = ifft(fft(moved, (axis,)) * shear_phases(shifts_mm, grid, axis), (axis,))
    return torch.fft.fftshift(moved, (-2, -1))


def compose(outer: Tensor, inner: Tensor) -> Tensor:
    """The poses (..., 3) that apply `inner` and then `outer`."""
    shift = torch.complex(inner[..., 0], inner[..., 1]) * phasor(torch.deg2rad(outer[..., 2]))
    return outer + torch.stack([shift.real, shift.imag, inner[..., 2].expand_as(shift.real)], dim=-1)


def invert(poses: Tensor) -> Tensor:
    """The poses (..., 3) that undo these."""
    shift = torch.complex(poses[..., 0], poses[..., 1]) * phasor(-torch.deg2rad(poses[..., 2]))
    return -torch.stack([shift.real, shift.imag, poses[..., 2]], dim=-1)


def pose_derivatives(image: Tensor, grid: Grid) -> Tensor:
    """How `image` changes per mm along read, per mm along phase and per degree, as (3, ..., phase, read)."""
    along_phase, along_read = frequencies_per_mm(grid, image.device)
    kspace = to_kspace(image) * (-2j * math.pi)
    by_read, by_phase = to_image(torch.stack([kspace * along_read, kspace * along_phase]))
    y_mm, x_mm = (centred(n, image.device) * pixel for n, pixel in zip(grid.matrix, grid.pixel_mm, strict=True))
    return torch.stack([by_read, by_phase, (x_mm * by_phase - y_mm[:, None] * by_read) * math.radians(1)])
