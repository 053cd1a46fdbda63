"""The network of the `hybrid` method: a small cascade whose weights a hypernetwork makes from the motion."""

from __future__ import annotations

import torch
from pydantic import BaseModel, ConfigDict, Field
from torch import Tensor, nn

from holdstill.model.maths.fourier import fft, ifft
from holdstill.recon.networks.context import N_PICTURE_FEATURES, Context, Filters, without_lines

N_SHOT_FEATURES = 7
N_SCAN_FEATURES = 4
USUAL_NOISE = 0.02  # of the brightness of tissue; the noise level is told against it
_N_FIRST_FILTERS = 3
_SHARPNESS = 2.0
_DETAIL = 10.0  # corrections are about a tenth of the image; this brings them to the size that layers like


class HybridConfig(BaseModel):
    """The shape of the network, and two switches for ablations.

    With `stack_input` it reads a slice's `Context` too. Without `motion_input` it never sees the poses, nor, if it has
    `stack_input`, anything that is computed from them. Without `gap_input` it is not told what k-space lacks.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    n_stages: int = Field(default=3, ge=1, le=16)
    n_blocks: int = Field(default=2, ge=1, le=16)
    n_features: int = Field(default=32, ge=4, le=256)
    n_code: int = Field(default=32, ge=4, le=256)
    motion_input: bool = True
    gap_input: bool = True
    stack_input: bool = False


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
        if len(features) == 1:
            return torch.conv2d(features, self.kernel * (1 + scales), 0.1 * bias.flatten(), padding=1)
        # Scaling the input equals scaling the kernel, and lets a batch share one convolution.
        return torch.conv2d(features * (1 + scales), self.kernel, padding=1) + 0.1 * bias


class _Stage(nn.Module):
    """Residual blocks at half resolution, each pixel of which holds four of the image's."""

    def __init__(self, config: HybridConfig) -> None:
        super().__init__()
        n_code, n_features = config.n_code, config.n_features
        self.entry = _HyperConvolution(n_code, 36 if config.stack_input else 28, n_features, 0.7)
        self.firsts = nn.ModuleList(_HyperConvolution(n_code, n_features, n_features) for _ in range(config.n_blocks))
        self.seconds = nn.ModuleList(_HyperConvolution(n_code, n_features, n_features, 0.3) for _ in self.firsts)
        self.exit = _HyperConvolution(n_code, n_features, 16 if config.stack_input else 8, 0.02)

    def forward(self, channels: Tensor, hidden: Tensor | float, code: Tensor) -> tuple[Tensor, Tensor]:
        """From real (batch, channel, phase, read) to complex (batch, correction, phase, read), and the features."""
        features = hidden + self.entry(_packed(channels), code)
        for first, second in zip(self.firsts, self.seconds, strict=True):
            features = features + second(first(features, code).relu_(), code)
        parts = nn.functional.pixel_shuffle(self.exit(features, code), 2).float()
        parts = parts[..., : channels.shape[2], : channels.shape[3]]
        return torch.complex(parts[:, 0::2], parts[:, 1::2]), features


def _packed(channels: Tensor) -> Tensor:
    even = nn.functional.pad(channels, (0, channels.shape[3] % 2, 0, channels.shape[2] % 2))
    return nn.functional.pixel_unshuffle(even, 2).contiguous(memory_format=torch.channels_last)


