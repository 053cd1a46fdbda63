"""Centred, orthonormal Fourier transforms, and changes of grid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.kernels.compiler import in_lanes
from holdstill.model.kernels.transform import along, can_transform


def fft(values: Tensor, dims: Sequence[int] = (-2, -1)) -> Tensor:
    """Orthonormal, with the centre at index 0 on both sides. `dims` are counted from the end."""
    return _transform(values, dims, inverse=False, centred=False)


def ifft(values: Tensor, dims: Sequence[int] = (-2, -1)) -> Tensor:
    """The inverse of `fft`."""
    return _transform(values, dims, inverse=True, centred=False)


def to_kspace(image: Tensor, dims: Sequence[int] = (-2, -1)) -> Tensor:
    """`fft` with the centre at n // 2 on both sides."""
    return _transform(image, dims, inverse=False, centred=True)


def to_image(kspace: Tensor, dims: Sequence[int] = (-2, -1)) -> Tensor:
    """The inverse of `to_kspace`."""
    return _transform(kspace, dims, inverse=True, centred=True)


def _transform(values: Tensor, dims: Sequence[int], *, inverse: bool, centred: bool) -> Tensor:
    shape, single = values.shape, values.dtype in (torch.float32, torch.complex64)
    if (
        single
        and not values.requires_grad
        and values.numel()
        and can_transform(values.device, *(shape[dim] for dim in (*dims, -1)))
    ):
        source = values.to(torch.complex64)
        result = torch.empty_like(source, memory_format=torch.contiguous_format)
        for dim in dims:
            across = dim == -1
            images = (1, -1, shape[-1]) if across else (math.prod(shape[:dim]), shape[dim], -1)
            along(
                in_lanes(source.reshape(images)),
                in_lanes(result.view(images)),
                across=across,
                inverse=inverse,
                centred=centred,
            )
            source = result
        return result
    values = torch.fft.ifftshift(values, dims) if centred else values
    values = (torch.fft.ifftn if inverse else torch.fft.fftn)(values, dim=dims, norm="ortho")
    return torch.fft.fftshift(values, dims) if centred else values


def resize(array: Tensor, shape: Sequence[int]) -> Tensor:
    """Crop or zero-pad the last axes to `shape`, about index n // 2."""
    padding: list[int] = []
    for have, want in zip(reversed(array.shape), reversed(shape), strict=False):
        before = want // 2 - have // 2
        padding += [before, want - have - before]
    return torch.nn.functional.pad(array, padding)


def refined(image: Tensor, matrix: tuple[int, int]) -> Tensor:
    """(..., phase, read) with the same k-space on another matrix."""
    return image if image.shape[-2:] == matrix else to_image(resize(to_kspace(image), matrix))


def average_rows(lines: Tensor, rows: Tensor, n_rows: int) -> tuple[Tensor, Tensor]:
    """K-space (coil, phase, read) with repeated rows averaged, and how often each row was measured."""
    counts = torch.bincount(rows, minlength=n_rows)
    kspace = lines.new_zeros(len(lines), n_rows, lines.shape[-1]).index_add_(1, rows, lines)
    return kspace / counts.clamp(min=1)[:, None], counts


def centred(n: int, device: torch.device) -> Tensor:
    """Float (n,): each index's distance from the centre."""
    return torch.arange(n, device=device, dtype=torch.float32) - n // 2


def mirrored(kspace: Tensor) -> Tensor:
    """Each sample of (..., phase, read) in the place of the one opposite. The centre is at index 0."""
    return kspace.flip((-2, -1)).roll((1, 1), (-2, -1))


def phasor(angle_rad: Tensor) -> Tensor:
    """exp(i angle), several times faster than the complex exponential."""
    return torch.complex(torch.cos(angle_rad), torch.sin(angle_rad))


def power(values: Tensor) -> Tensor:
    """|values|^2 without the square root."""
    squares = torch.view_as_real(values.resolve_conj()).square()
    return squares[..., 0] + squares[..., 1]


def root_sum_of_squares(images: Tensor) -> Tensor:
    """Combine (..., coil, phase, read); its gradient stays finite at zero."""
    return torch.linalg.vector_norm(torch.view_as_real(images), dim=(-4, -1))


def frequencies_per_mm(grid: Grid, device: torch.device) -> tuple[Tensor, Tensor]:
    """Spatial frequencies along phase, as (phase, 1), and along read, as (read,)."""
    along_phase, along_read = (centred(n, device) / fov for n, fov in zip(grid.matrix, grid.fov_mm, strict=True))
    return along_phase[:, None], along_read


def places_mm(grid: Grid, like: Tensor) -> tuple[Tensor, Tensor]:
    """Where the rows and the columns lie, with the centre of the field of view at index 0."""
    phase_mm, read_mm = (
        torch.fft.fftfreq(n, 1 / fov_mm, dtype=like.real.dtype, device=like.device)
        for n, fov_mm in zip(grid.matrix, grid.fov_mm, strict=True)
    )
    return phase_mm, read_mm


def blur(image: Tensor, grid: Grid, sigma_mm: float) -> Tensor:
    """Gaussian smoothing of (..., phase, read), which wraps round the field of view."""
    along_phase, along_read = frequencies_per_mm(grid, image.device)
    window = torch.exp(-2 * (math.pi * sigma_mm) ** 2 * (along_phase**2 + along_read**2))
    smooth = ifft(fft(image) * torch.fft.ifftshift(window))
    return smooth if image.is_complex() else smooth.real


def resampled(values: Tensor, count: int, width: float) -> Tensor:
    """Real (..., n) at `count` places, as Gaussian means. Both have the centre at index 0, and `width` is a share."""
    old, new = (torch.fft.fftfreq(n, device=values.device) for n in (values.shape[-1], count))
    return values @ torch.softmax(-0.5 * (((old[:, None] - new + 0.5) % 1 - 0.5) / width).square(), dim=0)


def regrid(kspace: Tensor, grid: Grid, output: Grid) -> Tensor:
    """The image (..., phase, read) of k-space on `grid`, at the pixels of `output` and with unchanged intensity.

    It is evaluated as a Fourier series, so the two pixel sizes need not be in a whole ratio.
    """
    if grid == output:
        return to_image(kspace)
    transforms = []
    for n, fov_mm, n_out, pixel_mm in zip(grid.matrix, grid.fov_mm, output.matrix, output.pixel_mm, strict=True):
        places = centred(n_out, kspace.device)[:, None] * (pixel_mm / fov_mm)  # in fields of view
        cycles = centred(n, kspace.device)
        # Nothing lies outside the encoded field of view, and frequencies the output cannot hold would alias.
        kept = (places.abs() <= 0.5001) & (cycles.abs() * pixel_mm / fov_mm <= 0.5 + 0.5 / n)
        transforms.append(phasor(2 * math.pi * places * cycles) * kept / math.sqrt(n))
    return transforms[0] @ kspace @ transforms[1].T
