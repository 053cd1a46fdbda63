"""A tilted cut is longer than its shadow on the volume's planes: by half a millimetre at the scalp, for 6 degrees.

Images are (slice, shot, phase, read), with the centre of the field of view at index 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.maths.fourier import phasor

_NEGLIGIBLE = 6e-4  # a strain that moves the scalp by a twentieth of a millimetre


class Strains(NamedTuple):
    """Which parts of the stretch are modelled. Each costs about half as much as the rest of the operator."""

    along_read: bool = False
    along_phase: bool = False
    skew: bool = False


def strains_that_matter(slopes: Tensor) -> Tensor:
    """Boolean (3,), as in `Strains`, for all of a stack's `slopes` (..., 2) along read and phase."""
    return _strains(slopes).flatten(0, -2).square().mean(0) > _NEGLIGIBLE**2


class Foreshortening:
    """The linear map from each cut, sampled over the volume's pixels, to the same cut at its true size."""

    def __init__(self, grid: Grid, slopes: Tensor, wanted: Strains) -> None:
        *scales, skew = _strains(slopes)[..., None, None].unbind(-3)
        self._along_read, self._along_phase = (
            _resampling(n, 1 - strain) if used else None
            for n, strain, used in zip(grid.matrix[::-1], scales, wanted, strict=False)
        )
        self._shears: dict[int, Tensor] = {}
        if wanted.skew:
            along_phase, along_read = (torch.fft.fftfreq(n, device=slopes.device) for n in grid.matrix)
            turns = -2 * math.pi * skew * along_phase[:, None] * along_read
            self._shears = {axis: phasor(turns * grid.fov_mm[1 + axis] / grid.pixel_mm[axis]) for axis in (-1, -2)}

    def __call__(self, parts: Tensor) -> Tensor:
        """From the real and imaginary `parts`, along a first axis, to complex images."""
        images = torch.complex(*(self._scaled(part, adjoint=False) for part in parts))
        for axis, ramp in self._shears.items():
            images = torch.fft.ifft(torch.fft.fft(images, dim=axis) * ramp, dim=axis)
        return images

    def adjoint(self, images: Tensor) -> Tensor:
        """From complex images to their parts."""
        for axis, ramp in reversed(self._shears.items()):
            images = torch.fft.ifft(torch.fft.fft(images, dim=axis) * ramp.conj(), dim=axis)
        return torch.stack([self._scaled(part, adjoint=True) for part in (images.real, images.imag)])

    def _scaled(self, images: Tensor, *, adjoint: bool) -> Tensor:
        if self._along_read is not None:
            images = images.contiguous() @ (self._along_read if adjoint else self._along_read.mT)
        if self._along_phase is not None:
            images = (self._along_phase.mT if adjoint else self._along_phase) @ images.contiguous()
        return images


def _strains(slopes: Tensor) -> Tensor:
    """(..., 3): the entries of E, where the true image at u is the cut at u - E u."""
    along_read, along_phase = slopes.unbind(-1)
    length = (1 + slopes.square().sum(-1, keepdim=True)).sqrt()
    return torch.stack([along_read**2, along_phase**2, along_read * along_phase], dim=-1) / (length * (1 + length))


def _resampling(n: int, scales: Tensor) -> Tensor:
    """Real (..., n, n): Fourier interpolation at each pixel's place times `scales` (..., 1, 1)."""
    places = (torch.fft.fftfreq(n, device=scales.device) * n).round()
    gaps = (scales * places[:, None] - places + n / 2) % n - n / 2
    kernel = torch.sinc(gaps) / torch.sinc(gaps / n)
    return kernel if n % 2 else kernel * torch.cos(math.pi / n * gaps)
