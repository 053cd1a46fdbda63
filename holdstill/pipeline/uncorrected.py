"""The method's first step: each slice's uncorrected image, which is also its fallback."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from holdstill.data import SliceData, SliceResult
from holdstill.model.coil_faults import with_coils_mended
from holdstill.model.whitening import VirtualCoils, virtual_coils
from holdstill.quality.signal import has_signal
from holdstill.recon.coil_shading import CoilRatio, shading_fields
from holdstill.recon.uncorrected import ARC_COILS, uncorrected_image
from holdstill.settings import Settings


@dataclass(frozen=True, eq=False)
class Slice:
    """A slice after ARC.

    Attributes
    ----------
    obstacle
        Why it cannot be corrected, if so.
    field
        With the setting `bias_correction`, the shading (phase, read) by which all its images are divided.
    """

    data: SliceData
    coils: VirtualCoils
    shaded_image: np.ndarray
    ratio: CoilRatio
    has_signal: bool
    obstacle: str = ""
    field: np.ndarray | None = None

    @property
    def image(self) -> np.ndarray:
        return self.shaded_image if self.field is None else self.shaded_image / self.field

    def uncorrected(self, reason: str = "") -> SliceResult:
        image = self.shaded_image
        return self.delivered(SliceResult("uncorrected", reason or self.obstacle, image, image))

    def delivered(self, result: SliceResult) -> SliceResult:
        """With the slice's faults, and without its shading if that was asked for."""
        for fault in self.data.faults:
            result = replace(result, faults=self.data.faults).remarked(f"{fault}, and the other coils stood in for it")
        if self.field is None:
            return result
        error_map = None if result.error_map is None else result.error_map / self.field
        return replace(result, image=result.image / self.field, arc_image=self.image, error_map=error_map)


def arc(data: SliceData, settings: Settings, *, fill: bool = True) -> Slice:
    """On the CPU. Without `fill` the missing lines stay empty."""
    cpu, data = torch.device("cpu"), with_coils_mended(data) if fill else data
    coils = virtual_coils(data, max(ARC_COILS, settings.virtual_coils), cpu)
    image = uncorrected_image(data, coils.strongest(ARC_COILS, cpu), fill=fill)
    return Slice(data, coils, image, CoilRatio.of(data), has_signal(coils, data))


def fields_of(slices: Sequence[Slice], heights_mm: np.ndarray) -> np.ndarray:
    """The `shading_fields` of a stack, or of one slice."""
    if all(each.field is not None for each in slices):
        return np.array([each.field for each in slices])
    return shading_fields([each.ratio for each in slices], heights_mm, slices[0].data.output)
