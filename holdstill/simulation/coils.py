"""Receive arrays for the virtual scanner."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

_GOLDEN_ANGLE_RAD = np.pi * (3 - np.sqrt(5))


@dataclass(frozen=True, eq=False)
class Helmet:
    """Circular loops wound round a head. Points are (anterior, right, superior), in mm from the head's middle."""

    centres_mm: np.ndarray
    loop_mm: float
    mm_per_rad: float
    phases_rad: np.ndarray
    evenness: float

    @classmethod
    def draw(cls, n_coils: int, rng: np.random.Generator) -> Helmet:
        """A helmet of random size and fit."""
        half_mm = np.array([rng.uniform(122, 150), rng.uniform(104, 135)])
        height_mm = min(5.0 * n_coils, rng.uniform(110, 190))
        loop_mm = np.clip(np.sqrt(half_mm.mean() * 2 * max(height_mm, 90) / n_coils) * rng.uniform(0.9, 1.4), 25, 90)
        spacing_rad = _GOLDEN_ANGLE_RAD if n_coils > 10 else 2 * np.pi / n_coils
        angles = rng.uniform(0, 2 * np.pi) + spacing_rad * np.arange(n_coils) + rng.normal(size=n_coils) * 0.05
        heights = np.linspace(-0.5, 0.5, n_coils) * height_mm + rng.uniform(-15, 15)
        centres = np.stack([half_mm[0] * np.cos(angles), half_mm[1] * np.sin(angles), heights], axis=-1)
        return cls(centres, loop_mm, rng.uniform(90, 400), rng.uniform(0, 2 * np.pi, n_coils), rng.uniform(0.3, 0.9))

    def sensitivities(self, points_mm: np.ndarray) -> np.ndarray:
        """Complex (coil, row, column) at points (row, column, 3)."""
        axes = self.centres_mm * (-1, -1, -0.4)
        axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
        offsets = points_mm - self.centres_mm[:, None, None]
        field = _loop_field(offsets, axes[:, None, None], self.loop_mm)
        delay_rad = np.linalg.norm(offsets, axis=-1) / self.mm_per_rad + self.phases_rad[:, None, None]
        maps = (field[..., 0] + 1j * field[..., 1]) * np.exp(1j * delay_rad)
        # Arrays differ in how much brighter they are at the scalp than in the middle.
        return maps / np.linalg.norm(maps, axis=0) ** self.evenness


def draw_sensitivities(n_coils: int, phase_mm: np.ndarray, read_mm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sensitivities (coil, phase, read) in the middle axial plane of a random helmet."""
    coarse_y, coarse_x = (np.linspace(axis[0], axis[-1], 48) for axis in (phase_mm, read_mm))
    points = np.stack(np.broadcast_arrays(coarse_x, coarse_y[:, None], 0.0), axis=-1)
    maps = Helmet.draw(n_coils, rng).sensitivities(points)
    maps /= np.linalg.norm(maps[:, 24, 24])
    along_y, along_x = (
        interpolate.make_interp_spline(coarse, np.eye(len(coarse)))(fine).astype(np.complex64)
        for coarse, fine in ((coarse_y, phase_mm), (coarse_x, read_mm))
    )
    return along_y @ maps.astype(np.complex64) @ along_x.T


def fixed_array(n_coils: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """`draw_sensitivities` with always the same helmet, since the paper's network is tied to its coil."""
    return lambda phase_mm, read_mm: draw_sensitivities(n_coils, phase_mm, read_mm, np.random.default_rng(0))


def draw_noise_mixer(n_coils: int, rng: np.random.Generator) -> np.ndarray:
    """Complex (coil, coil), which makes white noise uneven and correlated."""
    coupling = white_noise((n_coils, n_coils), rng) * rng.uniform(0.1, 0.35) / np.sqrt(n_coils)
    return rng.uniform(0.85, 1.15, (n_coils, 1)) * (np.eye(n_coils) + coupling)


def white_noise(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Complex64 of unit variance."""
    return rng.standard_normal((*shape, 2), dtype=np.float32).view(np.complex64)[..., 0] * 0.5**0.5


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
