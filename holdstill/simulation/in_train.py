"""What motion inside a train does to its echoes.

A path is (1 + echo, axis, ...): where points of the excited tissue are, as (stacking, phase, read) in mm, at the
excitation and at each echo.
"""

from __future__ import annotations

import numpy as np

from holdstill.simulation.protocol import Protocol
from holdstill.simulation.spins import REFOCUSED_WIDTH, slice_profile

_READOUT_SHARE = 0.5  # of the echo spacing: 5 ms of the usual 10, which is 200 Hz a pixel
_CRUSHER_SHARE = 0.35  # from the crusher before a refocusing pulse to the one after it
_CRUSHER_CYCLES = 2.0  # across the slice
_STEP_MM, _BEND_MM = 0.2, 0.01


def key_echoes(path_mm: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The echoes at which the head must be drawn, and the shares (key, echo) that give the others from them."""
    places_mm = path_mm[1:, 1:].reshape(len(path_mm) - 1, -1)
    echoes, keys = np.arange(len(places_mm)), [0]
    if np.ptp(places_mm, axis=0).max() < 1e-3:
        return [len(echoes) // 2], np.ones((1, len(echoes)))
    for echo in echoes[2:].tolist():
        since = places_mm[keys[-1] : echo + 1]
        chord = np.linspace(since[0], since[-1], len(since))
        if abs(since[-1] - since[0]).max() > _STEP_MM or abs(since - chord).max() > _BEND_MM:
            keys.append(echo - 1)
    keys.append(len(echoes) - 1)
    return keys, np.array([np.interp(echoes, keys, each) for each in np.eye(len(keys))])


def slab_survival(path_mm: np.ndarray, thickness_mm: float) -> np.ndarray:
    """(echo, ...): the share of its signal that even tissue keeps. What misses one refocusing pulse is crushed."""
    depths_mm = np.linspace(-0.9, 0.9, 19, dtype=np.float32) * thickness_mm
    drifts_mm = (path_mm[1:, 0] + path_mm[:-1, 0]) / 2 - path_mm[0, 0]  # the pulses lie halfway between the echoes
    excited, width_mm = slice_profile(depths_mm, thickness_mm), REFOCUSED_WIDTH * thickness_mm
    refocused = np.minimum.accumulate(slice_profile(drifts_mm[..., None] + depths_mm, width_mm))
    return refocused @ excited / (slice_profile(depths_mm, width_mm) @ excited)


def speed_phase_rad(path_mm: np.ndarray, protocol: Protocol, thickness_mm: float, *, exact: bool) -> np.ndarray:
    """(echo, ...): the phase that the first moments of the readout and the crushers leave.

    Between two echoes a spin gains the integral of k(t) v, and the refocusing pulse negates what it had. At a steady
    velocity even echoes therefore have none. Unless `exact`, they have none at any velocity.
    """
    per_read_mm = np.pi / protocol.grid.pixel_mm[1] * (1 - _READOUT_SHARE / 2)
    per_stacking_mm = 2 * np.pi * _CRUSHER_CYCLES / thickness_mm * _CRUSHER_SHARE
    steps_mm = np.diff(path_mm, axis=0)
    phases_rad = -per_read_mm * steps_mm[:, 2] - per_stacking_mm * steps_mm[:, 0]
    if exact:
        for echo in range(1, len(phases_rad)):
            phases_rad[echo] -= phases_rad[echo - 1]
    else:
        phases_rad[1::2] = 0  # the first echo, which is odd, has the index 0
    return phases_rad


def carried_along(fields: np.ndarray, path_mm: np.ndarray, knots_mm: list[np.ndarray]) -> np.ndarray:
    """Smooth real `fields` (echo, phase, read) of a path's points, moved from their knots to their echo's place."""
    phase_mm, read_mm = path_mm[1:, 1] - knots_mm[0][:, None], path_mm[1:, 2] - knots_mm[1]
    along_phase, along_read = np.gradient(fields, *knots_mm, axis=(1, 2))
    return fields - along_phase * phase_mm - along_read * read_mm
