"""What changes inside a head that lies still: vessels and fluid pulse with the heart, and eyes move.

Each adds a signal whose mean over time is zero, so it leaves ghosts along the phase axis and no mark on the truth.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from holdstill.simulation.block import Block

Kind = Literal["vessel", "fluid", "eye"]
# Ranges of the radius and of the half-length along the stack in mm, and of the size of the change: a vessel's as a
# share of bright tissue, fluid's as a share of its own signal, and an eye's as a shift in mm.
_RANGES: dict[Kind, tuple[tuple[float, float], ...]] = {
    "vessel": ((1, 4), (10, 80), (0.03, 0.6)),
    "fluid": ((3, 9), (5, 25), (0.03, 0.3)),
    "eye": ((9, 13), (9, 13), (0.1, 1)),
}
_KINDS: tuple[Kind, ...] = ("vessel", "vessel", "vessel", "vessel", "fluid", "eye")
_BEATS_PER_S = (0.8, 1.8)
_HARMONICS = np.arange(1, 4)


@dataclass(frozen=True, eq=False)
class _Spot:
    """A rounded rod along the stack.

    Attributes
    ----------
    lean
        (phase, read): its slope.
    harmonics
        Complex (harmonic, 2): the weights of the heartbeat's cosines and sines. Flow changes phase as well as size.
    follows_echoes
        Otherwise a train keeps the signal with which it was excited.
    gazes, direction_rad
        For an eye: how far (slice, shot) it has moved, and which way.
    """

    kind: Kind
    centre_mm: np.ndarray
    lean: np.ndarray
    radius_mm: float
    half_length_mm: float
    size: float
    harmonics: np.ndarray
    follows_echoes: bool
    gazes: np.ndarray
    direction_rad: float


class Pulsation:
    """A few spots at random places in the tissue of `block`, for trains that start at `starts_s` (slice, shot).

    An echo sees the sum of the spots' `parts`, each times its share.
    """

    def __init__(self, block: Block, starts_s: np.ndarray, rng: np.random.Generator) -> None:
        self._starts_s, self._beats_per_s = starts_s, rng.uniform(*_BEATS_PER_S)
        self._breath_rad = rng.uniform(0, 2 * np.pi)
        in_tissue = np.flatnonzero(block.voxels > 0.15)
        places = rng.choice(in_tissue if len(in_tissue) else block.voxels.size, rng.integers(2, 9))
        indices = np.unravel_index(places, block.voxels.shape)
        centres_mm = np.transpose([axis[index] for axis, index in zip(block.axes_mm, indices, strict=True)])
        self._spots = [self._draw(centre_mm, rng) for centre_mm in centres_mm]

    def _draw(self, centre_mm: np.ndarray, rng: np.random.Generator) -> _Spot:
        kind = _KINDS[rng.integers(len(_KINDS))]
        radius_mm, half_length_mm, size = np.exp(rng.uniform(*np.log(_RANGES[kind]).T)).tolist()
        harmonics = rng.normal(size=(len(_HARMONICS), 2, 2)) @ [1, 1j * rng.random()] / _HARMONICS[:, None]
        harmonics /= np.linalg.norm(harmonics) / np.sqrt(2)
        lean, gazes = 0.25 * rng.normal(size=2), rng.normal(size=self._starts_s.shape)
        follows, direction_rad = rng.random() < 0.5, rng.uniform(0, np.pi)
        return _Spot(kind, centre_mm, lean, radius_mm, half_length_mm, size, harmonics, follows, gazes, direction_rad)

    def parts(self, image: np.ndarray, points_mm: np.ndarray) -> np.ndarray:
        """Complex (spot, phase, read), for a slice's `image` whose pixels lie at the head's (3, phase, read) points."""
        pixel_mm = np.linalg.norm(points_mm[:, [1, 0], [0, 1]] - points_mm[:, :1, 0], axis=0)
        along_phase, along_read = np.gradient(image, *pixel_mm)
        parts = []
        for spot in self._spots:
            offsets_mm = points_mm - spot.centre_mm[:, None, None]
            radii_mm = np.hypot(*(offsets_mm[1:] - spot.lean[:, None, None] * offsets_mm[0]))
            reach = np.square(radii_mm / spot.radius_mm) + np.square(offsets_mm[0] / spot.half_length_mm)
            inside = np.exp(-np.square(reach)) * (reach < 3)
            changes = {
                "vessel": np.exp(1j * np.angle((inside * image).sum())),
                "fluid": image,
                "eye": along_phase * np.cos(spot.direction_rad) + along_read * np.sin(spot.direction_rad),
            }
            parts.append(spot.size * inside * changes[spot.kind])
        return np.array(parts, np.complex64)

    def shares(self, number: int, shot: int, echoes_s: np.ndarray) -> np.ndarray:
        """Complex (spot, echo), of mean zero and mean square one. `echoes_s` count from the train's start."""
        return np.array([self._share(spot, number, shot, echoes_s) for spot in self._spots])

    def _share(self, spot: _Spot, number: int, shot: int, echoes_s: np.ndarray) -> np.ndarray:
        if spot.kind == "eye":
            return np.full(len(echoes_s), spot.gazes[number, shot])
        times_s = self._starts_s[number, shot] + echoes_s * spot.follows_echoes
        # The rate wanders with the breath, so that no TR stays in step with it.
        heart_rad = 2 * np.pi * self._beats_per_s * times_s + 1.5 * np.sin(1.4 * times_s + self._breath_rad)
        angles_rad = np.outer(heart_rad, _HARMONICS)
        return np.cos(angles_rad) @ spot.harmonics[:, 0] + np.sin(angles_rad) @ spot.harmonics[:, 1]
