"""Which calibration lines and phase-correction echoes serve an image. All are indices into the scan's readouts."""

from __future__ import annotations

import numpy as np

from holdstill.raw.completeness import CALIBRATION_RUN, longest_run, spacing
from holdstill.raw.kinds import Kind, usual
from holdstill.raw.layout import flagged
from holdstill.raw.placement import line_numbers
from holdstill.raw.scan import RawScan


def image_navigators(heads: np.ndarray, kinds: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """A separate reference scan has a phase-correction train of its own, which says nothing of the image's lines."""
    own = (kinds == Kind.PHASE_CORRECTION) & (heads["encoding_space_ref"] == heads["encoding_space_ref"][lines[0]])
    reference = flagged(heads, "IS_PARALLEL_CALIBRATION") & ~flagged(heads, "IS_PARALLEL_CALIBRATION_AND_IMAGING")
    return np.flatnonzero(own & ~reference if Kind.SEPARATE_CALIBRATION in kinds else own)


def needs_calibration(numbers: np.ndarray) -> bool:
    return spacing(numbers) > 1 and longest_run(numbers) < CALIBRATION_RUN


def most_alike(scan: RawScan, counters: np.void, indices: np.ndarray) -> np.ndarray:
    """Those with an image's `counters`, as far as any have them."""
    for name in ("contrast", "repetition", "set", "phase"):
        same = scan.heads["idx"][name][indices] == counters[name]
        indices = indices[same] if same.any() else indices
    return indices


def calibration_lines(scan: RawScan, own: np.ndarray, separate: np.ndarray, siblings: np.ndarray) -> np.ndarray:
    """The slice's separate reference lines or, failing all others, the lines of its other repetitions."""
    heads, counters = scan.heads, scan.heads["idx"][own[0]]
    if len(separate):
        both = own[flagged(heads[own], "IS_PARALLEL_CALIBRATION_AND_IMAGING")]
        candidates = most_alike(scan, counters, separate)
        if longest_run(line_numbers(heads[candidates])) < CALIBRATION_RUN:
            candidates = np.concatenate([candidates, both])
    elif needs_calibration(line_numbers(heads[own])):
        candidates = siblings[heads["idx"]["contrast"][siblings] == counters["contrast"]]
    else:
        return separate
    candidates = candidates[heads["active_channels"][candidates] == usual(heads["active_channels"][own])]
    candidates = candidates[np.unique(line_numbers(heads[candidates]), return_index=True)[1]]
    enough = len(candidates) and longest_run(line_numbers(heads[candidates])) >= CALIBRATION_RUN
    return candidates if enough else candidates[:0]
