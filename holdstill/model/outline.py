"""Where the head is in an image. All arrays are (..., phase, read), centred."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.maths.fourier import blur, power, refined

# The amplitude that is allowed outside the outline, against the head's. A tight outline helps to find the poses, and
# would take faint tissue beyond it out of an image.
TIGHT_OUTLINE, LOOSE_OUTLINE = 0.06, 0.2
_DENOISING_MM, _SOFTENING_MM = 2.5, 3.0  # Gaussian widths, before and after the magnitude is taken
_INSIDE = 0.35  # of the head's typical magnitude: anything brighter is wholly inside
_CAVITY_MM = 14.0  # a Gaussian width that bridges sinuses and ventricles
_SURROUNDED = (0.4, 0.6)  # the share of head around a pixel at which it begins to count as a cavity, and does so fully
_TISSUE = 0.25  # of the typical magnitude, once blurred; noise stays below it
_LEAST_SQUARES = 0.02  # of their typical value; the sensitivities outside the head are not to be divided by


def typical(values: Tensor, image: Tensor) -> Tensor:
    """(..., 1, 1): the mean of `values` over the head."""
    magnitude = power(image).sqrt() if image.is_complex() else image.abs()
    return (values * magnitude).sum((-2, -1), keepdim=True) / magnitude.sum((-2, -1), keepdim=True).clamp(min=1e-20)


def tissue(smooth: Tensor) -> Tensor:
    """Boolean: where a blurred magnitude stands out. The noise around a small head does not count, however wide."""
    return smooth > _TISSUE * typical(smooth, smooth.square())


def shading(squared_sensitivities: Tensor, image: Tensor) -> Tensor:
    """The root sum of squares of the sensitivities, kept away from zero.

    Times the image, it gives the coil-combined image, whose noise is much the same everywhere.
    """
    return squared_sensitivities.clamp(min=_LEAST_SQUARES * typical(squared_sensitivities, image) + 1e-20).sqrt()


def outline(image: Tensor, gain: Tensor, grid: Grid, outside: float = LOOSE_OUTLINE) -> Tensor:
    """One in the head, and `outside` in the air. `gain` is the image's `shading`."""
    magnitude = blur(power(blur(image, grid, _DENOISING_MM)).sqrt() * gain, grid, _SOFTENING_MM)
    support = (magnitude / (_INSIDE * typical(magnitude, magnitude)).clamp(min=1e-20)).clamp(outside, 1)
    # Dark parts inside the head, such as sinuses and the fluid of a FLAIR, are not air: their faint detail is real.
    cavities = (blur(support, grid, _CAVITY_MM) - _SURROUNDED[0]) / (_SURROUNDED[1] - _SURROUNDED[0])
    return torch.maximum(_enclosed(support), cavities.clamp(max=1))


def on_matrix(outlines: Tensor, matrix: tuple[int, int]) -> Tensor:
    """Through k-space, which keeps the centre where it is."""
    scale = (matrix[0] * matrix[1] / (outlines.shape[-2] * outlines.shape[-1])) ** 0.5
    return (refined(outlines + 0j, matrix).real * scale).clamp(outlines.min(), outlines.max())


def _enclosed(support: Tensor) -> Tensor:
    """Each pixel, raised to the lowest of the highest values that it sees in the four directions."""
    highest = [support.cummax(axis).values for axis in (-2, -1)]
    highest += [support.flip(axis).cummax(axis).values.flip(axis) for axis in (-2, -1)]
    return torch.stack(highest).amin(0)
