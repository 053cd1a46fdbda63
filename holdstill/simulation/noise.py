"""The receiver's noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_N_READOUTS, _N_SAMPLES = 32, 256


@dataclass(frozen=True, eq=False)
class Noise:
    """`mixer`, complex (coil, coil), makes it from white noise."""

    mixer: np.ndarray

    @classmethod
    def draw(cls, n_coils: int, rng: np.random.Generator, *, correlated: bool = True) -> Noise:
        """Of about unit variance; uneven and correlated, or white."""
        coupling = white_noise((n_coils, n_coils), rng) * rng.uniform(0.1, 0.35) / np.sqrt(n_coils)
        mixer = rng.uniform(0.85, 1.15, (n_coils, 1)) * (np.eye(n_coils) + coupling)
        return cls((mixer if correlated else np.eye(n_coils)).astype(np.complex64))

    def scaled(self, fraction: float, signals: list[np.ndarray]) -> Noise:
        """With this fraction of the energy of `signals`, which are of one size."""
        return Noise(self.mixer * float(np.sqrt(fraction * np.mean([np.mean(abs(each) ** 2) for each in signals]))))

    @property
    def covariance(self) -> np.ndarray | None:
        """Complex (coil, coil); None without noise."""
        return self.mixer @ self.mixer.conj().T if self.mixer.any() else None

    def add(self, twins: list[np.ndarray], rng: np.random.Generator) -> None:
        """Add the same noise to each of these (coil, line, read), in place."""
        noise = np.tensordot(self.mixer, white_noise(twins[0].shape, rng), 1)
        for lines in twins:
            lines += noise

    def scan(self, rng: np.random.Generator) -> np.ndarray | None:
        """A noise scan (readout, coil, sample); None without noise."""
        return self.mixer @ white_noise((_N_READOUTS, len(self.mixer), _N_SAMPLES), rng) if self.mixer.any() else None


def white_noise(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Complex64 of unit variance."""
    return rng.standard_normal((*shape, 2), dtype=np.float32).view(np.complex64)[..., 0] * 0.5**0.5
