"""How near one image is to another. Images are real (phase, read), and only the boolean `head` counts."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from holdstill.simulation.scoring import with_smooth_gain

_EDGES = 0.9  # the quantile of the gradient above which a pixel is on an edge
_LEAST_ERROR = 1e-5  # of the peak, so that equal images have a finite PSNR


def scores(image: np.ndarray, reference: np.ndarray, head: np.ndarray, peak: float) -> dict[str, float]:
    """After a smooth gain, which takes out the scale and the change of the coil's shading."""
    image = with_smooth_gain(image, reference, head)
    error = rms(image - reference, head)
    return {
        "ssim": float(ssim_map(image, reference, peak)[head].mean()),
        "psnr_db": float(-20 * np.log10(max(error / peak, _LEAST_ERROR))),
        "error_fraction": error / rms(reference, head),
    }


def ssim_map(first: np.ndarray, second: np.ndarray, peak: float) -> np.ndarray:
    """The structural similarity of Wang et al. (2004), with their Gaussian window."""
    x, y = first.astype(float) / peak, second.astype(float) / peak
    mean_x, mean_y, squares, product = (
        ndimage.gaussian_filter(each, 1.5, truncate=3.5) for each in (x, y, x * x + y * y, x * y)
    )
    means = mean_x**2 + mean_y**2
    brightness = (2 * mean_x * mean_y + 0.01**2) / (means + 0.01**2)
    return np.asarray(brightness * (2 * (product - mean_x * mean_y) + 0.03**2) / (squares - means + 0.03**2))


def edge_strength(image: np.ndarray, head: np.ndarray, pixel_mm: tuple[float, float]) -> float:
    """The mean of the strongest tenth of the gradients, over the image's own size. It needs no registration."""
    gradients = np.hypot(*np.gradient(image.astype(float), *pixel_mm))[head]
    return float(gradients[gradients >= np.quantile(gradients, _EDGES)].mean()) / rms(image, head)


def rms(image: np.ndarray, head: np.ndarray) -> float:
    return float(np.sqrt(np.mean(image[head].astype(float) ** 2)))
