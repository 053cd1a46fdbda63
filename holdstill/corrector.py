"""Turn one slice's lines into its images."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
import torch

from holdstill.data import SliceData, SliceResult
from holdstill.errors import InputError
from holdstill.physics import arc
from holdstill.physics.coils import virtual_coils
from holdstill.physics.fourier import power, regrid
from holdstill.settings import Settings

_ARC_COILS = 16


class Corrector:
    """Holds the settings, the device and warm weights. Several threads may use one at once."""

    def __init__(self, settings: Settings) -> None:
        if settings.device == "cuda" and not torch.cuda.is_available():
            raise InputError("device cuda was asked for, but torch finds no CUDA device; use auto or cpu")
        self.settings = settings
        self.device = torch.device("cuda" if settings.device != "cpu" and torch.cuda.is_available() else "cpu")

    def arc(self, data: SliceData) -> np.ndarray:
        """The uncorrected image: float32 (phase, read) on the output grid."""
        coils = virtual_coils(data, _ARC_COILS, self.device)
        kspace = arc.fill(coils.lines, coils.rows, data.grid.matrix[0], 1.0, coils.calibration)
        magnitude = power(regrid(kspace, data.grid, data.output)).sum(0).sqrt()
        return coils.to_raw_units(magnitude, _ARC_COILS, data.grid, data.output)

    def correct(self, data: SliceData, arc_image: np.ndarray) -> SliceResult:
        """Search for the poses, and judge the result."""
        start = time.perf_counter()
        result = SliceResult("uncorrected", "method arc does not correct", arc_image, arc_image)
        return replace(result, seconds=time.perf_counter() - start)