class HybridNetwork(nn.Module):
    """f(y, m) for coil-combined images of any size, from any number of shots."""

    def __init__(self, config: HybridConfig) -> None:
        super().__init__()
        self.config = config
        width = 2 * config.n_code
        self.per_shot = nn.Sequential(nn.Linear(N_SHOT_FEATURES, width), nn.SiLU(), nn.Linear(width, config.n_code))
        self.pooled = nn.Sequential(
            nn.Linear(config.n_code + N_SCAN_FEATURES + 4 * config.stack_input, width),
            nn.SiLU(),
            nn.Linear(width, config.n_code),
            nn.SiLU(),
        )
        self.symmetry = nn.Linear(config.n_code, 1)
        self.stages = nn.ModuleList(_Stage(config) for _ in range(config.n_stages))
        if config.stack_input:
            self.surroundings = _HyperConvolution(config.n_code, 4 * N_PICTURE_FEATURES, config.n_features, 0.5)
            self.filters = Filters(config.n_code, config.n_stages, 2 * config.n_stages + _N_FIRST_FILTERS)

    def forward(
        self,
        images: Tensor,
        missing: Tensor,
        shots: Tensor,
        scan: Tensor,
        context: Context | None = None,
    ) -> Tensor:
        """The denoised image after each stage, complex (stage, batch, phase, read).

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
        config, (image, unresolved, symmetric) = self.config, images.unbind(1)
        missing, context = torch.fft.ifftshift(missing, (-2, -1)), context or Context.alone(missing)
        if config.stack_input and not config.motion_input:
            context, missing = context.without_motion(), without_lines(missing)
            unresolved, symmetric = _filtered(image, missing), image.real + 0j
        if not config.gap_input:
            unresolved, symmetric, missing = 0 * unresolved, image.real + 0j, 0 * missing
        poses = shots[..., :3] / 5 * config.motion_input
        pooled = (self.per_shot(torch.cat([poses, shots[..., 3:]], dim=-1)) * shots[..., -1:]).sum(1)
        code = self.pooled(torch.cat([pooled, scan, *[context.scan] * config.stack_input], dim=-1))

        hidden: Tensor | float = 0.0
        detail = _DETAIL * torch.ones_like(missing[:, :1])
        if config.stack_input:
            detail = 1 / (_SHARPNESS * context.usual_error(USUAL_NOISE * scan[:, 0].exp()))
        leaning = self.symmetry(code).float() + (-2 if config.stack_input else 1)
        correction = detail * (symmetric - image) * leaning.sigmoid()[..., None]
        if config.stack_input:
            beside = context.beside(image, detail)
            hidden, (windows, on_rows) = (
                self.surroundings(_packed(beside), code),
                self.filters(image, missing, context, code),
            )
            # What a train's offset most likely left: a false imaginary part, and some of the change with height.
            likely = [
                detail * 1j * image.imag,
                torch.complex(beside[:, 4], beside[:, 5]),
                beside[:, 1] - beside[:, 0] + 0j,
            ]
            correction = correction + 0.1 * _on_rows(torch.stack(likely, dim=1), on_rows[:, -_N_FIRST_FILTERS:])
        outputs = []
        for number, stage in enumerate(self.stages):
            current = image + correction / detail
            edges = detail * (current - sum(current.roll(step, axis) for step in (-1, 1) for axis in (1, 2)) / 4)
            # What the data leave open of the image so far: data consistency, as a filter.
            window = missing + windows[:, number] if config.stack_input else missing
            seen = [edges, correction, detail * unresolved + _filtered(correction, window)]
            if config.stack_input:
                seen.append(_on_rows(correction[:, None], on_rows[:, 2 * number, None]))
            parts = (part for each in seen for part in (each.real, each.imag))
            changes, hidden = stage(torch.stack([2 * current.real - 1, *parts], dim=1), hidden, code)
            correction = correction + changes[:, 0]
            if config.stack_input:
                correction = correction + _on_rows(changes[:, 1:], on_rows[:, 2 * number + 1, None])
            outputs.append(image + correction / detail)
        return torch.stack(outputs)


def with_filters(image: Tensor, missing: Tensor) -> Tensor:
    """(..., 3, phase, read): the image, the part of it that the data leave open, and its best guess were it real.

    `image` is the least-squares image, with tissue near 1 and its smooth phase removed. The k-space of a real
    image is symmetric, so a gap on one side can be filled from the other.
    """
    missing, kspace = torch.fft.ifftshift(missing, (-2, -1)).clamp(min=0.01), fft(image)
    opposite, mirrored = (each.flip(-2, -1).roll((1, 1), (-2, -1)) for each in (missing, kspace))
    symmetric = (kspace * opposite + mirrored.conj() * missing) / (missing + opposite - missing * opposite)
    return torch.stack([image, *ifft(torch.stack([kspace * missing, symmetric]))], dim=-3)


def _filtered(image: Tensor, window: Tensor) -> Tensor:
    return ifft(fft(image) * window)


def _on_rows(images: Tensor, windows: Tensor) -> Tensor:
    """The sum of (batch, image, phase, read), each filtered along the phase axis by its own window."""
    return ifft((fft(images, (-2,)) * windows).sum(1), (-2,))
