"""What the hybrid network is trained to minimise."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.physics.fourier import power
from holdstill_training.losses import ssim

_BORDER = 4  # pixels at a crop's edge, which lack their neighbours and are not scored
_BRIGHTEST = 2.5  # of an image whose usual tissue is 1


def loss(model: torch.nn.Module, batch: dict[str, Tensor]) -> Tensor:
    """1 - SSIM and the complex squared error, each relative to the input's own: 1 for a network that does nothing.

    The search correlates shots with the output, so its phase must be right as well as its magnitude.
    """
    output = model(*(batch[name] for name in ("image", "unresolved", "missing", "shots", "scan")))
    inner = (..., slice(_BORDER, -_BORDER), slice(_BORDER, -_BORDER))
    target = batch["target"][inner]
    truth = target.abs()

    def errors(image: Tensor) -> Tensor:
        magnitude = (power(image) + 1e-8).sqrt()
        unlike = 1 - ssim(magnitude, truth, _BRIGHTEST).mean((1, 2))
        squared = power(image - target) + 2 * (magnitude - truth).square()
        return torch.stack([unlike + 1e-3, squared.mean((1, 2)) + 1e-4])

    relative = errors(output[inner]) / errors(batch["image"][inner])
    return (0.3 * relative[0] + 0.7 * relative[1]).mean()
