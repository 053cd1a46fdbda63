"""The paper's model-based baseline, which is given the true poses."""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor

from holdstill.data import SliceData
from holdstill.model.maths.fourier import frequencies_per_mm, phasor, root_sum_of_squares
from holdstill.model.maths.solvers import conjugate_gradients

with warnings.catch_warnings():  # it uses parts of torch that are deprecated
    warnings.simplefilter("ignore")
    import torchkbnufft

_N_ITERATIONS = 12


def reconstruct(data: SliceData, poses: Tensor, maps: Tensor) -> Tensor:
    """Magnitude (phase, read): shifts undone by phase ramps, samples turned back, and the NUFFT inverted by CG.

    Like any correction in k-space, it treats the coils as moving with the head.
    """
    along_phase, along_read = frequencies_per_mm(data.grid, maps.device)
    read_mm, phase_mm, rotation_deg = poses[torch.tensor(data.shots)].T[..., None]
    frequencies = along_read + 1j * along_phase[torch.tensor(data.rows)]
    samples = torch.tensor(data.lines) * phasor(
        2 * math.pi * (frequencies.real * read_mm + frequencies.imag * phase_mm)
    )
    turned = 2 * math.pi * (frequencies * phasor(-torch.deg2rad(rotation_deg))).flatten()
    trajectory = torch.stack([turned.imag * data.grid.pixel_mm[0], turned.real * data.grid.pixel_mm[1]])

    size = data.grid.matrix
    forward, adjoint = torchkbnufft.KbNufft(size), torchkbnufft.KbNufftAdjoint(size)
    unit_maps, gain = (maps / root_sum_of_squares(maps).clamp(min=1e-12))[None], math.sqrt(math.prod(size))

    def back(values: Tensor) -> Tensor:
        return torch.view_as_real(adjoint(values, trajectory, smaps=unit_maps)).reshape(1, -1) / gain

    def normal(image: Tensor) -> Tensor:
        return (
            back(forward(torch.view_as_complex(image.view(1, 1, *size, 2)), trajectory, smaps=unit_maps) / gain)
            + 0.01 * image
        )

    return (
        conjugate_gradients(normal, back(samples.flatten(1)[None]), torch.clone, _N_ITERATIONS)
        .view(*size, 2)
        .norm(dim=2)
    )
