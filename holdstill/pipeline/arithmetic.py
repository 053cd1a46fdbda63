"""Check torch's arithmetic on a device against numpy's. Some builds give wrong numbers and no error."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from holdstill.model.maths.solvers import inner

_TOLERANCE = 5e-3  # of the largest value; a GPU may round a convolution's factors to 10 bits


def wrong_operations(device: torch.device) -> list[str]:
    """The names of those that differ. Each library that the solver needs is used, so a missing one raises here."""
    wrong = []
    for name, compute, expected in _operations(device):
        found = compute().resolve_conj().cpu().numpy()
        if not abs(found - expected).max() <= _TOLERANCE * abs(expected).max():
            wrong.append(name)
    return wrong


def _operations(device: torch.device) -> Iterator[tuple[str, Callable[[], Tensor], np.ndarray]]:
    left, right = np.random.default_rng(0).normal(size=(2, 3, 6, 15, 2)) @ [1, 1j]
    gram = left @ left.conj().swapaxes(1, 2)
    ours, other, square = (torch.tensor(each, dtype=torch.complex64, device=device) for each in (left, right, gram))
    rows = torch.zeros(3, dtype=torch.long, device=device)

    yield "Fourier transform", lambda: torch.fft.fft2(ours), np.fft.fft2(left)
    yield "inverse Fourier transform", lambda: torch.fft.ifft(ours, dim=1), np.fft.ifft(left, axis=1)
    # On a GPU these three are compiled on first use, by a library of their own.
    yield "complex magnitude", ours.abs, abs(left)
    yield "complex phase", ours.angle, np.angle(left)
    yield "complex exponential", ours.exp, np.exp(left)
    yield (
        "inner product",
        lambda: inner(*(torch.view_as_real(each).view(1, -1) for each in (ours, other))),
        np.array(np.sum(left.conj() * right).real),
    )
    yield "matrix product", lambda: ours @ ours.mH, gram
    yield "matrix times vector", lambda: ours[0] @ other[0, 0], left[0] @ right[0, 0]
    yield "sum by index", lambda: torch.zeros_like(ours[:1]).index_add_(0, rows, ours), left.sum(0)
    yield "Cholesky factor", lambda: torch.linalg.cholesky(square), np.linalg.cholesky(gram)
    yield "matrix inverse", lambda: torch.linalg.inv(square), np.linalg.inv(gram)
    yield "eigenvalues", lambda: torch.linalg.eigvalsh(square), np.linalg.eigvalsh(gram)
    yield (
        "convolution",
        lambda: torch.conv2d(ours.real[None], other.real[None]),
        np.array(np.sum(left.real * right.real)),
    )
