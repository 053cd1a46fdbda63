"""The part of the `hybrid` network that reads a slice's surroundings, and makes filters from what its rows saw."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from holdstill.model.maths.fourier import power

N_PICTURE_FEATURES = 11
_WIDTH = 16
_ROWS_SEEN = 4  # on either side: the coils reconstruct a row from those near it, if these are sound
_COLUMNS_POOLED, _COLUMNS_ALIKE = 8, 25
_LEFT_OVER, _LEAST_ERROR = 0.1, 0.008  # of the energy that was taken out, and of tissue's brightness
_ROW_SCALES = (4.0, 4.0, 5.0, 0.3, 1.0)


class Context(NamedTuple):
    """What a stack adds. All are real, with a batch axis in front if the image has one. A slice alone has zeros.

    Attributes
    ----------
    pictures
        (7, phase, read), on the image's scale: the volume one slice below, in the reference pose, and above; the
        imaginary part in that pose; both parts of what was taken out of the data; and the residual, weighted by each
        train's offset.
    places
        (3, phase, read): over all lines, the mean and the root mean square of the through-plane offset, in slice
        thicknesses, and the mean share that no train saw.
    rows
        (5, row of k-space, read position), centred: the same three for each row's own train, the log energy that was
        taken out of it, and its train's distrust.
    doubt
        (phase, read), centred k-space: the logarithm of how much less each sample counts than its noise allows.
    scan
        (4,), as `Surroundings.scan`.
    """

    pictures: Tensor
    places: Tensor
    rows: Tensor
    doubt: Tensor
    scan: Tensor

    @classmethod
    def alone(cls, like: Tensor) -> Context:
        """For real (..., phase, read)."""
        *batch, n_rows, n_columns = like.shape
        pictures, places, rows = (like.new_zeros(*batch, n, n_rows, n_columns) for n in (7, 3, 5))
        return cls(pictures, places, rows, torch.zeros_like(like), like.new_zeros(*batch, 4))

    def without_motion(self) -> Context:
        """Only the neighbours and the stack's geometry."""
        pictures = torch.cat([self.pictures[:, :4], 0 * self.pictures[:, 4:]], dim=1)
        return Context(pictures, 0 * self.places, 0 * self.rows, 0 * self.doubt, self.scan)

    def usual_error(self, noise: Tensor) -> Tensor:
        """(batch, 1, read): a first guess at the image's error, from the `noise` (batch,) and what was taken out."""
        taken_out = self.pictures[:, 4:6].square().sum(1).mean(1, keepdim=True)
        taken_out = torch.avg_pool1d(taken_out, _COLUMNS_ALIKE, 1, _COLUMNS_ALIKE // 2, False, False)
        return (noise[:, None, None].square() + _LEFT_OVER * taken_out + _LEAST_ERROR**2).sqrt()

    def beside(self, image: Tensor, detail: Tensor) -> Tensor:
        """(batch, feature, phase, read): the pictures as differences from `image`, all of about unit size.

        `detail` (batch, 1, read) brings the image's errors to that size.
        """
        below, own, above, imaginary, *others = self.pictures.unbind(1)
        in_stack = (self.scan[:, 2:].sum(1) > 0)[:, None, None]
        fine = [own - image.real, imaginary - image.imag, others[0] / 3, others[1] / 3, 2 * others[2]]
        pictures = torch.stack(
            [3 * (below - image.real), 3 * (above - image.real), *(detail * each for each in fine)], 1
        )
        level = (detail / 20).log().expand_as(own)[:, None]
        return torch.cat([(pictures * in_stack[:, None]).asinh(), (4 * self.places).asinh(), level], dim=1)


class Filters(nn.Module):
    """A hypernetwork for filters. A train's error lies on its own rows, and so as ghosts all across the image.

    No convolution reaches that far. These filters do: some act on k-space, and some on its rows at each read position.
    """

    def __init__(self, n_code: int, n_in_kspace: int, n_on_rows: int) -> None:
        super().__init__()
        self.in_kspace = _PerSample(n_code, 8, n_in_kspace, _WIDTH, 0)
        self.on_rows = _PerSample(n_code, 13, n_on_rows, 2 * _WIDTH, _ROWS_SEEN)

    def forward(self, image: Tensor, missing: Tensor, context: Context, code: Tensor) -> tuple[Tensor, Tensor]:
        """Both are real (batch, filter, phase, read), with the centre of k-space at index 0, as `missing` has it."""
        n_rows, n_columns = missing.shape[1:]
        along_phase, along_read = (4 * torch.fft.fftfreq(n, device=image.device).abs() - 1 for n in (n_rows, n_columns))
        own = torch.stack([missing, (missing + 1e-3).log() / 3, torch.fft.ifftshift(context.doubt, (1, 2)) / 2], dim=1)
        places = [each.expand_as(own[:, :1]) for each in (along_phase[:, None], along_read)]
        in_kspace = self.in_kspace(torch.cat([own, _mirrored(own, (2, 3)), *places], dim=1), code)

        rows = [scale * each for scale, each in zip(_ROW_SCALES, context.rows.unbind(1), strict=True)]
        energy = power(torch.fft.fft(image, dim=1, norm="ortho"))
        own = torch.stack([*torch.fft.ifftshift(torch.stack(rows), 2), energy], dim=1)
        own = nn.functional.avg_pool2d(own, (1, _COLUMNS_POOLED), ceil_mode=True)
        own = torch.cat([own[:, :-1], (own[:, -1:] + 1e-5).log() / 4 + 1], dim=1)
        features = torch.cat([own, _mirrored(own, (2,)), along_phase[:, None].expand_as(own[:, :1])], dim=1)
        on_rows = nn.functional.interpolate(self.on_rows(features, code), (n_rows, n_columns), mode="bilinear")
        return in_kspace, on_rows


class _PerSample(nn.Module):
    """The same small network at every sample of k-space, which sees `reach` rows on either side."""

    def __init__(self, n_code: int, n_in: int, n_out: int, width: int, reach: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(
            n_in, width, (2 * reach + 1, 1), padding=(reach, 0), padding_mode="circular" if reach else "zeros"
        )
        self.second, self.last, self.bias = (
            nn.Conv2d(width, width, 1),
            nn.Conv2d(width, n_out, 1),
            nn.Linear(n_code, width),
        )

    def forward(self, features: Tensor, code: Tensor) -> Tensor:
        hidden = self.first(features.contiguous(memory_format=torch.channels_last)) + self.bias(code)[..., None, None]
        hidden = nn.functional.silu(hidden)
        return self.last(hidden + nn.functional.silu(self.second(hidden))).float().contiguous()


def without_lines(missing: Tensor) -> Tensor:
    """(batch, phase, read), with the centre at index 0, averaged over rings: the noise stays, and the gaps go."""
    along_phase, along_read = (torch.fft.fftfreq(n, device=missing.device) for n in missing.shape[1:])
    rings = (32 * torch.hypot(along_phase[:, None], along_read)).round().long().flatten()
    totals = missing.new_zeros(len(missing), 24).index_add_(1, rings, missing.flatten(1))
    return (totals / torch.bincount(rings, minlength=24).clamp(min=1))[:, rings].view_as(missing)


def _mirrored(array: Tensor, axes: tuple[int, ...]) -> Tensor:
    """At the opposite frequency, which holds the same if the image is real."""
    return array.flip(axes).roll((1,) * len(axes), axes)
