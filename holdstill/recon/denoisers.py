"""f(y, m): what the network, or total variation in its place, makes of least-squares images."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from holdstill.estimation.fits import Denoise, transfer
from holdstill.model.maths.fourier import fft, ifft, power
from holdstill.model.model import Model
from holdstill.recon.features import Features, describe
from holdstill.recon.networks.hybrid import HybridNetwork, with_filters

Denoiser = Callable[[Features], Tensor]
_N_ITERATIONS, _STEP = 40, 0.35  # of Chambolle and Pock's method, which needs 8 * step^2 < 1


def by_network(network: HybridNetwork) -> Denoiser:
    """With the frozen network."""

    def denoise(features: Features) -> Tensor:
        device = features.image.device
        quick = network.config.stack_input and has_native_bfloat16(device)  # older weights only know float32
        images = with_filters(features.image, features.missing)
        with torch.autocast(device.type, torch.bfloat16) if quick else nullcontext():
            return network(images, features.missing, features.shots, features.scan, features.context)[-1]

    return denoise


def by_total_variation(weight: float) -> Denoiser:
    """Without a network. `weight` is in units of the noise."""

    def denoise(features: Features) -> Tensor:
        trust, measured = _STEP * torch.fft.ifftshift(1 - features.missing, (1, 2)), fft(features.image)
        image = ahead = features.image
        dual, bound = torch.zeros_like(image).expand(2, -1, -1, -1), weight * features.noise
        for _ in range(_N_ITERATIONS):
            dual = dual + _STEP * torch.stack([ahead.roll(-1, axis) - ahead for axis in (1, 2)])
            dual = dual * (bound / power(dual).sum(0).sqrt().clamp(min=bound + 1e-20))
            moved = image + _STEP * sum(own - own.roll(1, axis) for axis, own in enumerate(dual, 1))
            previous, image = image, ifft((fft(moved) + trust * measured) / (1 + trust))
            ahead = 2 * image - previous
        return image

    return denoise


def for_estimation(denoiser: Denoiser) -> Denoise:
    """As motion estimation asks for it, to predict what was not measured."""

    def denoise(model: Model) -> Tensor:
        features = describe(model, transfer(model))
        return denoiser(features) / features.factor

    return denoise


def has_native_bfloat16(device: torch.device) -> bool:
    """Whether the hardware itself computes in bfloat16. Where torch only emulates it, it is slower than float32."""
    if device.type == "cuda":
        with torch.cuda.device(device):
            return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16"))
