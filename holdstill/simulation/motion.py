"""In-plane motion from shot to shot."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np

from holdstill.errors import InputError
from holdstill.simulation.protocol import Protocol, check_choice

Motion = Literal["still", "step", "walk", "drift"]


def draw_poses(kind: Motion, protocol: Protocol, rng: np.random.Generator, limit: float = 10.0) -> np.ndarray:
    """Poses (shot, 3) as (read_mm, phase_mm, rotation_deg), zero at the centre shot.

    A ``step`` is one jump between two shots, a ``walk`` a random move before every shot, and a ``drift`` a
    steady slide. No parameter exceeds `limit`, in mm or deg.
    """
    check_choice("motion", kind, get_args(Motion))
    if not 0 <= limit < np.inf:
        raise InputError(f"the limit of the motion must be finite and not negative, not {limit}")
    n_shots = protocol.n_shots
    poses = np.zeros((n_shots, 3))
    if kind == "step" and n_shots > 1:
        poses[rng.integers(1, n_shots) :] = rng.uniform(-limit, limit, 3)
    elif kind == "walk":
        poses = np.cumsum(rng.normal(size=(n_shots, 3)), axis=0) * 0.45 * limit / np.sqrt(n_shots)
    elif kind == "drift":
        poses = np.linspace(0, 1, n_shots)[:, None] * rng.uniform(-limit, limit, 3)
    return np.clip(poses - poses[protocol.centre_shot], -limit, limit)
