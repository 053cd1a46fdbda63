"""The effects that can be switched, and how much signal tissue gives: slice profile, echo decay and phase."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from holdstill.simulation.protocol import Protocol

T1_S, FLUID_T1_S = 1.3, 4.0
_T2S_S = np.array([0.11, 0.33, 2.0])  # of ordinary tissue, bright tissue and fluid, in a train of reduced flip angles
REFOCUSED_WIDTH = 1.15  # of the slice's


@dataclass(frozen=True)
class Physics:
    """What real scans have, and a rigid model of the head does not. Each can be switched.

    Attributes
    ----------
    coils_in_3d
        Sensitivities change from slice to slice. They are fixed in the scanner either way.
    head_phase, slice_phase, train_phase
        A smooth phase that moves with the head, a plane of phase for each slice, and about 0.03 rad for each train.
    echo_decay, uneven_echoes
        Signal falls along a train, more slowly in bright tissue; and its first echoes swing about that curve.
    motion_in_train
        Each echo sees the head where it then is. Otherwise the head holds the pose of the train's middle, and the
        next three do nothing.
    carried_tissue
        Tissue is chosen at the excitation, and fades as it leaves the refocusing slab. Otherwise it is chosen at the
        train's middle, and stays.
    speed_phase
        Odd echoes have a phase in proportion to the local velocity.
    acceleration_phase
        With `speed_phase`: an echo undoes the phase of the one before only as far as the velocity is still the same.
    spin_history
        Tissue that an earlier train met has not recovered fully.
    missed_inversion
        An inversion meets the head where it then is. Otherwise it meets what its train will excite.
    fluid
        Fluid has a T1 and a T2 of its own. With inversions it always has.
    neck, jaw
        The neck and the jaw follow the skull less and less; and the jaw also moves by itself.
    reference_pose
        The head lies elsewhere during a separate reference scan.
    fold_over
        A head wider than the field of view wraps round in the phase direction.
    close_coil
        A close-fitting coil, in which the scalp is several times as bright as the middle of the brain.
    pulsation
        Vessels, fluid and eyes change from train to train, alike in the still scan.
    coil_dropout, noisy_coil, zipper
        Faults, alike in the still scan: from mid-scan a coil gives only noise, or much more noise; a stray tone.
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
    carried_tissue: bool = True
    speed_phase: bool = True
    acceleration_phase: bool = False
    missed_inversion: bool = True
    fluid: bool = True
    neck: bool = True
    jaw: bool = False
    reference_pose: bool = True
    close_coil: bool = False
    coil_dropout: bool = False
    noisy_coil: bool = False
    zipper: bool = False

    @classmethod
    def only(cls, *names: str) -> Physics:
        """These effects and no others."""
        return cls(**dict.fromkeys((each.name for each in fields(cls)), False) | dict.fromkeys(names, True))


def slice_profile(distance_mm: np.ndarray, thickness_mm: float) -> np.ndarray:
    """Half its height at half the thickness, with edges that rise from 10 to 90 % in a third of the thickness."""
    scaled, half = distance_mm / np.float32(0.15 * thickness_mm), np.float32(0.5 / 0.15)
    return (np.tanh(scaled + half) - np.tanh(scaled - half)) / 2


def split_tissues(image: np.ndarray) -> list[np.ndarray]:
    """The parts of an image with a short and a longer T2. An image holds no T2, so bright counts as long."""
    long = image * (0.5 + 0.5 * np.tanh((image - 0.65) / 0.2))
    return [image - long, long]


def echo_amplitudes(protocol: Protocol, physics: Physics) -> tuple[np.ndarray, np.ndarray]:
    """Real (3, echo) for the two tissues and fluid, and a complex factor (echo,) for all; 1 at k-space's centre."""
    echoes, centre = np.arange(max(map(len, protocol.trains()))), protocol.centre_echo
    rate = (protocol.echo_decay / len(echoes) or protocol.echo_spacing_s / _T2S_S[0]) * physics.echo_decay
    amplitudes = np.exp(-np.outer(rate * _T2S_S[0] / _T2S_S, echoes - centre))
    swing = 1 - 0.12 * (-0.55) ** echoes * physics.uneven_echoes
    return amplitudes * swing / swing[centre], np.exp(1j * protocol.echo_phase_rad * ((echoes - centre) % 2))


def draw_head_phase(rng: np.random.Generator) -> np.ndarray:
    """(4, 4): the phase in rad at the head's point p = (x in mm, 1) is p' Q p."""
    terms = rng.normal(size=(4, 4)) * rng.uniform(0.15, 0.45)
    scale = np.array([0.01, 0.01, 0.01, 1.0])
    return terms * np.outer(scale, scale)


def phase_factor(terms: np.ndarray, points_mm: np.ndarray, added_rad: np.ndarray | float = 0.0) -> np.ndarray:
    """Complex64 (phase, read) at the head's float32 points (3, phase, read), for `terms` from `draw_head_phase`."""
    square, linear = terms[:3, :3].astype(np.float32), (terms[3, :3] + terms[:3, 3]).astype(np.float32)
    phase_rad = ((np.tensordot(square, points_mm, 1) + linear[:, None, None]) * points_mm).sum(0)
    phase_rad += added_rad + float(terms[3, 3])
    return np.stack([np.cos(phase_rad), np.sin(phase_rad)], -1).view(np.complex64)[..., 0]
