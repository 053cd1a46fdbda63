"""Give an image's averages one phase. A field that drifts between them would cancel lines, or make a ghost."""

from __future__ import annotations

import numpy as np

from holdstill.data import places_in_train
from holdstill.raw.folding import edge_share
from holdstill.raw.line_phases import GroupedLines, aligning_phases

_MOST_GROUPS = 4  # of averages that each take lines of their own
_EMPTY = 0.05  # an edge with less than this share of the peak holds only air, ghosts and noise
_EMPTIER = 0.6  # an edge of the field of view with this share of another's signal is clearly the air


def with_averages_aligned(lines: np.ndarray, offsets: np.ndarray, averages: np.ndarray) -> np.ndarray:
    """`lines` (coil, line, read) in the phase of the first average. `offsets` are their rows from the centre."""
    # Some converters count no averages, and then a line that comes again belongs to the next.
    passes = np.unique(averages, return_inverse=True)[1]
    passes = np.unique(passes * len(offsets) + places_in_train(offsets * len(offsets) + passes), return_inverse=True)[1]
    if not passes.any():
        return lines
    lines, groups = lines.copy(), np.zeros(len(offsets), int)
    for number in range(1, passes.max() + 1):
        own, earlier = np.flatnonzero(passes == number), np.flatnonzero(passes < number)
        _, mine, theirs = np.intersect1d(offsets[own], offsets[earlier], return_indices=True)
        if len(mine):
            overlap = np.sum(lines[:, own[mine]].astype(complex) * lines[:, earlier[theirs]].conj())
            lines[:, own] *= np.exp(-1j * np.angle(overlap))
        groups[own] = groups[earlier[theirs[0]]] if len(mine) else groups.max() + 1
    if 0 < groups.max() < _MOST_GROUPS:
        lines *= np.exp(1j * _between_groups(GroupedLines(lines, offsets, groups)))[:, None]
    return lines


def _between_groups(image: GroupedLines) -> np.ndarray:
    """Real (line,): the phase to add.

    Where the groups take turns, a phase that rises evenly with the row fits as well: it only shifts the image, by half
    the field of view for two groups. The smallest drift is taken, unless it lays the head across the image's edge.
    """
    lines, offsets, groups = image
    n_groups = groups.max() + 1
    fitted = np.exp(1j * aligning_phases([image], n_groups, max(3, n_groups + 1)))[groups]
    firsts = np.unique(groups, return_index=True)[1]
    rows = offsets - offsets[firsts[0]]  # so that no ramp changes the first group, from which the drift counts
    ramps = np.exp(2j * np.pi * np.arange(n_groups)[:, None] * rows / (n_groups * np.gcd.reduce(rows)))
    choices = [fitted * ramp for ramp in ramps if np.allclose(ramp, ramp[firsts][groups])]
    choices.sort(key=lambda phasors: -phasors.real.sum())
    edges = [max(edge_share(lines * phasors[:, None], offsets), _EMPTY) for phasors in choices]
    return np.angle(choices[int(np.argmin(edges)) if min(edges) < _EMPTIER * edges[0] else 0])
