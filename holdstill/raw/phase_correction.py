"""Remove each echo's own phase, as an unencoded train shows it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from holdstill.raw.placement import Placement, line_numbers
from holdstill.raw.readout import read_lines, to_lines, to_profiles
from holdstill.raw.scan import RawScan
from holdstill.raw.shots import renumbered, segments_are_echoes


class Readouts(NamedTuple):
    """One image's lines and its phase-correction echoes, as indices into the scan's readouts."""

    lines: np.ndarray
    phase_correction: np.ndarray


def remove_echo_phase(
    lines: np.ndarray, echoes: np.ndarray, scan: RawScan, readouts: Readouts, placement: Placement
) -> None:
    """Fit a constant and a linear phase to each unencoded echo, against the echo that measures the centre line.

    They are taken out of `lines` (coil, line, read) in place. `echoes` gives each line's place in its train.
    """
    reference = echoes[abs(line_numbers(scan.heads[readouts.lines]) - placement.centre_line).argmin()]
    heads = scan.heads[readouts.phase_correction]
    if not len(heads):
        return
    navigators, _, spoiled = read_lines(
        scan, readouts.phase_correction, placement, len(lines), placement.centres(heads)
    )
    if placement.chopped:  # an unencoded echo's line number is only a label
        navigators[:, line_numbers(heads) % 2 == 1] *= -1
    labels = heads["idx"]["segment"].astype(int)
    if not np.ptp(labels):
        labels = np.arange(len(heads)) % (echoes.max() + 1)
    elif not segments_are_echoes(scan.heads["idx"]["segment"][readouts.lines]):
        labels = renumbered(labels)
    labels[spoiled] = -1
    if reference not in labels:
        return
    profiles = to_profiles(navigators.astype(complex))
    places = np.arange(lines.shape[-1])
    # The first of each echo: a head may move between two phase-correction trains, but hardly within one.
    against = profiles[:, np.argmax(labels == reference)].conj()
    for echo in np.intersect1d(labels, echoes):
        products = (profiles[:, np.argmax(labels == echo)] * against).sum(0)
        slope = np.angle(np.vdot(products[:-1], products[1:]))
        lag = max(len(places) // 16, 1)  # a longer lever, once the short one has settled the turns
        slope += np.angle(np.vdot(products[:-lag], products[lag:]) * np.exp(-1j * slope * lag)) / lag
        phase_rad = slope * places + np.angle((products * np.exp(-1j * slope * places)).sum())
        if abs(phase_rad).max() > 1e-4:
            lines[:, echoes == echo] = to_lines(
                to_profiles(lines[:, echoes == echo]) * np.exp(-1j * phase_rad).astype(np.complex64)
            )
