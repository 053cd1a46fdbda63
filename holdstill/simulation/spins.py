"""How much signal the head gives: slice profile, spin history, echo decay and phase."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from holdstill.simulation.layout import ECHO_SPACING_S
from holdstill.simulation.protocol import Protocol

T1_S = 1.3
_T2_S = 0.11  # of ordinary tissue, as a train with reduced flip angles sees it
_BRIGHT_T2_RATIO = 3.0
_SATURATED_WIDTH = 1.15  # refocusing pulses are wider than the slice


@dataclass(frozen=True)
class Physics:
    """What real scans have, and a rigid model of the head does not. Each can be switched off.

    Attributes
    ----------
    coils_in_3d
        Sensitivities change from slice to slice. They are fixed in the scanner either way.
    head_phase, slice_phase, train_phase
        A smooth phase that moves with the head, a plane of phase for each slice, and about 0.03 rad for each train.
    echo_decay, uneven_echoes
        Signal falls along a train, more slowly in bright tissue; and its first echoes swing about that curve.
    motion_in_train
        Each echo sees the head where it then is.
    spin_history
        Tissue that an earlier train met has not recovered fully.
    fold_over
        A head wider than the field of view wraps round in the phase direction.
    pulsation
        Vessels, fluid and eyes change from train to train, alike in the still scan. Only this is off by default.
    """

    coils_in_3d: bool = True
    head_phase: bool = True
    slice_phase: bool = True
    train_phase: bool = True
    echo_decay: bool = True
    uneven_echoes: bool = True
    motion_in_train: bool = True
    spin_history: bool = True
    fold_over: bool = True
    correlated_noise: bool = True
    noise_scan: bool = True
    pulsation: bool = False

    @classmethod
    def only(cls, *names: str) -> Physics:
        """These effects and no others."""
        return cls(**dict.fromkeys((each.name for each in fields(cls)), False) | dict.fromkeys(names, True))


def slice_profile(distance_mm: np.ndarray, thickness_mm: float) -> np.ndarray:
    """Half its height at half the thickness, with edges that rise from 10 to 90 % in a third of the thickness."""
    scaled, half = distance_mm / np.float32(0.15 * thickness_mm), np.float32(0.5 / 0.15)
    return (np.tanh(scaled + half) - np.tanh(scaled - half)) / 2


@dataclass(frozen=True, eq=False)
class Pulses:
    """A train, and the earlier ones that the head still feels.

    Attributes
    ----------
    planes
        (train, 4), oldest first and this train last: from the head's point (x, 1) to its distance from that slice.
    times_s
        (train,)
    """

    planes: np.ndarray
    times_s: np.ndarray
    thickness_mm: float

    def __call__(self, *axes_mm: np.ndarray) -> np.ndarray:
        """The signal on this grid of the head's points, where a rested one in the middle of the slice gives 1."""
        stacking, phase, read = np.ix_(*(axis.astype(np.float32) for axis in axes_mm))
        distances = (a * stacking + (b * phase + c * read + d) for a, b, c, d in self.planes.astype(np.float32))
        magnetisation = np.ones((), np.float32)
        for remaining in np.exp(-np.diff(self.times_s) / T1_S).astype(np.float32):
            spared = 1 - slice_profile(next(distances), _SATURATED_WIDTH * self.thickness_mm)
            magnetisation = 1 - remaining * (1 - magnetisation * spared)
        return magnetisation * slice_profile(next(distances), self.thickness_mm)


def split_tissues(image: np.ndarray) -> np.ndarray:
    """(2, ...): the parts of an image with a short and a long T2. An image holds no T2, so bright counts as long."""
    long = image * (0.5 + 0.5 * np.tanh((image - 0.65) / 0.2))
    return np.stack([image - long, long])


def echo_amplitudes(protocol: Protocol, physics: Physics) -> tuple[np.ndarray, np.ndarray]:
    """Real (2, echo) for the two tissues, and a complex factor (echo,) for both; 1 at the centre of k-space."""
    trains = protocol.trains()
    echoes = np.arange(max(map(len, trains)))
    centre = int(np.argmax(trains[protocol.centre_shot] == protocol.grid.matrix[0] // 2))
    rate = (protocol.echo_decay / len(echoes) or ECHO_SPACING_S / _T2_S) * physics.echo_decay
    amplitudes = np.exp(-np.outer([rate, rate / _BRIGHT_T2_RATIO], echoes - centre))
    swing = 1 - 0.12 * (-0.55) ** echoes * physics.uneven_echoes
    return amplitudes * swing / swing[centre], np.exp(1j * protocol.echo_phase_rad * ((echoes - centre) % 2))


def draw_head_phase(rng: np.random.Generator) -> np.ndarray:
    """(4, 4): the phase in rad at the head's point p = (x in mm, 1) is p' Q p."""
    terms = rng.normal(size=(4, 4)) * rng.uniform(0.15, 0.45)
    scale = np.array([0.01, 0.01, 0.01, 1.0])
    return terms * np.outer(scale, scale)
