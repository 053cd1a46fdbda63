"""Mend samples that outshine the middle of k-space, before any transform spreads them along their readout.

Smaller spikes are left out of the fit by `estimation/spikes.py`.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

_RANK = 24  # the sample that is this far down in brightness lies beside the true peak, however many spikes there are
_OVER_NEIGHBOURS, _N_NEIGHBOURS = 1e3, 17  # in energy, over the median along the readout
_MIDDLE, _OVER_PEAK = 1 / 8, 1e5  # of the matrix, where the signal itself may peak that sharply; and what it never does


def mend_gross_spikes(lines: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate over them in `lines` (coil, line, read), in place. Boolean (line,): which had any.

    `places` (line,) are the distances from the centre of k-space, as shares of the matrix.
    """
    energies, columns = np.square(abs(lines).max(0), dtype=float), np.arange(lines.shape[2])
    rank = min(_RANK, energies.size // 2)
    bright = np.partition(energies, -rank, axis=None)[-rank]
    middle = (abs(places) < _MIDDLE)[:, None] & (abs(columns / len(columns) - 0.5) < _MIDDLE)
    spikes = energies > bright * np.where(middle, _OVER_PEAK, 1)
    for line in np.flatnonzero(spikes.any(1)):
        around = ndimage.median_filter(energies[line], _N_NEIGHBOURS)
        spikes[line] &= (energies[line] > _OVER_NEIGHBOURS * around) & (energies[line] > 0)
        if (own := spikes[line]).any():
            lines[:, line, own] = [np.interp(columns[own], columns[~own], each[~own]) for each in lines[:, line]]
    return np.asarray(spikes.any(1))
