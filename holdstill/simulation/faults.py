"""Faults of the hardware, which spoil an image without any motion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from holdstill.simulation.noise import white_noise
from holdstill.simulation.spins import Physics


@dataclass(frozen=True, eq=False)
class Faults:
    """Where each fault strikes if it is switched on. Sizes are in standard deviations of the whole scan's signal.

    Attributes
    ----------
    dead_coil, noisy_coil, onset_s
        From this time on, one coil gives no signal, and one gets more noise, of `noise_size`.
    zipper_place, zipper_sizes
        Where a stray tone shows along the readout, in fields of view from the middle; and complex (coil,).
    """

    dead_coil: int
    noisy_coil: int
    onset_s: float
    noise_size: float
    zipper_place: float
    zipper_sizes: np.ndarray

    @classmethod
    def draw(cls, n_coils: int, duration_s: float, rng: np.random.Generator) -> Faults:
        dead, noisy = rng.integers(n_coils, size=2).tolist()
        noise_size, zipper_size = np.exp(rng.uniform(np.log([0.2, 0.03]), np.log([2, 0.3]))).tolist()
        onset_s, place = rng.uniform(0.3, 0.7) * duration_s, rng.uniform(-0.35, 0.35)
        return cls(dead, noisy, onset_s, noise_size, place, zipper_size * white_noise((n_coils,), rng))

    def strike(
        self, twins: list[np.ndarray], times_s: np.ndarray, unit: float, physics: Physics, rng: np.random.Generator
    ) -> None:
        """Spoil each of these (coil, line, read) alike, in place. Their lines were read at `times_s`."""
        late, n_samples = times_s >= self.onset_s, twins[0].shape[2]
        noise = unit * self.noise_size * white_noise((int(late.sum()), n_samples), rng)
        # The tone is not locked to the sequence, so each line meets it at another phase.
        cycles = rng.random((len(times_s), 1)) - self.zipper_place * np.arange(n_samples)
        for lines in twins:
            if physics.coil_dropout:
                lines[self.dead_coil, late] = 0
            if physics.noisy_coil:
                lines[self.noisy_coil, late] += noise
            if physics.zipper:
                lines += unit * self.zipper_sizes[:, None, None] * np.exp(2j * np.pi * cycles)
