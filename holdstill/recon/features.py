"""What the network is told of least-squares images, in training and in use. Trained weights depend on every number."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from holdstill.model.maths.fourier import blur, centred, phasor, power, to_kspace
from holdstill.model.model import Model
from holdstill.model.outline import shading, tissue, typical
from holdstill.recon.networks.context import Context
from holdstill.recon.networks.hybrid import USUAL_NOISE
from holdstill.recon.surroundings import Surroundings, lay_out

SMOOTH_MM = 4.0  # a Gaussian width, for the phase and the brightness of tissue
_IMBALANCE_ROWS = 0.6  # the share of k-space's rows in which the signal, not the noise, shows the imbalance
# These bring the logarithms of a shot's energy and of the noise, and the imbalance, to about unit size.
_LEAST_SHARE, _ENERGY_SCALE, _MOST_LOG_NOISE, _IMBALANCE_SCALE = 1e-4, 0.2, 3.0, 3.0


@dataclass(frozen=True, eq=False)
class Features:
    """The arguments of `HybridNetwork.forward`, for a batch of slices.

    Attributes
    ----------
    factor
        Complex (slice, phase, read): `image` is the model's image times this.
    noise
        (slice, 1, 1): the standard deviation of a fully sampled scan's noise, in the units of `image`.
    """

    image: Tensor
    missing: Tensor
    shots: Tensor
    scan: Tensor
    factor: Tensor
    noise: Tensor
    context: Context | None = None


def describe(model: Model, transfer: Tensor, near: Surroundings | None = None) -> Features:
    """Combine the coils, remove scale and smooth phase, and sum up each shot."""
    lines, n_rows = model.lines, model.lines.grid.matrix[0]
    gain = shading(model.sensitivities.squared(lines.grid.matrix), model.head.values)
    smooth = blur(model.head.values * gain, lines.grid, SMOOTH_MM)
    noise = 1 / typical(smooth.abs(), smooth * tissue(smooth.abs())).clamp(min=1e-3)
    factor = gain * noise * phasor(-smooth.angle())
    image = model.head.values * factor

    places, counts = lines.present * lines.offsets / (n_rows / 2), lines.by_shot(lines.present)
    distance = lines.by_shot(places.abs()) / counts.clamp(min=1)
    spread = (lines.by_shot(places.square()) / counts.clamp(min=1) - distance.square()).clamp(min=0).sqrt()
    energy = lines.by_shot(power(lines.data) * lines.measured)
    energy = _ENERGY_SCALE * (energy / energy.sum(1, keepdim=True) + _LEAST_SHARE).log()
    shots = torch.cat(
        [model.poses.values, torch.stack([distance, spread, energy, counts / counts.sum(1, keepdim=True)], 2)], 2
    )

    # Echo decay makes one side of k-space the stronger, where a real image would have both alike.
    rows = centred(n_rows, lines.device) / (n_rows / 2)
    by_row = power(to_kspace(image)).sum(2) * rows.square() * (rows.abs() < _IMBALANCE_ROWS)
    imbalance = (by_row * rows.sign()).sum(1) / by_row.sum(1).clamp(min=1e-20)
    level = (noise.flatten() / USUAL_NOISE).log().clamp(-_MOST_LOG_NOISE, _MOST_LOG_NOISE)
    sizes = [torch.full_like(imbalance, math.log(pixel_mm)) for pixel_mm in lines.grid.pixel_mm]
    scan = torch.stack([level, *sizes, _IMBALANCE_SCALE * imbalance], 1)
    return Features(image, 1 - transfer, shots, scan, factor, noise, lay_out(model, near, factor) if near else None)
