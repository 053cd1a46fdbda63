"""Coil sensitivities as a few Fourier coefficients.

Along the phase axis the series has the period of the field of view, so that a sensitivity acts on k-space as a short
convolution. Along the read axis the period is longer, so that the two ends of one need not meet.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from holdstill.model.maths.fourier import centred, phasor

READ_PERIOD = 1.25  # in fields of view


@lru_cache(maxsize=64)
def read_basis(n_columns: int, n_terms: int, device: torch.device) -> Tensor:
    """(column, term), with the centre of the field of view at index 0."""
    places = torch.fft.fftfreq(n_columns, device=device)[:, None]
    return phasor(2 * math.pi / READ_PERIOD * places * centred(n_terms, device))


@lru_cache(maxsize=64)
def phase_basis(n_rows: int, n_terms: int, device: torch.device) -> Tensor:
    """(row, term), with the centre of the field of view at index 0."""
    return phasor(2 * math.pi * torch.fft.fftfreq(n_rows, device=device)[:, None] * centred(n_terms, device))


def render(coefficients: Tensor, matrix: tuple[int, int]) -> Tensor:
    """The sensitivities (..., coil, phase, read), centred, of coefficients (..., read term, phase term, coil)."""
    along_phase, along_read = _centred_bases(
        matrix, coefficients.shape[-3], coefficients.shape[-2], coefficients.device
    )
    return along_phase @ (coefficients.transpose(-3, -1) @ along_read.T)


def render_adjoint(values: Tensor, n_read: int, n_phase: int) -> Tensor:
    """To this many terms."""
    along_phase, along_read = _centred_bases(values.shape[-2:], n_read, n_phase, values.device)
    return (along_phase.mH @ values @ along_read.conj()).transpose(-3, -1)


@lru_cache(maxsize=64)
def _centred_bases(matrix: Sequence[int], n_read: int, n_phase: int, device: torch.device) -> tuple[Tensor, Tensor]:
    along_phase, along_read = phase_basis(matrix[0], n_phase, device), read_basis(matrix[1], n_read, device)
    return torch.fft.fftshift(along_phase, 0), torch.fft.fftshift(along_read, 0)
