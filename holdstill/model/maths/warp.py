"""Rigid motion as three Fourier shears: unitary, and free of interpolation blur."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.maths.fourier import centred, frequencies_per_mm, phasor, to_image, to_kspace

_SLIGHT_DEG = 1.3  # see `is_slight`


def is_slight(rotations_deg: Tensor) -> Tensor:
    """Whether two shears will do for these rotations: they then stretch a head by about a hundredth of a millimetre."""
    return rotations_deg.pow(4).mean() < _SLIGHT_DEG**4


def shear_phases(
    poses: Tensor, matrix: tuple[int, int], pixel_mm: tuple[float, float], *, slight: bool = False
) -> list[Tensor]:
    """The phase ramps, each (..., phase, read) with the origin at index 0, of shears along phase, read and phase.

    `poses` is (..., 3) as (read_mm, phase_mm, rotation_deg). The shears work in millimetres, so pixels may be oblong.
    With `slight`, the last shear also does the first one's work, which leaves an error of half the angle squared.
    """
    cycles_y, cycles_x = (torch.fft.fftfreq(n, dtype=poses.dtype, device=poses.device) for n in matrix)
    y_mm, x_mm = cycles_y[:, None] * matrix[0] * pixel_mm[0], cycles_x * matrix[1] * pixel_mm[1]
    ramp_y, ramp_x = -2 * math.pi * cycles_y[:, None] / pixel_mm[0], -2 * math.pi * cycles_x / pixel_mm[1]
    read_mm, phase_mm, rotation_deg = poses[..., None, None].unbind(-3)
    angle_rad = torch.deg2rad(rotation_deg)
    slope = torch.sin(angle_rad) if slight else torch.tan(angle_rad / 2)
    return [
        *([] if slight else [phasor(ramp_y * (slope * x_mm))]),
        phasor(ramp_x * (read_mm - torch.sin(angle_rad) * y_mm)),
        phasor(ramp_y * (slope * (x_mm - read_mm) + phase_mm)),
    ]


def warp(image: Tensor, poses: Tensor, pixel_mm: tuple[float, float]) -> Tensor:
    """Move centred images (..., phase, read) to `poses` (..., 3). The leading axes are spread against each other."""
    moved = torch.fft.ifftshift(image, (-2, -1))
    phases = shear_phases(poses, (image.shape[-2], image.shape[-1]), pixel_mm)
    for dim, phase in zip((-2, -1, -2), phases, strict=True):
        moved = torch.fft.ifft(torch.fft.fft(moved, dim=dim) * phase, dim=dim)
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
