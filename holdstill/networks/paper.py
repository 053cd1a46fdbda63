"""The network of Singh et al. (MIDL 2023): interlaced convolutions in image and k-space, made by a hypernetwork."""

from __future__ import annotations

from itertools import pairwise

import torch
from pydantic import BaseModel, ConfigDict, Field
from torch import Tensor, nn

from holdstill.physics.fourier import to_image, to_kspace


class PaperConfig(BaseModel):
    """By default the published size. Without `motion_input` the convolutions are ordinary: the paper's "Conv"."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    n_coils: int = Field(default=44, ge=2, le=128)
    n_shots: int = Field(default=6, ge=2, le=96)
    n_layers: int = Field(default=6, ge=1, le=16)
    n_features: int = Field(default=32, ge=2, le=256, multiple_of=2)
    n_hidden: int = Field(default=256, ge=4, le=1024)
    n_code: int = Field(default=16, ge=1, le=64)
    motion_input: bool = True


class _Convolution(nn.Module):
    """Batch normalisation, then a convolution whose kernel and bias are linear in a code of length `n_code`."""

    def __init__(self, n_code: int, n_in: int, n_out: int, size: int) -> None:
        super().__init__()
        self.norm, self._shape = nn.BatchNorm2d(n_in, eps=1e-3, momentum=0.01), (n_out, n_in, size, size)
        self.base = nn.Parameter(
            torch.cat([nn.init.kaiming_normal_(torch.empty(self._shape)).flatten(), torch.zeros(n_out)])
        )
        self.by_code = (
            nn.Parameter(torch.randn(n_code, len(self.base)) * 0.02 / (n_in * size**2) ** 0.5) if n_code else None
        )

    def forward(self, features: Tensor, code: Tensor) -> Tensor:
        features, (n_out, n_in, size, _) = self.norm(features), self._shape
        if self.by_code is None:
            return torch.conv2d(features, self.base[:-n_out].view(self._shape), self.base[-n_out:], padding=size // 2)
        made = self.base + code @ self.by_code
        kernels, biases = made[:, :-n_out].reshape(-1, n_in, size, size), made[:, -n_out:].flatten()
        # Each sample has its own kernel: one grouped convolution.
        mixed = torch.conv2d(features.flatten(0, 1)[None], kernels, biases, padding=size // 2, groups=len(features))
        return mixed.view(len(features), n_out, *features.shape[2:])


class _Interlaced(nn.Module):
    def __init__(self, n_code: int, n_in: int, n_out: int) -> None:
        super().__init__()
        self.mixes = nn.Parameter(torch.empty(2).uniform_(-0.05, 0.05))
        self.in_image, self.in_kspace = (_Convolution(n_code, n_in, n_out, 3) for _ in range(2))

    def forward(self, image: Tensor, kspace: Tensor, code: Tensor) -> tuple[Tensor, Tensor]:
        own_image, own_kspace = self.mixes.sigmoid()
        mixed_image = own_image * image + (1 - own_image) * _inverse(kspace)
        mixed_kspace = self.in_kspace(own_kspace * kspace + (1 - own_kspace) * _transform(image), code)
        bent = mixed_kspace + ((mixed_kspace - 1) / 2).relu() + ((-1 - mixed_kspace) / 2).relu()
        return self.in_image(mixed_image, code).relu(), bent


class PaperNetwork(nn.Module):
    """f(y, m) for one receive array and one number of shots."""

    def __init__(self, config: PaperConfig) -> None:
        super().__init__()
        self.config = config
        n_motion, n_code = (3 * config.n_shots, config.n_code) if config.motion_input else (0, 0)
        widths = [n_motion, *[config.n_hidden] * 5, n_code] if config.motion_input else []
        self.hypernetwork = nn.Sequential(
            *(layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU()))
        )
        n_channels, n_features = 2 * config.n_coils, config.n_features
        # As published, the k-space stem is driven by the raw motion and the image stem by its code.
        self.kspace_stem, self.image_stem = (_Convolution(n, n_channels, n_features, 1) for n in (n_motion, n_code))
        inputs = [n_channels] + [n_features] * (config.n_layers - 1)
        self.layers = nn.ModuleList(_Interlaced(n_code, n_in, n_features) for n_in in inputs)
        self.exit = nn.Conv2d(n_features, n_channels, 3, padding=1)

    def forward(self, kspace: Tensor, poses: Tensor) -> Tensor:
        """Corrected k-space from ARC's, both complex (batch, coil, phase, read) and orthonormal.

        The image's brightest pixel is 1. `poses` is (batch, shot, 3) as (read_mm, phase_mm, rotation_deg).
        """
        motion = torch.cat([poses[..., 2], poses[..., :2].flatten(1)], dim=1)
        code, gain = self.hypernetwork(motion), _gain(kspace)
        start = _split(kspace) * gain
        image, features = _inverse(start), start
        image_skip, kspace_skip = self.image_stem(image, code), self.kspace_stem(start, motion)
        for layer in self.layers:
            image, features = layer(image, features, code)
            image, features = image + image_skip, features + kspace_skip
        return kspace + _join(self.exit(features)) / gain


def _gain(array: Tensor) -> float:
    """The published network's Fourier transform is unscaled, not orthonormal."""
    return float(array.shape[-2] * array.shape[-1]) ** 0.5


def _split(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], dim=1)


def _join(channels: Tensor) -> Tensor:
    return torch.complex(*channels.float().chunk(2, dim=1))


def _transform(image: Tensor) -> Tensor:
    return _split(to_kspace(_join(image))) * _gain(image)


def _inverse(kspace: Tensor) -> Tensor:
    return _split(to_image(_join(kspace))) / _gain(kspace)
