"""From the signal in one slice to lines of k-space."""

from __future__ import annotations

import numpy as np
from scipy import fft

from holdstill.data import Grid

_FINENESS = 1.5


def fine_matrix(grid: Grid) -> np.ndarray:
    """How many of the simulation's own pixels (phase, read) span the field of view."""
    return np.array([fft.next_fast_len(int(_FINENESS * n), real=True) for n in grid.matrix])


def fine_axes_mm(grid: Grid, phase_reach_mm: float | None = None) -> list[np.ndarray]:
    """The simulation's pixels over the field of view, or along phase as far as the signal reaches."""
    fine = fine_matrix(grid)
    counts = fine[0] if phase_reach_mm is None else 2 * max(int(phase_reach_mm * fine[0] / grid.fov_mm[0]), 2), fine[1]
    return [(np.arange(count) - count // 2) * fov / n for count, fov, n in zip(counts, grid.fov_mm, fine, strict=True)]


class Receiver:
    """Coils with complex `sensitivities` (coil, phase, read) at the pixels `axes_mm` from `fine_axes_mm`."""

    def __init__(self, grid: Grid, axes_mm: list[np.ndarray], sensitivities: np.ndarray) -> None:
        self._grid, self._axes_mm, self._fine = grid, axes_mm, fine_matrix(grid)
        self._sensitivities = np.ascontiguousarray(sensitivities.transpose(2, 0, 1), np.complex64)
        self._scale = np.float32(np.sqrt(np.prod(grid.matrix)) / np.prod(self._fine))

    def train(
        self, images: np.ndarray, shares: np.ndarray, rows: np.ndarray, fields: np.ndarray | None = None
    ) -> np.ndarray:
        """Lines (coil, echo, read).

        Each echo sees `shares` (part, echo) of complex `images` (part, phase, read), times its own one of the
        `fields` (echo, phase, read).
        """
        cycles = np.outer(rows - self._grid.matrix[0] // 2, self._axes_mm[0] / self._grid.fov_mm[0])
        seen = shares.T.astype(np.complex64) @ np.ascontiguousarray(images.transpose(2, 0, 1), np.complex64)
        seen *= np.exp(-2j * np.pi * cycles).astype(np.complex64)
        if fields is not None:
            seen *= fields.transpose(2, 0, 1)
        return self._along_read(self._sensitivities @ seen.transpose(0, 2, 1))

    def kspace(self, image: np.ndarray) -> np.ndarray:
        """All rows (coil, phase, read) of one complex image (phase, read)."""
        n_fine, n_rows, length = self._fine[0], self._grid.matrix[0], len(image)
        folded = np.zeros((*self._sensitivities.shape[:2], n_fine), np.complex64)
        for start in range(0, length, n_fine):
            part = slice(start, start + n_fine)
            folded[..., : length - start] += self._sensitivities[..., part] * np.ascontiguousarray(
                image.T[:, None, part]
            )
        offsets = np.arange(n_rows) - n_rows // 2
        rows = fft.fft(folded, overwrite_x=True).take(offsets, -1)
        rows *= np.exp(2j * np.pi * offsets * (length // 2) / n_fine).astype(np.complex64)
        return self._along_read(rows)

    def _along_read(self, rows: np.ndarray) -> np.ndarray:
        """From (fine read, coil, line) to k-space (coil, line, read)."""
        n_fine, n_columns = self._fine[1], self._grid.matrix[1]
        offsets = np.arange(n_columns) - n_columns // 2
        centring = np.exp(2j * np.pi * offsets * (n_fine // 2) / n_fine).astype(np.complex64) * self._scale
        return fft.fft(rows.transpose(1, 2, 0)).take(offsets, -1) * centring


def on_scan_grid(fields: np.ndarray, axes_mm: list[np.ndarray], grid: Grid) -> np.ndarray:
    """Smooth `fields` (..., phase, read) from the pixels `axes_mm` to the scan's."""
    for axis, fine_mm, n, size_mm in zip((-2, -1), axes_mm, grid.matrix, grid.pixel_mm, strict=True):
        places = np.interp((np.arange(n) - n // 2) * size_mm, fine_mm, np.arange(len(fine_mm)))
        below, above = (fields.take(each(places).astype(int), axis) for each in (np.floor, np.ceil))
        fields = below + (above - below) * (places % 1).astype(np.float32).reshape(-1, *[1] * (-1 - axis))
    return fields


def to_image(kspace: np.ndarray) -> np.ndarray:
    """The complex images (..., phase, read) of centred k-space."""
    return fft.fftshift(fft.ifft2(fft.ifftshift(kspace, (-2, -1)), norm="ortho"), (-2, -1))


def root_sum_of_squares(kspace: np.ndarray) -> np.ndarray:
    """The magnitude image (phase, read) of centred k-space (coil, phase, read)."""
    return fft.fftshift(np.linalg.norm(fft.ifft2(kspace, norm="ortho"), axis=0))
