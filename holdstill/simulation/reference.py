"""A separate reference scan: the same coils, with another contrast and phase, of a head that lay elsewhere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from holdstill.simulation.spins import draw_head_phase, phase_factor

_KNEE = 0.15  # tissue brighter than this looks much alike in a gradient echo with a small flip angle


@dataclass(frozen=True, eq=False)
class ReferenceScan:
    """`phase_terms` are as from `draw_head_phase`. `move` (4, 4) is up to 2 mm and 2 deg along and about each axis."""

    phase_terms: np.ndarray
    move: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator) -> ReferenceScan:
        move = np.eye(4)
        move[:3] = np.c_[Rotation.from_rotvec(rng.uniform(-2, 2, 3), degrees=True).as_matrix(), rng.uniform(-2, 2, 3)]
        return cls(3 * draw_head_phase(rng), move)  # off-resonance adds to a gradient echo's phase

    def image(self, tissue: np.ndarray, points_mm: np.ndarray) -> np.ndarray:
        """Complex (phase, read): how it shows `tissue`, which lies at the head's `points_mm` (3, phase, read)."""
        return 0.6 * abs(tissue) / (abs(tissue) + _KNEE) * phase_factor(self.phase_terms, points_mm)
