"""The coil's shading: one smooth field for a stack, by which its images can be divided.

Near the scalp a few coils give most of the signal, and in the middle all give a little. So the root sum of squares over
a flatter norm of the same coil images follows the shading, and no anatomy is in that ratio.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from holdstill.data import Grid, SliceData

_MATRIX, _WINDOW = 48, 7.0  # of the coarse images, and the Gaussian width of their k-space in samples
_NORM = 0.5
_SMOOTH_MM, _FAR_MM, _OF_FAR = 6.0, 25.0, 0.01  # Gaussian widths; the second carries the field on into the air
_TISSUE = 0.25  # of bright tissue; what is darker counts less, as its ratio is partly that of noise


@dataclass(frozen=True, eq=False)
class CoilRatio:
    """One slice, coarsely: the log of that ratio, and the root sum of squares. Both are (phase, read) over `grid`."""

    log_ratio: np.ndarray
    magnitude: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, data: SliceData) -> CoilRatio:
        lines, rows = (data.calibration.lines, data.calibration.rows) if data.calibration else (data.lines, data.rows)
        kspace = np.zeros((len(lines), _MATRIX, _MATRIX), complex)
        along_phase, along_read = rows - data.grid.matrix[0] // 2, np.arange(lines.shape[2]) - lines.shape[2] // 2
        near, columns = (np.flatnonzero(abs(each) < _MATRIX // 2) for each in (along_phase, along_read))
        kspace[:, along_phase[near, None], along_read[columns]] = lines[:, near[:, None], columns]
        window = np.exp(-0.5 * (fft.fftfreq(_MATRIX, 1 / _MATRIX) / _WINDOW) ** 2)
        images = abs(fft.fftshift(fft.ifft2(kspace * window[:, None] * window), (1, 2)))
        images = images[live] if (live := images.any((1, 2))).any() else images
        magnitude, tiny = np.sqrt(np.mean(images**2, 0)), 1e-9 * images.max() + 1e-300
        log_ratio = np.log((magnitude + tiny) / (np.mean(images**_NORM, 0) ** (1 / _NORM) + tiny))
        return cls(log_ratio, magnitude, Grid((_MATRIX, _MATRIX), data.grid.fov_mm))


def shading_fields(ratios: Sequence[CoilRatio], heights_mm: np.ndarray, output: Grid) -> np.ndarray:
    """Float32 (slice, phase, read) on `output`: about 1 where the coils are alike, and more near any one of them."""
    grid, magnitudes = ratios[0].grid, np.array([each.magnitude for each in ratios])
    logs = np.array([each.log_ratio for each in ratios])
    bright = float(np.percentile(magnitudes / np.exp(logs), 99)) or 1.0
    weights = (magnitudes / (_TISSUE * bright)).clip(1e-3, 1) ** 4

    def smoothed(values: np.ndarray, sigma_mm: float) -> np.ndarray:
        along = np.exp(-0.5 * ((heights_mm[:, None] - heights_mm) / sigma_mm) ** 2)
        values = ndimage.gaussian_filter(values, (0, *(sigma_mm / np.array(grid.pixel_mm))), mode="nearest")
        return np.tensordot(along / along.sum(1, keepdims=True), values, 1)

    sums, totals = (
        smoothed(each, _SMOOTH_MM) + _OF_FAR * smoothed(each, _FAR_MM) for each in (weights * logs, weights)
    )
    logs = sums / totals
    places = [
        (np.arange(n) - n // 2) * size_mm / coarse_mm + _MATRIX // 2
        for n, size_mm, coarse_mm in zip(output.matrix, output.pixel_mm, grid.pixel_mm, strict=True)
    ]
    along_phase, along_read = (
        np.exp(-2 * (each.clip(0, _MATRIX - 1)[:, None] - np.arange(_MATRIX)) ** 2) for each in places
    )
    along_phase, along_read = (each / each.sum(1, keepdims=True) for each in (along_phase, along_read))
    return np.exp(along_phase @ logs @ along_read.T).astype(np.float32)
