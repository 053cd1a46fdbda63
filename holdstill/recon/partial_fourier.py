"""Partial Fourier in the uncorrected image, by projection on convex sets (Haacke et al., J Magn Reson 1991)."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.model.maths.cut import as_cut, as_image
from holdstill.model.maths.fourier import centred, fft, ifft, mirrored, phasor

_N_ITERATIONS = 3  # the first gives all of a real image; the others mend what its phase spreads across the edge


def completed(kspace: Tensor, rows: tuple[int, int], columns: tuple[int, int]) -> Tensor:
    """Centred (coil, phase, read), with the samples whose opposite alone was measured.

    `rows` and `columns` are the first and the last that it holds. Each coil's image is taken to have the smooth phase
    that the symmetric middle of k-space shows.
    """
    known, window = torch.ones(()), torch.ones(())
    for (first, last), size, shape in zip((rows, columns), kspace.shape[1:], ((-1, 1), (-1,)), strict=True):
        offsets = centred(size, kspace.device).view(shape)
        known = known * ((offsets >= first - size // 2) & (offsets <= last - size // 2))
        reach = max(min(size // 2 - first, last - size // 2), 0) + 1
        window = window * torch.cos(torch.pi / 2 * (offsets / reach).clamp(-1, 1)).square()
    kspace, known, window = map(as_cut, (kspace, known, window))
    wanted, phases = mirrored(known) * (1 - known), phasor(ifft(kspace * window).angle())
    added = torch.zeros_like(kspace)
    for number in range(_N_ITERATIONS):
        real = (ifft(kspace + added) * phases.conj()).real
        added = fft(real * phases) * (wanted if number else 2 * wanted)  # half of it is missing at first
    return as_image(kspace + added)
