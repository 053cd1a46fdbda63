"""Receive arrays for the virtual scanner."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from holdstill.simulation.splines import upsampled

# From positions in mm along phase and along read to sensitivities (coil, phase, read).
ReceiveArray = Callable[[np.ndarray, np.ndarray], np.ndarray]
_N_KNOTS = 48
_GOLDEN_ANGLE_RAD = np.pi * (3 - np.sqrt(5))


@dataclass(frozen=True, eq=False)
class Helmet:
    """Circular loops wound round a head. Points are (anterior, right, superior), in mm from the head's middle."""

    centres_mm: np.ndarray
    loop_mm: float
    mm_per_rad: float
    phases_rad: np.ndarray
    evenness: float
    lean: float = 0.4  # 0 for loops on a cylinder, and 1 for loops that face the middle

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

    @classmethod
    def draw_close(cls, n_coils: int, rng: np.random.Generator) -> Helmet:
        """A dome a finger's width from the scalp, whose shading nothing evens out."""
        half_mm = rng.uniform((108, 88, 96), (116, 94, 104))
        sines = 1 - 1.6 * (np.arange(n_coils) + 0.5) / n_coils  # from the vertex to the ears, in equal areas
        angles = rng.uniform(0, 2 * np.pi) + _GOLDEN_ANGLE_RAD * np.arange(n_coils)
        radii = np.sqrt(1 - np.maximum(sines, 0) ** 2)  # open below, for the face and the neck
        centres = np.stack([radii * np.cos(angles), radii * np.sin(angles), sines], -1) * half_mm
        loop_mm = np.clip(190 / np.sqrt(n_coils), 22, 70)
        phases_rad = rng.uniform(0, 2 * np.pi, n_coils)
        return cls(centres, loop_mm, rng.uniform(90, 400), phases_rad, 0.0, 1.0)

    def sensitivities(self, points_mm: np.ndarray) -> np.ndarray:
        """Complex (coil, row, column) at points (row, column, 3)."""
        axes = self.centres_mm * (-1, -1, -self.lean)
        axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
        offsets = points_mm - self.centres_mm[:, None, None]
        field = _loop_field(offsets, axes[:, None, None], self.loop_mm)
        delay_rad = np.linalg.norm(offsets, axis=-1) / self.mm_per_rad + self.phases_rad[:, None, None]
        values = (field[..., 0] + 1j * field[..., 1]) * np.exp(1j * delay_rad)
        # Arrays differ in how much brighter they are at the scalp than in the middle.
        return values / np.linalg.norm(values, axis=0) ** self.evenness

    def in_slice(self, frame: np.ndarray, axes_mm: list[np.ndarray], unit_mm: np.ndarray) -> np.ndarray:
        """Complex64 (coil, phase, read), with a root sum of squares of 1 at the point `unit_mm`.

        The rows of `frame` (3, 3) are the slice's phase direction, its read direction and its middle.
        """
        knots_mm = [np.linspace(axis[0], axis[-1], _N_KNOTS) for axis in axes_mm]
        points_mm = np.stack(np.broadcast_arrays(knots_mm[0][:, None], knots_mm[1], 1.0), -1) @ frame
        unit = np.linalg.norm(self.sensitivities(unit_mm[None, None]))
        return upsampled(self.sensitivities(points_mm) / unit, knots_mm, axes_mm)


def draw_sensitivities(n_coils: int, phase_mm: np.ndarray, read_mm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sensitivities (coil, phase, read) in the middle axial plane of a random helmet."""
    # Method paper's weights are tied to this scale.
    middle_mm = [np.linspace(axis[0], axis[-1], _N_KNOTS)[_N_KNOTS // 2] for axis in (read_mm, phase_mm)]
    frame = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    return Helmet.draw(n_coils, rng).in_slice(frame, [phase_mm, read_mm], np.array([*middle_mm, 0]))


def fixed_array(n_coils: int) -> ReceiveArray:
    """`draw_sensitivities` with always the same helmet, since the paper's network is tied to its coil."""
    return lambda phase_mm, read_mm: draw_sensitivities(n_coils, phase_mm, read_mm, np.random.default_rng(0))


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
