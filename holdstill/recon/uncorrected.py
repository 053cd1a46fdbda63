"""The image without motion correction."""

from __future__ import annotations

import numpy as np
import torch

from holdstill.data import SliceData
from holdstill.model.maths.fourier import power, regrid
from holdstill.model.whitening import VirtualCoils
from holdstill.recon import arc
from holdstill.recon.partial_fourier import completed

ARC_COILS = 16


def uncorrected_image(data: SliceData, coils: VirtualCoils, *, fill: bool) -> np.ndarray:
    """Float32 (phase, read) on the output grid, in the raw data's units: ARC, or without `fill` the bare lines."""
    n_rows = data.grid.matrix[0]
    if fill:
        kspace = arc.fill(coils.lines, coils.rows, n_rows, 1.0, coils.calibration)
        if data.one_sided:
            filled = torch.nonzero(kspace.any(2).any(0))[:, 0]
            kspace = completed(kspace, (int(filled[0]), int(filled[-1])), data.spans[1])
    else:
        kspace = arc.average_rows(coils.lines, coils.rows, n_rows)[0]
    squares = power(regrid(kspace, data.grid, data.output)).sum(0)
    # Every coil adds its noise to a sum of squares, which lifts dark tissue. The measured rows' share of that is known.
    floor = (len(kspace) - 1) * float((1 / np.unique(data.rows, return_counts=True)[1]).sum()) / n_rows
    return coils.to_raw_units(torch.maximum(squares - floor, squares / 2).sqrt(), data.grid, data.output)
