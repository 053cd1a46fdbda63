"""A skull that follows a trace, on a trunk that lies still, and a jaw.

Each of these three parts has a rigid pose, as in `block`. Every point moves by its own shares of the three.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from holdstill.simulation.fast_motion import episodes, smooth_step
from holdstill.simulation.layout import Layout
from holdstill.simulation.spins import Physics
from holdstill.simulation.trace import Trace

# From positions along phase and along read to float32 shares (part, phase, read), or (1, 1, 1) for the skull alone.
Shares = Callable[[np.ndarray, np.ndarray], np.ndarray]
# From the middle of the brain, as (left, posterior, superior).
_SKULL_BASE_MM, _NECK_MM = -70.0, 80.0
_JAW_TOP_MM, _JAW_EDGE_MM, _HINGE_MM = -85.0, 25.0, np.array([0.0, -5.0, -60.0])


class Body:
    """The trunk stays where the skull was when the scan began."""

    def __init__(
        self, trace: Trace, layout: Layout, physics: Physics, duration_s: float, rng: np.random.Generator
    ) -> None:
        self._trace, self._physics, self._frame = trace, physics, np.eye(4)
        self._frame[:3, :3] = layout.axes()
        self._to_brain = np.c_[layout.axes().T, layout.offset_mm * layout.axes()[0]]
        self._trunk = self._frame @ trace.at(np.array(0.0)) @ self._frame.T
        self._times_s = np.arange(0, duration_s + 0.1, 0.02)
        self._opening_deg = np.zeros_like(self._times_s)
        for since_s in episodes(self._times_s, 6, rng):  # swallowing, or a word
            course = np.sin(np.pi * np.clip(since_s / rng.uniform(0.8, 3), 0, 1)) ** 2
            self._opening_deg += rng.uniform(1.5, 5) * course * physics.jaw

    def poses_at(self, times_s: np.ndarray) -> np.ndarray:
        """(..., part, 4, 4) for the skull, the trunk and the jaw."""
        skull = self._trace.at(times_s)
        angles_deg = np.interp(np.ravel(times_s), self._times_s, self._opening_deg)
        hinge, hinge_mm = np.tile(np.eye(4), (len(angles_deg), 1, 1)), _HINGE_MM - self._to_brain[:, 3]
        hinge[:, :3, :3] = Rotation.from_rotvec(np.outer(angles_deg, [1, 0, 0]), degrees=True).as_matrix()
        hinge[:, :3, 3] = hinge_mm - hinge[:, :3, :3] @ hinge_mm
        skull, jaw = (self._frame @ each @ self._frame.T for each in (skull, skull @ hinge.reshape(skull.shape)))
        return np.stack(np.broadcast_arrays(skull, self._trunk, jaw), -3)

    def shares(self, offset_mm: float, axes_mm: list[np.ndarray]) -> tuple[Shares, Shares]:
        """In the slice at this offset: by the scanner's coordinates, and by the head's, which span `axes_mm`.

        They are those of the tissue that lay there when the scan began.
        """
        by_scanner = to_head(self._trunk, offset_mm)
        by_head = by_scanner @ np.linalg.inv(by_scanner[1:])
        if (self._shares(by_head, *(axis[[0, -1]] for axis in axes_mm))[0] == 1).all():
            return rigid, rigid
        return lambda *axes: self._shares(by_scanner, *axes), lambda *axes: self._shares(by_head, *axes)

    def _shares(self, to_points: np.ndarray, phase_mm: np.ndarray, read_mm: np.ndarray) -> np.ndarray:
        _, back_mm, up_mm = blended((self._to_brain @ to_points)[None], rigid, phase_mm, read_mm)
        trunk = smooth_step((_SKULL_BASE_MM - up_mm) / _NECK_MM) * self._physics.neck
        jaw = smooth_step((_JAW_TOP_MM - up_mm) / _JAW_EDGE_MM) * smooth_step(-back_mm / _JAW_EDGE_MM)
        jaw *= self._physics.jaw
        return np.stack([1 - trunk - jaw, trunk, jaw])


def rigid(phase_mm: np.ndarray, read_mm: np.ndarray) -> np.ndarray:
    """The `Shares` of a slice that holds only the skull."""
    return np.ones((1, 1, 1), np.float32)


def to_head(poses: np.ndarray, offset_mm: float) -> np.ndarray:
    """(..., 4, 3): from (phase, read, 1) in the slice at this offset to the head's point in `poses` (..., 4, 4)."""
    return np.linalg.inv(poses) @ np.array([[0, 0, offset_mm], [1, 0, 0], [0, 1, 0], [0, 0, 1]])


def blended(linear: np.ndarray, shares: Shares, phase_mm: np.ndarray, read_mm: np.ndarray) -> np.ndarray:
    """Float32 (..., phase, read): each part's `linear` (part, ..., 3) functions of (phase, read, 1), by its share."""
    phase, read = phase_mm.astype(np.float32)[:, None], read_mm.astype(np.float32)
    terms, weights = np.moveaxis(linear, -1, 1).astype(np.float32)[..., None, None], shares(phase_mm, read_mm)
    skull, *others = (a * phase + (b * read + c) for a, b, c in terms[: len(weights)])
    return skull + sum(weight * (each - skull) for weight, each in zip(weights[1:], others, strict=True))
