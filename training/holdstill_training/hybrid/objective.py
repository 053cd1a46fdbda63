"""What the hybrid network is trained to minimise."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.model.maths.fourier import power
from holdstill.recon.networks.context import Context
from holdstill_training.losses import ssim

_BORDER = 4  # pixels at a crop's edge, which lack their neighbours and are not scored
_WEIGHTS = (0.2, 0.6, 0.2)
_AIR = 0.1  # its weight, against the head's
_BRIGHTEST = 2.5  # of an image whose usual tissue is 1


def predict(model: torch.nn.Module, batch: dict[str, Tensor]) -> Tensor:
    """The mended crops after each stage, complex (stage, batch, phase, read)."""
    context = Context(*(batch[f"context_{name}"] for name in Context._fields)) if "tilt" in batch else None
    return model(*(batch[name] for name in ("images", "missing", "shots", "scan")), context)


def loss(model: torch.nn.Module, batch: dict[str, Tensor]) -> Tensor:
    """The logarithms of 1 - SSIM and of the squared errors of magnitude and complex image, relative to the input's.

    The search correlates shots with the output, so its phase must be right as well as its magnitude. Strips are scored
    as they would be shown, mostly in the head, and without their shading, or a bright scalp would outweigh the brain.
    """
    outputs, is_strip = predict(model, batch), "tilt" in batch
    images = torch.stack([batch["target"], batch["images"][:, 0], outputs[-1]])
    if is_strip:
        tilt = torch.fft.ifftshift(batch["tilt"], 1)
        images = torch.fft.ifft(torch.fft.fft(images, dim=2) * tilt, dim=2) / batch["shading"]
    target, start, last = images[..., _BORDER:-_BORDER, _BORDER:-_BORDER]
    truth = target.abs()
    weights = torch.ones_like(truth)
    if is_strip:
        weights = torch.max_pool2d((truth > 0.2).float(), 7, 1, 3).clamp(min=_AIR)

    def errors(image: Tensor) -> Tensor:
        magnitude = (power(image) + 1e-8).sqrt()
        unlike = _mean(1 - ssim(magnitude, truth, _BRIGHTEST), weights[:, 3:-3, 3:-3])
        squared = _mean(torch.stack([(magnitude - truth).square(), power(image - target)]), weights)
        return torch.cat([unlike[None] + 1e-3, squared + 5e-5])

    return (truth.new_tensor(_WEIGHTS) @ (errors(last) / errors(start)).log()).mean()


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum((-2, -1)) / weights.sum((-2, -1))
