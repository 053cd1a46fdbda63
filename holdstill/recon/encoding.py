"""The forward model A(m) = sum over shots of U_s F C M_s(m), for any coil sensitivities, under autograd."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from holdstill.model.maths.fourier import phasor, to_kspace
from holdstill.model.maths.warp import warp


def encode(
    image: Tensor, sensitivities: Tensor, poses: Tensor, rows: Tensor, shots: Tensor, pixel_mm: tuple[float, float]
) -> Tensor:
    """The lines (coil, line, read) that a scan measures; differentiable in image, sensitivities and poses.

    Parameters
    ----------
    image, sensitivities
        (phase, read) and (coil, phase, read).
    poses
        (shot, 3) as (read_mm, phase_mm, rotation_deg).
    rows, shots
        Integer (line,): each line's row of k-space and its shot.
    """
    if sensitivities.shape[1:] != image.shape or rows.shape != shots.shape:
        raise ValueError(f"shapes disagree: {image.shape=}, {sensitivities.shape=}, {rows.shape=}, {shots.shape=}")
    n_rows = image.shape[0]
    places = torch.arange(n_rows, device=image.device) - n_rows // 2
    turns = ((rows - n_rows // 2)[:, None] * places % n_rows).to(poses.dtype) / n_rows
    transform = phasor(-2 * math.pi * turns) / math.sqrt(n_rows)
    # A shot has few lines, so a dense transform along the phase axis beats an FFT of every row.
    parts = [
        transform[shots == shot] @ (sensitivities * moved) for shot, moved in enumerate(warp(image, poses, pixel_mm))
    ]
    by_line = torch.argsort(torch.argsort(shots, stable=True))
    return to_kspace(torch.cat(parts, dim=1)[:, by_line], (-1,))
