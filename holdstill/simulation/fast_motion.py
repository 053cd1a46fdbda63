"""Motion that is fast enough to matter inside a train.

Each kind takes times (time,) and gives poses (time, 6), as a `Trace` holds them. The sizes are broad guesses.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

FAST_STEP_S = 0.004  # 30 samples in a cycle of the fastest tremor
_NODDING, _ANY, _SIDEWAYS = (1.0, 0.3, 0.3), (1.0, 0.6, 0.8), (0.3, 0.3, 1.0)  # spreads of pitch, roll and yaw


def jerks(times_s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """About every 10 s, 1 to 5 deg within 60 to 250 ms, of which most comes back."""
    poses = np.zeros((len(times_s), 6))
    for since_s in episodes(times_s, 10, rng):
        kept = rng.uniform(0, 0.5)
        relaxing = kept + (1 - kept) * np.exp(-np.maximum(since_s, 0) / rng.uniform(0.2, 1.5))
        poses += _rotating(rng.uniform(1, 5) * smooth_step(since_s / rng.uniform(0.06, 0.25)) * relaxing, _ANY, rng)
    return poses


def coughs(times_s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """About every 20 s, two to four heaves of 1.5 to 5 deg and up to 3 mm, after which the head lies a little apart."""
    poses = np.zeros((len(times_s), 6))
    for since_s in episodes(times_s, 20, rng):
        peaks_s = np.cumsum(rng.uniform(0.3, 0.6, rng.integers(2, 5)))
        heaves = np.exp(-0.5 * np.square((since_s[:, None] - peaks_s) / rng.uniform(0.05, 0.1)))
        course = heaves @ 0.8 ** np.arange(len(peaks_s)) + rng.uniform(-0.2, 0.2) * smooth_step(since_s / peaks_s[-1])
        poses += _rotating(rng.uniform(1.5, 5) * course, _NODDING, rng)
        poses[:, 2] += rng.uniform(0.5, 3) * course  # the chest pushes the head along the bore
    return poses


def shaking(times_s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """About every 20 s, 2 to 5 s of swinging at 1 to 3 Hz, by 1 to 4 deg to each side."""
    poses = np.zeros((len(times_s), 6))
    for since_s in episodes(times_s, 20, rng):
        swelling = np.sin(np.pi * np.clip(since_s / rng.uniform(2, 5), 0, 1)) ** 2
        swinging = np.sin(2 * np.pi * rng.uniform(1, 3) * since_s)
        poses += _rotating(rng.uniform(1, 4) * swelling * swinging, _SIDEWAYS, rng)
    return poses


def tremor(times_s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Throughout the scan, 4 to 8 Hz and 0.2 to 3 deg from peak to peak. Both wander a little."""
    rate, size = np.tanh(ndimage.gaussian_filter1d(rng.normal(size=(2, len(times_s))), 1 / FAST_STEP_S) * 30)
    cycles = np.cumsum(rng.uniform(4.2, 7.8) + 0.2 * rate) * FAST_STEP_S
    span_deg = np.exp(rng.uniform(np.log(0.2), np.log(3)))
    return _rotating(span_deg / 2 * (0.85 + 0.15 * size) * np.sin(2 * np.pi * cycles), _ANY, rng)


FAST_KINDS = {"jerks": jerks, "coughs": coughs, "shaking": shaking, "tremor": tremor}


def episodes(times_s: np.ndarray, every_s: float, rng: np.random.Generator) -> list[np.ndarray]:
    """For each of one or more episodes, spread over the scan: the times since it began."""
    count = max(1, round(times_s[-1] / every_s))
    return [times_s - times_s[-1] * (number + rng.uniform(0.1, 0.8)) / count for number in range(count)]


def smooth_step(progress: np.ndarray) -> np.ndarray:
    """From 0 to 1 as `progress` goes from 0 to 1, at rest at both ends."""
    progress = np.clip(progress, 0, 1)
    return progress * progress * (3 - 2 * progress)


def _rotating(angles_deg: np.ndarray, spreads: tuple[float, float, float], rng: np.random.Generator) -> np.ndarray:
    """Poses for small angles about a random axis, through a random pivot between the neck and the pillow."""
    axis, pivot_mm = rng.normal(size=3) * spreads, rng.uniform((-10, -80, -90), (10, -10, 0))
    rotations_deg = np.outer(angles_deg, axis / np.linalg.norm(axis))
    return np.c_[np.cross(pivot_mm, np.radians(rotations_deg)), rotations_deg]
