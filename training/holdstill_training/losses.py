"""Differentiable measures of image quality."""

from __future__ import annotations

import torch
from torch import Tensor

_WINDOW = 7


def ssim(image: Tensor, truth: Tensor, data_range: float) -> Tensor:
    """Structural similarity (Wang et al. 2004) of (batch, phase, read) images, as a map without the border."""
    products = torch.stack([image, truth, image * image, truth * truth, image * truth], dim=1)
    along_phase, along_read = (_running_mean(n, image) for n in image.shape[1:])
    mean, true_mean, square, true_square, product = (along_phase @ products @ along_read.T).unbind(1)
    unbiased = _WINDOW**2 / (_WINDOW**2 - 1)
    variances = unbiased * (square - mean**2 + true_square - true_mean**2)
    covariance = unbiased * (product - mean * true_mean)
    dark, flat = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2
    return (
        (2 * mean * true_mean + dark) * (2 * covariance + flat) / ((mean**2 + true_mean**2 + dark) * (variances + flat))
    )


def _running_mean(n: int, like: Tensor) -> Tensor:
    """(window, n). Two such products are several times faster than pooling."""
    return like.new_ones(n - _WINDOW + 1, n).triu().tril(_WINDOW - 1) / _WINDOW
