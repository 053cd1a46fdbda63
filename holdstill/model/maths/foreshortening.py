"""A tilted cut is longer than its shadow on the volume's planes: by half a millimetre at the scalp, for 6 degrees.

Images are (slice, shot, phase, read), with the centre of the field of view at index 0.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.kernels.compiler import in_lanes
from holdstill.model.kernels.cut import stretch
from holdstill.model.kernels.transform import can_transform, strip
from holdstill.model.maths.fourier import centred, fft, ifft, places_mm
from holdstill.model.maths.warp import shear_phases, shear_steps

_NEGLIGIBLE = 6e-4  # a strain that moves the scalp by a twentieth of a millimetre
_REACH = 8  # pixels on either side of a place, which interpolate all but the edge of k-space to a per cent


class Strains(NamedTuple):
    """Which parts of the stretch are modelled. Each costs about half as much as the rest of the operator."""

    along_read: bool = False
    along_phase: bool = False
    skew: bool = False


def strains_that_matter(slopes: Tensor) -> Tensor:
    """Boolean (3,), as in `Strains`, for all of a stack's `slopes` (..., 2) along read and phase."""
    return _strains(slopes).flatten(0, -2).square().mean(0) > _NEGLIGIBLE**2


class Foreshortening:
    """The linear map from each cut, sampled over the volume's pixels, to the same cut at its true size.

    Along each axis in turn that is a change of scale, and a shear. Both directions may overwrite their argument.
    """

    def __init__(self, grid: Grid, slopes: Tensor, wanted: Strains) -> None:
        self._grid, self._compiled = grid, can_transform(slopes.device, *grid.matrix)
        self._axes = list[tuple[int, Tensor | None, Tensor | None]]()
        *strains, skew = _strains(slopes)[..., None].unbind(-2)
        for axis, strain, used, beside_mm in zip((-1, -2), strains, wanted, places_mm(grid, slopes), strict=False):
            scales, shears = 1 - strain, shear_steps if self._compiled else shear_phases
            if used or wanted.skew:
                self._axes.append(
                    (axis, scales if used else None, shears(skew * beside_mm, grid, axis) if wanted.skew else None)
                )
        self._made = dict[tuple[int, bool], tuple[Tensor, ...]]()

    @property
    def is_needed(self) -> bool:
        return bool(self._axes)

    def __call__(self, images: Tensor) -> Tensor:
        for axis, scales, shear in self._axes:
            images = self._along(images, axis, scales, shear, adjoint=False)
        return images

    def adjoint(self, images: Tensor) -> Tensor:
        for axis, scales, shear in self._axes[::-1]:
            images = self._along(images, axis, scales, shear, adjoint=True)
        return images

    def _along(
        self, images: Tensor, axis: int, scales: Tensor | None, shear: Tensor | None, *, adjoint: bool
    ) -> Tensor:
        count, key = self._grid.matrix[axis], (axis, adjoint and self._compiled)
        if scales is not None and key not in self._made:
            weights, sources = _resampling(count, scales, adjoint=key[1])
            if self._compiled:
                self._made[key] = weights.flatten(0, 1), sources[..., 0].flatten(0, 1) + count // 2
            else:
                self._made[key] = (
                    weights.new_zeros(*weights.shape[:-1], count).scatter_(-1, sources % count, weights),
                )
        if self._compiled:
            images, steps = images.contiguous(), None if shear is None else shear.flatten(0, 1)
            resampling = self._made.get(key, (None, None))
            stretch(
                in_lanes(images.flatten(0, 1)),
                strip(count),
                *resampling,
                steps,
                min(2 * _REACH, count),
                axis == -1,
                adjoint,
            )
            return images
        if shear is not None and adjoint:
            images = ifft(fft(images, (axis,)) * shear.conj(), (axis,))
        for matrix in self._made.get(key, ()):
            parts = torch.view_as_real(images.transpose(axis, -2)).flatten(-2)
            parts = (matrix.mT if adjoint else matrix) @ parts
            images = torch.view_as_complex(parts.unflatten(-1, (-1, 2))).transpose(axis, -2)
        return images if shear is None or adjoint else ifft(fft(images, (axis,)) * shear, (axis,))


def _strains(slopes: Tensor) -> Tensor:
    """(..., 3): the entries of E, where the true image at u is the cut at u - E u."""
    along_read, along_phase = slopes.unbind(-1)
    length = (1 + slopes.square().sum(-1, keepdim=True)).sqrt()
    return torch.stack([along_read**2, along_phase**2, along_read * along_phase], dim=-1) / (length * (1 + length))


def _resampling(count: int, scales: Tensor, *, adjoint: bool) -> tuple[Tensor, Tensor]:
    """Weights (..., place, neighbour) that interpolate at each place times `scales` (..., 1), and those neighbours.

    The window of the sinc ends short of the last neighbour, so that the adjoint needs no more of them.
    """
    places, width = torch.fft.ifftshift(centred(count, scales.device)), min(2 * _REACH, count)
    first = (places / scales if adjoint else places * scales).nan_to_num().floor() + 1 - _REACH
    first = first.clamp(-(count // 2), count - count // 2 - width)
    near = first[..., None] + torch.arange(width, device=scales.device)
    gaps = near * scales[..., None] - places[:, None] if adjoint else (places * scales)[..., None] - near
    return torch.sinc(gaps) * (1 - (gaps / (_REACH - 1)).square()).relu().square(), near.long()
