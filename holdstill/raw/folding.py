"""Notice a head that folds over, as it does with too few coils, or in a SENSE or ASSET scan that is stored reduced."""

from __future__ import annotations

import numpy as np

from holdstill.raw.header import Encoding

_REACH_ROWS, _N_PLACES = 16, 64  # a coarse projection along the phase axis
_REDUCED = 0.9  # of the image's field of view; the usual reductions are 1.2 or more
_FOLDED = 0.35  # of the projection's peak. Ears and a nose that wrap round stay below it


def too_few_coils(n_coils: int, acceleration: int) -> str:
    """Each pixel of a folded image holds `acceleration` unknowns, and each coil gives one equation."""
    if not 0 < n_coils < acceleration:
        return ""
    coils = "one working coil" if n_coils == 1 else f"{n_coils} working coils"
    return f"the image is folded, as {coils} cannot unfold an acceleration of {acceleration}"


def edge_share(lines: np.ndarray, offsets: np.ndarray) -> float:
    """The signal at the ends of the phase axis, over that at its brightest place.

    `lines` (coil, line, read) lie `offsets` rows from the centre of k-space.
    """
    central = np.unique(offsets, return_index=True)[1]
    central = central[abs(offsets[central]) < _REACH_ROWS]
    window = np.cos(np.pi / 2 * offsets[central] / _REACH_ROWS) ** 2
    transform = np.exp(2j * np.pi * np.arange(_N_PLACES)[:, None] * offsets[central] / _N_PLACES) * window
    # By Parseval's theorem, the energy along the readout needs no transform.
    projection = np.sqrt(np.sum(abs(transform @ lines[:, central]) ** 2, (0, 2)))
    return float(projection[_N_PLACES // 2] / (projection.max() or 1))


def may_be_reduced(encoding: Encoding, phase_fov_mm: float, acceleration: int) -> bool:
    """Whether the header promises a wider image, or more acceleration, than lines with this spacing give."""
    return phase_fov_mm < _REDUCED * encoding.recon.fov_mm[0] or acceleration == 1 < encoding.acceleration


def folding_obstacle(slices: list[tuple[np.ndarray, np.ndarray]]) -> str:
    """For a scan that `may_be_reduced`, given some slices' lines and offsets. A rectangular field of view has none."""
    if max(edge_share(*each) for each in slices) < _FOLDED:
        return ""
    return (
        "the head folds over, as the encoded field of view is reduced: this is how SENSE and ASSET scans are stored, "
        "without the coil sensitivities that unfold them. Use ARC or GRAPPA with calibration lines"
    )
