"""The network of the `hybrid` method: a small cascade whose weights a hypernetwork makes from the motion."""

from __future__ import annotations

import torch
from pydantic import BaseModel, ConfigDict, Field
from torch import Tensor, nn

N_SHOT_FEATURES = 7
N_SCAN_FEATURES = 4
_DETAIL = 10.0  # corrections are about a tenth of the image; this brings them to the size that layers like


class HybridConfig(BaseModel):
    """The shape of the network, and two switches for ablations.

    Without `motion_input` the hypernetwork never sees the poses. Without `gap_input` the cascade is not told where
    they leave gaps in k-space.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    n_stages: int = Field(default=3, ge=1, le=16)
    n_blocks: int = Field(default=2, ge=1, le=16)
    n_features: int = Field(default=32, ge=4, le=256)
    n_code: int = Field(default=32, ge=4, le=256)
    motion_input: bool = True
    gap_input: bool = True


class _HyperConvolution(nn.Module):
    """A convolution whose weights are made from a code: a learned kernel scaled per input channel, and a bias."""

    def __init__(self, n_code: int, n_in: int, n_out: int, gain: float = 1.0) -> None:
        super().__init__()
        self.kernel = nn.Parameter(torch.randn(n_out, n_in, 3, 3) * gain / (9 * n_in) ** 0.5)
        self.maker = nn.Linear(n_code, n_in + n_out)
        nn.init.normal_(self.maker.weight, std=0.01)
        nn.init.zeros_(self.maker.bias)

    def forward(self, features: Tensor, code: Tensor) -> Tensor:
        scales, bias = self.maker(code)[:, :, None, None].split([self.kernel.shape[1], self.kernel.shape[0]], dim=1)
        # Scaling the input equals scaling the kernel, and lets a batch share one convolution.
        return torch.conv2d(features * (1 + scales), self.kernel, padding=1) + 0.1 * bias


class _Stage(nn.Module):
    """Residual blocks at half resolution, each pixel of which holds four of the image's."""

    def __init__(self, config: HybridConfig) -> None:
        super().__init__()
        n_code, n_features = config.n_code, config.n_features
        self.entry = _HyperConvolution(n_code, 28, n_features, 0.7)
        self.firsts = nn.ModuleList(_HyperConvolution(n_code, n_features, n_features) for _ in range(config.n_blocks))
        self.seconds = nn.ModuleList(_HyperConvolution(n_code, n_features, n_features, 0.3) for _ in self.firsts)
        self.exit = _HyperConvolution(n_code, n_features, 8, 0.02)

    def forward(self, channels: Tensor, hidden: Tensor | float, code: Tensor) -> tuple[Tensor, Tensor]:
        """From real (batch, 7, phase, read) to a complex correction (batch, phase, read), and the features."""
        packed = nn.functional.pixel_unshuffle(channels, 2)
        features = hidden + self.entry(packed.contiguous(memory_format=torch.channels_last), code)
        for first, second in zip(self.firsts, self.seconds, strict=True):
            features = features + second(first(features, code).relu(), code)
        correction = nn.functional.pixel_shuffle(self.exit(features, code), 2).float()
        return torch.complex(correction[:, 0], correction[:, 1]), features


class HybridNetwork(nn.Module):
    """f(y, m) for coil-combined images of any size, from any number of shots."""

    def __init__(self, config: HybridConfig) -> None:
        super().__init__()
        self.config = config
        width = 2 * config.n_code
        self.per_shot = nn.Sequential(nn.Linear(N_SHOT_FEATURES, width), nn.SiLU(), nn.Linear(width, config.n_code))
        self.pooled = nn.Sequential(
            nn.Linear(config.n_code + N_SCAN_FEATURES, width), nn.SiLU(), nn.Linear(width, config.n_code), nn.SiLU()
        )
        self.symmetry = nn.Linear(config.n_code, 1)
        self.stages = nn.ModuleList(_Stage(config) for _ in range(config.n_stages))

    def forward(self, images: Tensor, missing: Tensor, shots: Tensor, scan: Tensor) -> Tensor:
        """The mended image, complex (batch, phase, read).

        Parameters
        ----------
        images
            Complex (batch, 3, phase, read), from `with_filters`; training filters before it crops.
        missing
            Real (batch, phase, read), centred: how far each sample of k-space is left to the prior.
        shots
            (batch, shot, feature): read_mm, phase_mm and rotation_deg, then the shot's mean distance from the centre
            of k-space, the spread of that, its log share of the energy, and its share of the lines (0 for padding).
        scan
            (batch, feature): log noise level, log pixel sizes along phase and read, and the tilt of k-space by decay.
        """
        poses = shots[..., :3] / 5 * self.config.motion_input
        pooled = (self.per_shot(torch.cat([poses, shots[..., 3:]], dim=-1)) * shots[..., -1:]).sum(1)
        code = self.pooled(torch.cat([pooled, scan], dim=-1))

        image, unresolved, symmetric = images.unbind(1)
        if not self.config.gap_input:
            unresolved, symmetric, missing = 0 * unresolved, image.real + 0j, 0 * missing
        n_rows, n_columns = image.shape[-2:]
        padding = (0, n_columns % 2, 0, n_rows % 2)
        missing = torch.fft.ifftshift(missing, (-2, -1))
        correction, hidden = _DETAIL * (symmetric - image) * (1 + self.symmetry(code).float()).sigmoid()[..., None], 0.0
        for stage in self.stages:
            # What the data leave open of the image so far: data consistency, as a filter.
            filled = _DETAIL * unresolved + _filtered(correction, missing)
            current = image + correction / _DETAIL
            edges = _DETAIL * (current - sum(current.roll(step, axis) for step in (-1, 1) for axis in (1, 2)) / 4)
            parts = (part for each in (edges, correction, filled) for part in (each.real, each.imag))
            inputs = torch.stack([2 * current.real - 1, *parts], dim=1)
            change, hidden = stage(nn.functional.pad(inputs, padding), hidden, code)
            correction = correction + change[:, :n_rows, :n_columns]
        return image + correction / _DETAIL


def with_filters(image: Tensor, missing: Tensor) -> Tensor:
    """(3, phase, read): the image, the part of it that the data leave open, and its best guess were it real.

    `image` is the least-squares image, with tissue near 1 and its smooth phase removed. The k-space of a real
    image is symmetric, so a gap on one side can be filled from the other.
    """
    missing, kspace = torch.fft.ifftshift(missing).clamp(min=0.01), torch.fft.fft2(image)
    opposite, mirrored = (each.flip(0, 1).roll((1, 1), (0, 1)) for each in (missing, kspace))
    symmetric = (kspace * opposite + mirrored.conj() * missing) / (missing + opposite - missing * opposite)
    return torch.cat([image[None], torch.fft.ifft2(torch.stack([kspace * missing, symmetric]))])


def _filtered(image: Tensor, window: Tensor) -> Tensor:
    return torch.fft.ifft2(torch.fft.fft2(image) * window)
