"""Slices that hold nothing but noise. Beyond the head that is no fault, and between slices that show it, it is one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from holdstill.data import SliceData, SliceResult
from holdstill.model.maths.fourier import power
from holdstill.model.whitening import VirtualCoils

_N_CENTRAL = 100  # samples; anything larger than a tenth of the field of view is brightest there
_BRIGHTER = 1.6  # than the rest of k-space, in median energy. Noise alone gives 1, give or take a tenth


def has_signal(coils: VirtualCoils, data: SliceData) -> bool:
    """Whether the middle of k-space stands out. That needs no noise scan, and no model."""
    n_rows, n_columns = data.grid.matrix
    columns = np.arange(n_columns) if data.columns is None else np.flatnonzero(data.columns)
    energies = power(coils.lines).sum(0).cpu().numpy()[:, columns].ravel()
    radii = np.hypot(data.rows[:, None] - n_rows // 2, columns - n_columns // 2).ravel()
    central = np.argpartition(radii, count := min(_N_CENTRAL, len(radii) // 8))[: count + 1]
    # Lines that are numbered wrongly have their bright samples elsewhere.
    bright = max(np.median(energies[central]), np.partition(energies, -count - 1)[-count - 1] / _BRIGHTER**2)
    return bool(bright > _BRIGHTER * np.median(energies))


def without_signal(image: np.ndarray, number: int, signals: Sequence[bool]) -> SliceResult:
    """What becomes of slice `number`, if `signals` tells which slices of its stack have any."""
    if any(signals[:number]) != any(signals[number:]):
        return SliceResult("still", "the slice lies beyond the head", image, image, quality="air")
    return SliceResult("rejected", "there is no signal, only noise", image, image, quality="noise")
