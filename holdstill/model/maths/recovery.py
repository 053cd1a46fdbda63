"""The longitudinal magnetisation that each train finds, by following it through the pulses before it.

A train leaves none in the slab that it refocuses, and an inversion turns it over. The head is followed along the stack
at a few in-plane points. This runs on the CPU, since each pulse has to wait for the one before.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

_STEP, _EDGE = 0.2, 0.08  # slice thicknesses: between the places that are followed, and the softness of a profile


class Spins(NamedTuple):
    """A kind of tissue, and how wide the pulses are taken to be, in slice thicknesses. No header tells that."""

    t1_s: float
    refocused_width: float
    inverted_width: float


def magnetisations(
    kinds: list[Spins],
    times_s: np.ndarray,
    heights: np.ndarray,
    inversions: tuple[float, np.ndarray] | None = None,
) -> np.ndarray:
    """(train, kind, point): the mean over each train's slice profile, where fully recovered tissue has 1.

    Parameters
    ----------
    times_s, heights
        (train,), and (train, point): where each train's slice lay in the head, in slice thicknesses.
    inversions
        The inversion time in s, and where the slice lay in the head that long before each train.
    """
    t1_s, refocused, inverted = np.array(kinds, np.float32).T[..., None, None]
    pulses = [(time_s, train, own, refocused) for train, (time_s, own) in enumerate(zip(times_s, heights, strict=True))]
    if inversions:
        pulses += [
            (time_s - inversions[0], -1, own, inverted) for time_s, own in zip(times_s, inversions[1], strict=True)
        ]
    reach = max(float(widths.max()) for *_, widths in pulses[:1] + pulses[-1:]) / 2 + 5 * _EDGE
    every = np.array([own for _, _, own, _ in pulses], np.float32)
    places = np.arange(every.min() - reach, every.max() + reach + _STEP, _STEP, dtype=np.float32)

    state = np.ones((len(kinds), heights.shape[1], len(places)), np.float32)
    updated_s = np.full(len(places), -np.inf, np.float32)
    found = np.empty((len(times_s), *state.shape[:2]), np.float32)
    for time_s, train, own, widths in sorted(pulses, key=lambda pulse: pulse[0]):
        near = slice(*np.searchsorted(places, [own.min() - reach, own.max() + reach]))
        distances = abs(places[near] - own[:, None].astype(np.float32))
        before = 1 + (state[..., near] - 1) * np.exp((updated_s[near] - np.float32(time_s)) / t1_s)
        if train >= 0:
            excited = _profile(distances, 1.0)
            found[train] = (before * excited).sum(2) / excited.sum(1)
        state[..., near], updated_s[near] = before * (1 - (1 + (train < 0)) * _profile(distances, widths)), time_s
    return found


def _profile(distances: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    return expit((width / 2 - distances) / _EDGE)
