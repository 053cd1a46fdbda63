"""Cheap approximations of the normal matrix: they precondition the solver, and tell the network what is missing."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.physics.fourier import blur, centred, frequencies_per_mm, phasor, power, to_image, to_kspace
from holdstill.physics.maps import phase_basis, read_basis, render
from holdstill.search.prior import map_precisions, typical
from holdstill.search.problem import Estimate, View


def sampling(view: View, estimate: Estimate, weights: Tensor) -> Tensor:
    """Real (phase, read): the weights of the lines, laid where they fall in the turned head's k-space."""
    leaders, groups = view.grouping(estimate)
    n_rows, n_columns = view.grid.matrix
    by_row = weights.new_zeros(len(leaders) * n_rows, n_columns)
    by_row.index_add_(0, groups * n_rows + (view.offsets + n_rows // 2) % n_rows, torch.fft.fftshift(weights[:, 0], -1))
    along_phase, along_read = frequencies_per_mm(view.grid, weights.device)
    turn = phasor(torch.deg2rad(estimate.poses[leaders, 2, None, None]))
    turned = torch.view_as_real((along_read + 1j * along_phase) * turn)
    sizes = weights.new_tensor([n_columns, n_rows])
    places = (turned * weights.new_tensor(view.grid.fov_mm[::-1]) + sizes // 2) * 2 / (sizes - 1) - 1
    # The shears wrap round k-space, so what is turned past its edge still bears on some sample.
    places = (places + 1) % (2 * sizes / (sizes - 1)) - 1
    laid = torch.nn.functional.grid_sample(by_row.view(-1, 1, n_rows, n_columns), places, "bilinear", "border", True)
    return laid.sum((0, 1))


def image_diagonal(sampled: Tensor, estimate: Estimate, envelope: Tensor) -> Tensor:
    """Real (phase, read): the image's normal matrix in k-space, as its diagonal inside the head.

    That is the sampling, widened by the spectrum of maps and envelope. The far tails matter: without them a sample
    just outside the data seems free, and conjugate gradients stall.
    """
    maps = render(estimate.maps, (envelope.shape[0], envelope.shape[1])) * envelope
    kernel = power(torch.fft.fft2(maps)).sum(0)
    kernel *= typical(power(maps).sum(0), estimate.image) / kernel.sum().clamp(min=1e-30)
    return torch.fft.ifft2(torch.fft.fft2(sampled) * torch.fft.fft2(kernel).conj()).real.clamp(min=0)


def map_normal_matrix(view: View, estimate: Estimate, sampled: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients worth fitting, as flat indices, and their normal matrix with the prior.

    All coils share that matrix. It is Toeplitz: the spectrum of the weighted image's energy.
    """
    n_read, n_phase, device = *estimate.maps.shape[:2], estimate.maps.device
    energy = blur(power(to_image(to_kspace(estimate.image) * sampled.sqrt())), view.grid, 3.0).clamp(min=0)
    along_read = read_basis(view.grid.matrix[1], 2 * n_read - 1, device)
    along_phase = phase_basis(view.grid.matrix[0], 2 * n_phase - 1, device)
    spectrum = along_read.T @ torch.fft.ifftshift(energy).T.to(torch.complex64) @ along_phase
    radii = torch.hypot(centred(n_read, device)[:, None] / (n_read / 2), centred(n_phase, device) / (n_phase / 2))
    i, j = torch.nonzero(radii < 1).T
    normal = spectrum[i - i[:, None] + n_read - 1, j - j[:, None] + n_phase - 1]
    return i * n_phase + j, normal + torch.diag(map_precisions(view, estimate.maps)[i, j, 0])
