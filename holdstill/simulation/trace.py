"""Rigid motion of a head in three dimensions, through time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from scipy import interpolate, ndimage, special
from scipy.spatial.transform import Rotation

from holdstill.errors import InputError
from holdstill.simulation.fast_motion import FAST_KINDS, FAST_STEP_S
from holdstill.simulation.protocol import check_choice

Drawn = Literal["still", "nod", "jolt", "jerks", "coughs", "shaking", "tremor"]
_TO_PATIENT = np.array([-1.0, -1.0, 1.0])  # from (right, anterior, superior) to (left, posterior, superior)
_STEP_S = 0.05


@dataclass(frozen=True, eq=False)
class Trace:
    """Poses at rising times. The head glides between them, and rests before the first and after the last.

    Attributes
    ----------
    times_s
        (sample,), from the scan's first train.
    poses
        (sample, 6): shifts in mm to the right, anterior and superior; then pitch, roll and yaw in deg, which are
        right-handed rotations about those axes through the middle of the stack, made in that order before the shift.
    """

    times_s: np.ndarray
    poses: np.ndarray

    def scaled(self, factor: float) -> Trace:
        """The same motion, `factor` times as large."""
        if not np.isfinite(factor):
            raise InputError(f"the scale of the motion must be finite, not {factor}")
        return Trace(self.times_s, self.poses * factor)

    def poses_at(self, times_s: np.ndarray) -> np.ndarray:
        """(time, 6), as `poses`."""
        return self._curve(np.clip(times_s, self.times_s[0], self.times_s[-1]))

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """Matrices (..., 4, 4) that move the head's points, in mm (left, posterior, superior) from its middle."""
        poses = self.poses_at(np.ravel(times_s))
        matrices = np.tile(np.eye(4), (len(poses), 1, 1))
        matrices[:, :3, :3] = Rotation.from_euler("xyz", poses[:, 3:] * _TO_PATIENT, degrees=True).as_matrix()
        matrices[:, :3, 3] = poses[:, :3] * _TO_PATIENT
        return matrices.reshape(*np.shape(times_s), 4, 4)

    @cached_property
    def _curve(self) -> interpolate.PchipInterpolator:
        # Unlike a spline, this does not ring around a sudden move. It divides by slopes, which a dying tail overflows.
        return interpolate.PchipInterpolator(self.times_s, self.poses * (abs(self.poses) > 1e-12))


def draw_trace(kind: Drawn, duration_s: float, rng: np.random.Generator, limit: float = 10.0) -> Trace:
    """A trace that starts at zero, and in which no parameter exceeds `limit`, in mm or deg.

    A ``nod`` is a restless head. A ``jolt`` is one move of 0.2 s, in all six parameters, in the middle of the scan.
    The other kinds are those of `fast_motion`.
    """
    check_choice("motion", kind, get_args(Drawn))
    if not 0 <= limit < np.inf:
        raise InputError(f"the limit of the motion must be finite and not negative, not {limit}")
    if kind == "still":
        return Trace(np.array([0.0, duration_s]), np.zeros((2, 6)))
    if kind == "jolt":
        start_s = rng.uniform(0.25, 0.75) * duration_s
        return Trace(np.array([start_s, start_s + 0.2]), np.outer([0, 1], rng.uniform(-limit, limit, 6)))
    step_s, draw = (_STEP_S, _restless) if kind == "nod" else (FAST_STEP_S, FAST_KINDS[kind])
    times_s = np.arange(0, duration_s + 2 * step_s, step_s)
    poses = draw(times_s, rng)
    poses -= poses[0]
    return Trace(times_s, poses * min(1.0, limit / abs(poses).max().clip(min=1e-12)))


def _restless(times_s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Poses (time, 6) of drift, fidgeting, breathing and a few sudden moves, each of which partly comes back."""
    usual = np.array([0.25, 0.2, 0.4, 1.0, 0.3, 0.35])
    times = times_s[:, None]
    poses = times / 60 * rng.normal(size=6) * usual * 0.8
    fidgets = ndimage.gaussian_filter1d(rng.normal(size=(len(times), 6)), 1.5 / _STEP_S, axis=0)
    poses += fidgets * usual * 1.2
    breath_rad = 2 * np.pi * times / rng.uniform(3.2, 5) + 0.8 * np.sin(times / 5 + rng.uniform(0, 2 * np.pi))
    poses += np.sin(breath_rad) * rng.uniform(0.6, 1.4, 6) * (0.01, 0.04, 0.07, 0.05, 0.01, 0.01)
    n_moves = max(2, round(times_s[-1] / 12))
    for number in range(n_moves):
        since_s = times - times_s[-1] * (number + rng.uniform(0.15, 0.85)) / n_moves
        size = rng.normal(size=6) * usual
        # Each nod heads back toward where the head began, so that a long scan does not wander off.
        pitch_deg = poses[np.argmin(abs(since_s)), 3]
        size[3] = rng.uniform(1, 2.4) * -np.sign(pitch_deg + rng.normal() * 0.5)
        kept = rng.uniform(0.4, 1)
        relaxing = kept + (1 - kept) * np.exp(-np.maximum(since_s, 0) / rng.uniform(1.5, 6))
        poses += size * special.expit(since_s / rng.uniform(0.07, 0.3)) * relaxing
    # A head rotates about the neck and the pillow, so each rotation also shifts the brain.
    poses[:, :3] += np.cross(np.radians(poses[:, 3:]), [0, rng.uniform(20, 50), rng.uniform(10, 40)])
    return poses
