"""Receive arrays for the virtual scanner."""

from __future__ import annotations

import numpy as np
from scipy import interpolate, special

_GOLDEN_ANGLE_RAD = np.pi * (3 - np.sqrt(5))


def draw_sensitivities(n_coils: int, phase_mm: np.ndarray, read_mm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sensitivities (coil, phase, read) of circular loops wound round a helmet of random size and fit."""
    helmet_mm = np.array([rng.uniform(122, 150), rng.uniform(104, 135)])  # half axes along read and phase
    height_mm = min(5.0 * n_coils, rng.uniform(110, 190))
    loop_mm = np.clip(np.sqrt(helmet_mm.mean() * 2 * max(height_mm, 90) / n_coils) * rng.uniform(0.9, 1.4), 25, 90)
    spacing_rad = _GOLDEN_ANGLE_RAD if n_coils > 10 else 2 * np.pi / n_coils
    angles = rng.uniform(0, 2 * np.pi) + spacing_rad * np.arange(n_coils) + rng.normal(size=n_coils) * 0.05
    heights = np.linspace(-0.5, 0.5, n_coils) * height_mm + rng.uniform(-15, 15)
    centres = np.stack([helmet_mm[0] * np.cos(angles), helmet_mm[1] * np.sin(angles), heights], axis=-1)
    axes = centres * (-1, -1, -0.4)
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)

    coarse_y, coarse_x = (np.linspace(axis[0], axis[-1], 48) for axis in (phase_mm, read_mm))
    points = np.stack(np.broadcast_arrays(coarse_x, coarse_y[:, None], 0.0), axis=-1)
    offsets = points - centres[:, None, None]
    field = _loop_field(offsets, axes[:, None, None], loop_mm)
    delay_rad = np.linalg.norm(offsets, axis=-1) / rng.uniform(90, 400) + rng.uniform(0, 2 * np.pi, (n_coils, 1, 1))
    maps = (field[..., 0] + 1j * field[..., 1]) * np.exp(1j * delay_rad)
    # Arrays differ in how much brighter they are at the scalp than in the middle.
    maps /= np.linalg.norm(maps, axis=0) ** rng.uniform(0.3, 0.9)
    maps /= np.linalg.norm(maps[:, 24, 24])
    along_y, along_x = (
        interpolate.make_interp_spline(coarse, np.eye(len(coarse)))(fine).astype(np.complex64)
        for coarse, fine in ((coarse_y, phase_mm), (coarse_x, read_mm))
    )
    return along_y @ maps.astype(np.complex64) @ along_x.T


def _loop_field(offsets_mm: np.ndarray, axis: np.ndarray, radius_mm: float) -> np.ndarray:
    """The magnetic field (..., 3) of a circular loop, in closed form, softened near its wire."""
    along = (offsets_mm * axis).sum(-1, keepdims=True)
    outward = offsets_mm - along * axis
    across = np.linalg.norm(outward, axis=-1, keepdims=True) + 1e-6
    depth_squared = along**2 + 14.0**2
    far, near = ((radius_mm + sign * across) ** 2 + depth_squared for sign in (1, -1))
    first, second = special.ellipk(1 - near / far), special.ellipe(1 - near / far)
    axial = first + second * (radius_mm**2 - across**2 - depth_squared) / near
    radial = along / across * (second * (radius_mm**2 + across**2 + depth_squared) / near - first)
    return (axial * axis + radial * outward / across) / np.sqrt(far)
