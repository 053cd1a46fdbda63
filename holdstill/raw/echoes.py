"""Tell which readouts share one spin echo, as the in-phase and opposed-phase readouts of a Dixon scan do."""

from __future__ import annotations

import numpy as np

from holdstill.raw.header import Header

_SAME_IN_AN_ECHO = ("slice", "kspace_encode_step_1", "average", "repetition", "phase")
_LEAST_SHARING = 0.9  # of the readouts; in a double echo a line comes twice running only where the contrasts meet
_USUAL_SPACING_MS = 8.0  # between spin echoes, where the header states none


def first_of_each_echo(heads: np.ndarray, header: Header) -> np.ndarray:
    """Integer (readout,): for each image line, the first one that was read in the same echo. Mostly that is itself."""
    own = np.arange(len(heads))
    kinds = heads["idx"]["contrast"].astype(int) << 16 | heads["idx"]["set"]
    if not np.ptp(kinds) or _are_separate_echoes(header):
        return own
    for order in (own, np.argsort(heads["acquisition_time_stamp"], kind="stable")):  # a file may be sorted by contrast
        counters, in_order = heads["idx"][order], kinds[order]
        same_line = np.all([counters[name][1:] == counters[name][:-1] for name in _SAME_IN_AN_ECHO], axis=0)
        starts = np.append(True, ~same_line | (in_order[1:] == in_order[:-1]))
        echoes = np.cumsum(starts) - 1
        if np.mean(np.bincount(echoes)[echoes] > 1) >= _LEAST_SHARING:
            return order[starts][echoes][np.argsort(order)]
    return own


def _are_separate_echoes(header: Header) -> bool:
    """Whether the contrasts' echo times lie far enough apart for a refocusing pulse between them."""
    steps_ms = abs(np.diff(header.numbers("sequenceParameters/TE")))
    spacing_ms = header.number("sequenceParameters/echo_spacing") or _USUAL_SPACING_MS
    return len(steps_ms) > 0 and bool(steps_ms.min() > 0.9 * spacing_ms)
