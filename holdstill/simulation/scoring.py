"""Hold an image against a simulated truth."""

from __future__ import annotations

import numpy as np
from scipy import ndimage


def head_mask(truth: np.ndarray, bright: float) -> np.ndarray:
    """The head with its dark parts, in a slice of a stack whose bright tissue is at `bright`."""
    return np.asarray(ndimage.binary_fill_holes(ndimage.binary_closing(truth > 0.08 * bright, iterations=2)))


def with_smooth_gain(image: np.ndarray, truth: np.ndarray, head: np.ndarray) -> np.ndarray:
    """`image` times the cubic polynomial that brings it nearest to `truth` in the head."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in truth.shape), indexing="ij")
    terms = np.stack([image * y**i * x**j for i in range(4) for j in range(4 - i)], -1)
    return terms @ np.linalg.lstsq(terms[head], truth[head], rcond=None)[0]
