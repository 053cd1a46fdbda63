"""Cubic splines, by which the simulator moves and resamples everything."""

from __future__ import annotations

import numpy as np
from scipy import interpolate, ndimage, sparse


def spline_basis(knots: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Float32 (place, knot): cubic interpolation as a matrix."""
    return interpolate.make_interp_spline(knots, np.eye(len(knots)))(places).astype(np.float32)


def upsampled(fields: np.ndarray, knots_mm: list[np.ndarray], axes_mm: list[np.ndarray]) -> np.ndarray:
    """Complex `fields` (field, phase, read) from their knots to finer axes. In memory, the read axis comes first."""
    along_phase, along_read = map(spline_basis, knots_mm, axes_mm)
    halfway = np.ascontiguousarray((along_phase @ fields.astype(np.complex64)).transpose(2, 0, 1))
    fine = along_read @ halfway.view(np.float32).reshape(len(halfway), -1)
    return fine.view(np.complex64).reshape(-1, *halfway.shape[1:]).transpose(1, 2, 0)


def sampled(coefficients: np.ndarray, axes_mm: list[np.ndarray], points_mm: np.ndarray) -> np.ndarray:
    """The B-spline with `coefficients` at the evenly spaced `axes_mm`, at `points_mm` (axis, ...); zero outside."""
    places = [(each - axis[0]) / (axis[1] - axis[0]) for each, axis in zip(points_mm, axes_mm, strict=True)]
    return ndimage.map_coordinates(coefficients, places, prefilter=False)


def spline_matrix(places: list[np.ndarray], shape: tuple[int, ...]) -> sparse.csr_matrix:
    """(point, coefficient): the cubic B-spline of an array of this shape, which is zero outside, at `places`."""
    n_points = len(places[0])
    weights, indices = np.ones((n_points, 1), np.float32), np.zeros((n_points, 1), int)
    for place, size in zip(places, shape, strict=True):
        taps = np.floor(place).astype(int)[:, None] + np.arange(-1, 3)
        distance = abs(taps - place[:, None])
        own = ((2 - distance) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6 * ((taps >= 0) & (taps < size))
        weights = (weights[:, :, None] * own[:, None].astype(np.float32)).reshape(n_points, -1)
        indices = (indices[:, :, None] * size + taps.clip(0, size - 1)[:, None]).reshape(n_points, -1)
    starts = np.arange(n_points + 1) * weights.shape[1]
    return sparse.csr_matrix((weights.ravel(), indices.ravel(), starts), (n_points, int(np.prod(shape))))
