"""Cheap approximations of the normal matrix: they precondition the solver, and tell the network what is missing."""

from __future__ import annotations

from functools import lru_cache
from itertools import product

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.maths.fourier import blur, centred, power, to_image, to_kspace
from holdstill.model.maths.series import phase_basis, read_basis
from holdstill.search.prior import map_precisions, typical
from holdstill.search.problem import Estimate, View

_MAP_DAMPING = 1e-3  # of the data's weight: the data hardly tell bright maps from a bright image


def sampling(view: View, estimate: Estimate, weights: Tensor) -> Tensor:
    """Real (phase, read): the weights of the lines, laid where they fall in the turned head's k-space."""
    n_rows, n_columns = view.grid.matrix
    sources = view.sources_per_mm(estimate).flatten()
    rows, columns = (
        sources.imag * view.grid.fov_mm[0] + n_rows // 2,
        sources.real * view.grid.fov_mm[1] + n_columns // 2,
    )
    laid = weights.new_zeros(n_rows * n_columns)
    for row, column in product((rows.floor(), rows.floor() + 1), (columns.floor(), columns.floor() + 1)):
        shares = (1 - (rows - row).abs()) * (1 - (columns - column).abs())
        # The shears wrap round k-space, so what is turned past its edge still bears on some sample.
        laid.index_add_(0, row.long() % n_rows * n_columns + column.long() % n_columns, weights.flatten() * shares)
    return laid.view(n_rows, n_columns)


def image_diagonal(sampled: Tensor, image: Tensor, maps: Tensor, envelope: Tensor) -> Tensor:
    """Real (..., phase, read): the image's normal matrix in k-space, as its diagonal inside the head.

    That is the sampling, widened by the spectrum of `maps` (..., coil, phase, read) and envelope. The far tails matter:
    without them a sample just outside the data seems free, and conjugate gradients stall.
    """
    maps = maps * envelope[..., None, :, :].to(maps.dtype)
    kernel = power(torch.fft.fft2(maps)).sum(-3)
    kernel *= (typical(power(maps).sum(-3), image) / kernel.sum((-2, -1)).clamp(min=1e-30))[..., None, None]
    return torch.fft.ifft2(torch.fft.fft2(sampled) * torch.fft.fft2(kernel).conj()).real.clamp(min=0)


def map_normal_matrix(sampled: Tensor, image: Tensor, maps: Tensor, grid: Grid) -> tuple[Tensor, Tensor, Tensor]:
    """The coefficients worth fitting, as flat indices; their damped normal matrix with the prior; and that damping.

    All coils share that matrix. It is Toeplitz: the spectrum of the weighted image's energy. There is one for each
    image of (..., phase, read), and `maps` only tells the numbers of terms and coils.
    """
    n_read, n_phase, device = maps.shape[0], maps.shape[-2], maps.device
    energy = blur(power(to_image(to_kspace(image) * sampled.sqrt())), grid, 3.0).clamp(min=0)
    along_read = read_basis(grid.matrix[1], 2 * n_read - 1, device)
    along_phase = phase_basis(grid.matrix[0], 2 * n_phase - 1, device)
    spectrum = along_read.T @ torch.fft.ifftshift(energy, (-2, -1)).mT.to(torch.complex64) @ along_phase
    fitted, lags = _round_window(n_read, n_phase, device)
    normal = spectrum.flatten(-2).index_select(-1, lags).unflatten(-1, (len(fitted), -1))
    diagonal = normal.diagonal(dim1=-2, dim2=-1).add_(map_precisions(grid, maps).flatten()[fitted])
    damping = _MAP_DAMPING * diagonal.real.amin(-1)
    diagonal.add_(damping[..., None])
    return fitted, normal, damping


@lru_cache(maxsize=8)
def _round_window(n_read: int, n_phase: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The terms inside an ellipse, and the difference of each pair of them; both as flat indices."""
    radii = torch.hypot(centred(n_read, device)[:, None] / (n_read / 2), centred(n_phase, device) / (n_phase / 2))
    i, j = torch.nonzero(radii < 1).T
    return i * n_phase + j, ((i - i[:, None] + n_read - 1) * (2 * n_phase - 1) + j - j[:, None] + n_phase - 1).flatten()
