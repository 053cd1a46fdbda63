"""Coil sensitivities as a few Fourier coefficients.

Along the phase axis the series has the period of the field of view, so that a sensitivity acts on k-space as a short
convolution. Along the read axis the period is longer, so that the two ends of one need not meet.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from holdstill.model.maths.fourier import centred, phasor

READ_PERIOD = 1.25  # in fields of view


def read_basis(n_columns: int, n_terms: int, device: torch.device) -> Tensor:
    """(column, term), with the centre of the field of view at index 0."""
    places = torch.fft.fftfreq(n_columns, device=device)[:, None]
    return phasor(2 * math.pi / READ_PERIOD * places * centred(n_terms, device))


def phase_basis(n_rows: int, n_terms: int, device: torch.device) -> Tensor:
    """(row, term), with the centre of the field of view at index 0."""
    return phasor(2 * math.pi * torch.fft.fftfreq(n_rows, device=device)[:, None] * centred(n_terms, device))


def render(coefficients: Tensor, matrix: tuple[int, int]) -> Tensor:
    """The sensitivities (..., coil, phase, read), centred, of coefficients (..., read term, phase term, coil)."""
    along_read = torch.fft.fftshift(read_basis(matrix[1], coefficients.shape[-3], coefficients.device), 0)
    along_phase = torch.fft.fftshift(phase_basis(matrix[0], coefficients.shape[-2], coefficients.device), 0)
    return along_phase @ (coefficients.transpose(-3, -1) @ along_read.T)
