"""The network of Singh et al. (MIDL 2023): interlaced convolutions in image and k-space, made by a hypernetwork."""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise
from typing import Any, cast

import torch
from pydantic import BaseModel, ConfigDict, Field
from torch import Tensor, nn

from holdstill.model.maths.fourier import phasor


class PaperConfig(BaseModel):
    """By default the published size. Without `motion_input` the convolutions are ordinary: the paper's "Conv".

    Two entries only re-express the published network's weights, so that it learns in fewer steps. `motion_scale`
    multiplies the poses, which are in mm and deg. `code_offset` is taken off the code after its ReLU: the code can then
    lie around zero, and far from where that ReLU would shut it off for good.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    n_coils: int = Field(default=44, ge=2, le=128)
    n_shots: int = Field(default=6, ge=2, le=96)
    n_layers: int = Field(default=6, ge=1, le=16)
    n_features: int = Field(default=32, ge=2, le=256, multiple_of=2)
    n_hidden: int = Field(default=256, ge=4, le=1024)
    n_code: int = Field(default=16, ge=1, le=64)
    motion_input: bool = True
    motion_scale: float = Field(default=1.0, gt=0)
    code_offset: float = Field(default=0.0, ge=0)


class CodedConvolution(nn.Module):
    """Batch normalisation, then a convolution whose kernel and bias are linear in a code of length `n_code`.

    `base`, and each row of `by_code`, hold a flattened kernel and then `n_out` biases.
    """

    def __init__(self, n_code: int, n_in: int, n_out: int, size: int) -> None:
        super().__init__()
        self.norm, self._shape = nn.BatchNorm2d(n_in, eps=1e-3, momentum=0.01), (n_out, n_in, size, size)
        self.n_out = n_out
        self.base = nn.Parameter(
            torch.cat([nn.init.kaiming_normal_(torch.empty(self._shape)).flatten(), torch.zeros(n_out)])
        )
        self.by_code = (
            nn.Parameter(torch.randn(n_code, len(self.base)) * 0.3 / (n_code * n_in * size**2) ** 0.5)
            if n_code
            else None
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
        # The unscaled transforms make either branch's image far outweigh its k-space, and the mixes start against that.
        self.mixes = nn.Parameter(torch.tensor([-2.5, 2.5]))
        self.in_image, self.in_kspace = (CodedConvolution(n_code, n_in, n_out, 3) for _ in range(2))

    def next_image(self, image: Tensor, kspace: Tensor, code: Tensor) -> Tensor:
        return self.in_image(_mixed(_inverse(kspace), image, self.mixes[0].sigmoid()), code).relu()

    def next_kspace(self, image: Tensor, kspace: Tensor, code: Tensor) -> Tensor:
        mixed = self.in_kspace(_mixed(_transform(image), kspace, self.mixes[1].sigmoid()), code)
        return torch.add(mixed, nn.functional.softshrink(mixed, 1.0).abs(), alpha=0.5)


def _mixed(other: Tensor, own: Tensor, share: Tensor) -> Tensor:
    return torch.lerp(other.to(own.dtype), own, share.to(own.dtype))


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
        # With torch's own start, six layers shrink the motion to a two-hundredth, and the code all but ignores it.
        for layer in self.hypernetwork:
            if isinstance(layer, nn.Linear):
                is_last = layer is self.hypernetwork[-2]
                nn.init.normal_(layer.weight, std=(0.3 if is_last else 1) * (2 / layer.in_features) ** 0.5)
                nn.init.constant_(layer.bias, (config.code_offset or 0.5) * is_last)
        n_channels, n_features = 2 * config.n_coils, config.n_features
        # As published, the k-space stem is driven by the raw motion and the image stem by its code.
        self.kspace_stem, self.image_stem = (CodedConvolution(n, n_channels, n_features, 1) for n in (n_motion, n_code))
        inputs = [n_channels] + [n_features] * (config.n_layers - 1)
        self.layers = nn.ModuleList(_Interlaced(n_code, n_in, n_features) for n_in in inputs)
        self.exit = nn.Conv2d(n_features, n_channels, 3, padding=1)
        with torch.no_grad():  # training starts from ARC
            for parameter in self.exit.parameters():
                parameter.mul_(0.01)

    def forward(self, kspace: Tensor, poses: Tensor) -> Tensor:
        """Corrected k-space from ARC's, both complex (batch, coil, phase, read) and orthonormal.

        The image's brightest pixel is 1. `poses` is (batch, shot, 3) as (read_mm, phase_mm, rotation_deg).
        """
        motion = torch.cat([poses[..., 2], poses[..., :2].flatten(1)], dim=1) * self.config.motion_scale
        code, gain = self.hypernetwork(motion) - self.config.code_offset, _gain(kspace)
        start = _split(kspace) * gain
        image, features = _inverse(start), start
        image_skip, kspace_skip = self.image_stem(image, code), self.kspace_stem(start, motion)
        for layer in cast(list[_Interlaced], self.layers):
            before, features = features, layer.next_kspace(image, features, code) + kspace_skip
            if layer is not self.layers[-1]:  # nothing reads the last image
                image = layer.next_image(image, before, code) + image_skip
        return kspace + _join(self.exit(features)) / gain


def _gain(array: Tensor) -> float:
    """The published network's Fourier transform is unscaled, not orthonormal."""
    return float(array.shape[-2] * array.shape[-1]) ** 0.5


def _split(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], dim=1)


def _join(channels: Tensor) -> Tensor:
    return torch.complex(*channels.float().chunk(2, dim=1))


class _Fourier(torch.autograd.Function):
    """The published, unscaled transform of real (batch, channel, phase, read), centred, and always in float32.

    The first half of the channels are real parts. Autograd's own way through the shifts and halves takes twice as long.
    """

    @staticmethod
    def forward(context: Any, channels: Tensor, inverse: bool, scale: float) -> Tensor:
        context.adjoint = not inverse, scale
        before, after = _centring(*channels.shape[2:], inverse, channels.device)
        transform = torch.fft.ifft2 if inverse else torch.fft.fft2
        values = transform(_join(channels).mul_(before), norm="forward" if inverse else "backward")
        return _split(values.mul_(scale * after))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Fourier.apply(gradients[0], *context.adjoint), None, None


@lru_cache(maxsize=8)
def _centring(n_rows: int, n_columns: int, inverse: bool, device: torch.device) -> tuple[Tensor, Tensor]:
    """Complex (phase, read): the factors before and after a transform that put its centre at n // 2."""
    rows, columns = (torch.arange(n, device=device) * (n // 2) % n / n for n in (n_rows, n_columns))
    ramp = phasor((-2 if inverse else 2) * torch.pi * (rows[:, None] + columns))
    return ramp, ramp * ramp[n_rows // 2, n_columns // 2].conj()


def _transform(image: Tensor) -> Tensor:
    return _Fourier.apply(image, False, 1.0)


def _inverse(kspace: Tensor) -> Tensor:
    return _Fourier.apply(kspace, True, _gain(kspace) ** -2)
