"""What the network is told of a least-squares image, in training and in use alike."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from holdstill.model.maths.fourier import blur, centred, phasor, power, to_kspace
from holdstill.recon.networks.context import Context
from holdstill.search.prior import shading, tissue, typical
from holdstill.search.problem import Estimate, View


@dataclass(frozen=True, eq=False)
class Features:
    """The arguments of `HybridNetwork.forward` for one slice.

    Attributes
    ----------
    factor
        Complex (phase, read): `image` is the estimate's image times this.
    noise
        The standard deviation of a fully sampled scan's noise, in the units of `image`.
    """

    image: Tensor
    missing: Tensor
    shots: Tensor
    scan: Tensor
    factor: Tensor
    noise: Tensor
    context: Context | None = None


def describe(view: View, estimate: Estimate, transfer: Tensor) -> Features:
    """Combine the coils, remove scale and smooth phase, and sum up each shot."""
    gain = shading(estimate)
    smooth = blur(estimate.image * gain, view.grid, 4.0)
    noise = 1 / typical(smooth.abs(), smooth * tissue(smooth.abs())).clamp(min=1e-3)
    factor = gain * noise * phasor(-smooth.angle())
    image = estimate.image * factor

    n_rows = view.grid.matrix[0]
    places = view.offsets[:, None] / (n_rows / 2)
    counts = view.by_shot(torch.ones_like(places))
    distance = view.by_shot(places.abs()) / counts.clamp(min=1)
    spread = (view.by_shot(places.square()) / counts.clamp(min=1) - distance.square()).clamp(min=0).sqrt()
    energy = view.by_shot(power(view.data))
    described = [distance, spread, (energy / energy.sum() + 1e-4).log() / 5, counts / counts.sum()]
    shots = torch.cat([estimate.poses, torch.stack(described, dim=1)], dim=1)

    # Echo decay makes one side of k-space the stronger, where a real image would have both alike.
    rows = centred(n_rows, image.device) / (n_rows / 2)
    by_row = power(to_kspace(image)).sum(1) * rows.square() * (rows.abs() < 0.6)
    tilt = (by_row * rows.sign()).sum() / by_row.sum().clamp(min=1e-20)
    sizes = [noise.new_tensor(math.log(pixel_mm)) for pixel_mm in view.grid.pixel_mm]
    scan = torch.stack([(noise / 0.02).log().clamp(-3, 3), *sizes, 3 * tilt])
    return Features(image, 1 - transfer, shots, scan, factor, noise)
