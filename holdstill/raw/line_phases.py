"""The phases between groups of lines that have no line in common.

Smooth coil sensitivities and the air around a head make neighbouring k-space samples depend on each other, which is
what ARC rests on. A phase between the lines breaks that. So the right phases are those that give the small patches of
k-space the lowest rank.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_MOST_COILS, _MOST_COLUMNS, _MOST_ROWS = 8, 96, 64  # the strong centre of k-space tells most, and motion harms it least
_PATCH_COLUMNS = 3
_N_TRIALS = 24  # phases around the circle, from the best of which the fit starts
_FLOOR = 1e-6  # of the mean eigenvalue, for data without noise


class GroupedLines(NamedTuple):
    """One image's complex `lines` (coil, line, read), each line's row from the centre of k-space, and its group."""

    lines: np.ndarray
    offsets: np.ndarray
    groups: np.ndarray


def aligning_phases(images: Sequence[GroupedLines], n_groups: int, patch_rows: int = 3) -> np.ndarray:
    """Real (group,) in radians, zero for the first: what to add to each group's phase. Zeros if nothing tells them."""
    from scipy.optimize import minimize

    kinds = [kind for image in images for kind in _patches(image, patch_rows)]

    def cost(others_rad: np.ndarray) -> float:
        phasors, total = np.exp(1j * np.append(0, others_rad)), 0.0
        for groups, covariances in kinds:
            turns = phasors[groups]
            covariance = np.einsum("pi,pij,pj->ij", turns, covariances, turns.conj())
            floor = _FLOOR * covariance.diagonal().real.mean()
            total += np.linalg.slogdet(covariance + floor * np.eye(len(covariance)))[1]
        return total

    others_rad, trials = np.zeros(n_groups - 1), np.linspace(0, 2 * np.pi, _N_TRIALS, endpoint=False)
    if not kinds:
        return np.zeros(n_groups)
    for direction in np.tile(np.eye(n_groups - 1), (n_groups - 1, 1)):
        others_rad = min(others_rad + trials[:, None] * direction, key=cost)
    return np.append(0, np.angle(np.exp(1j * minimize(cost, others_rad, method="BFGS", tol=1e-2).x)))


def _patches(image: GroupedLines, patch_rows: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each spacing of rows: the groups (pattern, sample) in a patch, and each pattern's covariance."""
    sound = np.flatnonzero(image.lines.any((0, 2)))
    chosen = sound[np.unique(image.offsets[sound], return_index=True)[1]]
    if len(chosen) <= patch_rows:
        return []
    offsets, groups, first = image.offsets[chosen], image.groups[chosen], max(image.lines.shape[2] - _MOST_COLUMNS, 0)
    lines = _strongest_coils(image.lines[:, chosen, first // 2 : first // 2 + _MOST_COLUMNS].astype(complex))
    kinds = []
    steps, counts = np.unique(np.diff(offsets), return_counts=True)
    for step in steps[counts >= patch_rows]:
        wanted = offsets[:, None] + step * np.arange(patch_rows)
        wanted = wanted[np.isin(wanted, offsets).all(1)]
        members = np.searchsorted(offsets, wanted[np.argsort(abs(wanted.mean(1)))[:_MOST_ROWS]])
        patterns, numbers = np.unique(groups[members], axis=0, return_inverse=True)
        if len(patterns) < 2:
            continue
        # (row of k-space, sample, read position), each patch of unit length so that the brightest do not decide alone
        patches = sliding_window_view(lines[:, members], _PATCH_COLUMNS, axis=3).transpose(1, 2, 0, 4, 3)
        patches = patches.reshape(len(members), -1, patches.shape[-1])
        patches = patches / np.maximum(np.linalg.norm(patches, axis=1, keepdims=True), 1e-30)
        by_row = patches @ patches.conj().swapaxes(1, 2)
        covariances = np.array([by_row[numbers.ravel() == number].sum(0) for number in range(len(patterns))])
        kinds.append((patterns.repeat(len(lines) * _PATCH_COLUMNS, axis=1), covariances))
    return kinds


def _strongest_coils(lines: np.ndarray) -> np.ndarray:
    """The same for any phases of the lines."""
    samples = lines.reshape(len(lines), -1)
    samples = samples / np.maximum(np.linalg.norm(samples, axis=0), 1e-30)
    basis = np.linalg.eigh(samples @ samples.conj().T)[1][:, ::-1][:, :_MOST_COILS]
    return np.tensordot(basis.conj().T, lines, 1)
