"""Notice channels that are principal components of the coils, as behind Gadgetron's PCACoilGadget."""

from __future__ import annotations

import numpy as np

from holdstill.raw.scan import RawScan

COMPRESSED = (
    "the channels seem to be principal components, and bias_correction needs the coils themselves, so the shading may "
    "come out worse than it was; put Holdstill before any coil compression"
)
_FIRST_READOUTS, _RANKED = 100, 4  # that gadget takes its components from this many readouts of each slice


def seems_compressed(scan: RawScan, lines: np.ndarray) -> bool:
    """Whether the strongest channels of one image's lines come first, and in order. Coils seldom do by chance."""
    readouts = scan.samples(lines[:_FIRST_READOUTS])
    with np.errstate(invalid="ignore", over="ignore"):
        energies = sum(np.square(abs(each), dtype=float).sum(1) for each in readouts if len(each) == len(readouts[0]))
    return np.argsort(-np.asarray(energies))[:_RANKED].tolist() == list(range(_RANKED))
