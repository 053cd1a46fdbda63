"""Gaussian priors on the image and the coil maps."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.maths.fourier import blur, centred, power
from holdstill.model.maths.series import READ_PERIOD
from holdstill.search.problem import Estimate, View

# The amplitude allowed outside the head's outline, relative to the head. A tight outline helps to find the poses,
# and would take faint tissue beyond it out of an image.
TIGHT_OUTLINE, LOOSE_OUTLINE = 0.06, 0.2
_COIL_SCALE_MM = 110.0  # a map's spectrum falls steeply for wavelengths shorter than this


@dataclass(frozen=True, eq=False)
class ImagePrior:
    """The image is `mean + envelope * F^-1(v)`, where the samples of v are independent with these `variances`.

    The envelope tells the solver where the head is, which lets fewer lines determine it. All are (phase, read).
    """

    envelope: Tensor
    variances: Tensor
    mean: Tensor | float = 0.0


def typical(values: Tensor, image: Tensor) -> Tensor:
    """The mean of `values` over the head, for each of (..., phase, read)."""
    magnitude = power(image).sqrt() if image.is_complex() else image.abs()
    return (values * magnitude).sum((-2, -1)) / magnitude.sum((-2, -1)).clamp(min=1e-20)


def tissue(smooth: Tensor) -> Tensor:
    """Boolean: where a blurred magnitude stands out. The noise around a small head does not count, however wide."""
    return smooth > 0.25 * typical(smooth, smooth.square())


def shading(estimate: Estimate) -> Tensor:
    """Real (phase, read): the root sum of squares of the maps, kept away from zero.

    Times the image, it gives the coil-combined image, whose noise is much the same everywhere.
    """
    return shading_of(estimate.sensitivity, estimate.image)


def shading_of(squares: Tensor, image: Tensor) -> Tensor:
    """`shading` for the sums of squares of maps, (..., phase, read), and their images."""
    return squares.clamp(min=0.02 * typical(squares, image)[..., None, None] + 1e-20).sqrt()


def head_prior(view: View, estimate: Estimate) -> ImagePrior:
    """An image with the data's own spectrum, mostly where the estimate has its head."""
    gain = shading(estimate)
    support = outline(estimate.image, gain, view.grid, LOOSE_OUTLINE if view.whole else TIGHT_OUTLINE)
    return ImagePrior(support / gain, view.spectrum / support.square().mean())


def head_support(view: View, estimate: Estimate) -> Tensor:
    """The estimate's `outline`."""
    return outline(estimate.image, shading(estimate), view.grid)


def outline(image: Tensor, gain: Tensor, grid: Grid, outside: float = LOOSE_OUTLINE) -> Tensor:
    """Real (..., phase, read): one in the head, and `outside` in the air. `gain` is the images' `shading`."""
    magnitude = blur(power(blur(image, grid, 2.5)).sqrt() * gain, grid, 3.0)
    support = (magnitude / (0.35 * typical(magnitude, magnitude)[..., None, None]).clamp(min=1e-20)).clamp(outside, 1)
    # Dark parts inside the head, such as sinuses and the fluid of a FLAIR, are not air: their faint detail is real.
    return torch.maximum(_enclosed(support), ((blur(support, grid, 14.0) - 0.4) / 0.2).clamp(max=1))


def _enclosed(support: Tensor) -> Tensor:
    """Each pixel, raised to the lowest of the highest values that it sees in the four directions."""
    views = [support.cummax(axis).values for axis in (-2, -1)]
    views += [support.flip(axis).cummax(axis).values.flip(axis) for axis in (-2, -1)]
    return torch.stack(views).amin(0)


def map_precisions(grid: Grid, maps: Tensor) -> Tensor:
    """Real (read term, phase term, 1): inverse prior variances, for maps whose sum of squares is about one."""
    along_read = centred(maps.shape[0], maps.device)[:, None] / (READ_PERIOD * grid.fov_mm[1])
    along_phase = centred(maps.shape[-2], maps.device) / grid.fov_mm[0]
    variances = (1 + (along_read**2 + along_phase**2) * _COIL_SCALE_MM**2) ** -3.5
    return (maps.shape[-1] * variances.sum() / variances)[..., None]
