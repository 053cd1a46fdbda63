"""What the hybrid network is trained to minimise."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.physics.fourier import power
from holdstill_training.losses import ssim

_BORDER = 4  # pixels at a crop's edge, which lack their neighbours and are not scored
_WEIGHTS = (0.2, 0.6, 0.2)
_BRIGHTEST = 2.5  # of an image whose usual tissue is 1


def predict(model: torch.nn.Module, batch: dict[str, Tensor]) -> Tensor:
    """The mended crops, complex (batch, phase, read)."""
    return model(*(batch[name] for name in ("images", "missing", "shots", "scan")))


def loss(model: torch.nn.Module, batch: dict[str, Tensor]) -> Tensor:
    """The logarithms of 1 - SSIM and of the squared errors of magnitude and complex image, relative to the input's.

    The search correlates shots with the output, so its phase must be right as well as its magnitude.
    """
    output = predict(model, batch)
    inner = (..., slice(_BORDER, -_BORDER), slice(_BORDER, -_BORDER))
    target = batch["target"][inner]
    truth = target.abs()

    def errors(image: Tensor) -> Tensor:
        magnitude = (power(image) + 1e-8).sqrt()
        unlike = 1 - ssim(magnitude, truth, _BRIGHTEST).mean((1, 2))
        squared = torch.stack([(magnitude - truth).square(), power(image - target)]).mean((2, 3))
        return torch.cat([unlike[None] + 1e-3, squared + 5e-5])

    relative = errors(output[inner]) / errors(batch["images"][:, 0][inner])
    return (relative.new_tensor(_WEIGHTS) @ relative.log()).mean()
