"""The search of Singh et al.: gradient descent on |y - A(m) f(y, m)|^2 through the frozen network."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from holdstill.data import SliceData
from holdstill.estimation.measurements import measure
from holdstill.estimation.restarts import find_start
from holdstill.model.maths.fourier import (
    blur,
    frequencies_per_mm,
    phasor,
    power,
    refined,
    regrid,
    root_sum_of_squares,
    to_image,
)
from holdstill.model.maths.series import render
from holdstill.model.whitening import VirtualCoils, virtual_coils
from holdstill.recon import arc
from holdstill.recon.encoding import encode
from holdstill.recon.networks.paper import PaperNetwork

N_TRIALS, N_STEPS = 4, 80  # as published
_SMOOTH_MM = 3.0  # a Gaussian width, for the phase of the head


@dataclass(frozen=True, eq=False)
class Scaled:
    """ARC's k-space (coil, phase, read) on the file's own coils, divided by `unit`, its image's brightest pixel."""

    kspace: Tensor
    unit: float

    @classmethod
    def of(cls, data: SliceData, device: torch.device) -> Scaled:
        coils = virtual_coils(data, len(data.lines), device)
        filled = _on_raw_coils(coils, arc.fill(coils.lines, coils.rows, data.grid.matrix[0], 1.0, coils.calibration))
        brightest = float(root_sum_of_squares(to_image(filled)).max())
        return cls(filled / brightest, brightest * coils.unit)


def _on_raw_coils(coils: VirtualCoils, values: Tensor) -> Tensor:
    return torch.tensordot(coils.unmixing, values, 1)


def estimate_sensitivities(data: SliceData, coils: VirtualCoils) -> tuple[Tensor, Tensor]:
    """Those (coil, phase, read) of the file's coils, and the head's smooth phase (phase, read).

    The paper takes these from a scan without motion, which a real examination lacks. Here motion estimation supplies
    them, and its poses are thrown away.
    """
    model = find_start(measure([(data, coils)]), math.inf).model
    phase_rad = blur(refined(model.head.values[0], data.grid.matrix), data.grid, _SMOOTH_MM).angle()
    return _on_raw_coils(coils, render(model.sensitivities.values[0], data.grid.matrix)), phase_rad


def descend(
    network: PaperNetwork,
    data: SliceData,
    scaled: Scaled,
    sensitivities: Tensor,
    phase_rad: Tensor,
    n_steps: int = N_STEPS,
) -> tuple[Tensor, float]:
    """The poses (shot, 3) with the lowest loss in any trial, and that loss over the measured energy."""
    device = sensitivities.device
    lines, rows, shots = (
        torch.tensor(each, device=device) for each in (data.lines / scaled.unit, data.rows, data.shots)
    )
    sensitivities, head_phase = sensitivities / root_sum_of_squares(sensitivities).clamp(min=1e-12), phasor(phase_rad)
    free = (
        torch.arange(network.config.n_shots, device=device)[:, None]
        != shots[(rows - data.grid.matrix[0] // 2).abs().argmin()]
    )
    energy = power(lines).sum()

    def loss(poses: Tensor) -> Tensor:
        image = root_sum_of_squares(to_image(network(scaled.kspace[None], poses[None])[0])) * head_phase
        return power(lines - encode(image, sensitivities, poses, rows, shots, data.grid.pixel_mm)).sum() / energy

    # The published rates belong to the authors' units. This one is a Newton step for the strongest shot's shift.
    along_phase, along_read = frequencies_per_mm(data.grid, device)
    steepness = (power(lines).sum(0) * (along_phase[rows] ** 2 + along_read**2)).sum(1) * (2 * math.pi) ** 2
    largest_rate = energy / steepness.new_zeros(len(free)).index_add_(0, shots, steepness).max()
    visited, losses = [], []
    for trial in range(N_TRIALS):
        poses, period = torch.zeros(len(free), 3, device=device), max(n_steps >> trial, 1)
        for step in range(n_steps):
            with torch.enable_grad():
                value = loss(poses.requires_grad_())
                (gradient,) = torch.autograd.grad(value, poses)
            visited.append(poses.detach())
            losses.append(value.detach())
            poses = poses.detach() - largest_rate * 0.1 ** (step % period / period) * gradient * free
    best = int(torch.stack(losses).nan_to_num(math.inf).argmin())
    return visited[best], float(losses[best])


def search(network: PaperNetwork, data: SliceData, coils: VirtualCoils) -> tuple[Tensor, float, np.ndarray]:
    """The method as a whole: `descend`, and the network's image at those poses, on the output grid."""
    scaled = Scaled.of(data, coils.lines.device)
    poses, fraction = descend(network, data, scaled, *estimate_sensitivities(data, coils))
    coil_images = regrid(network(scaled.kspace[None], poses[None])[0], data.grid, data.output)
    return poses, fraction, (root_sum_of_squares(coil_images) * scaled.unit).cpu().numpy()
