"""Which NIfTI files a run writes, and what each of them holds."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from holdstill.data import ScanResult, SliceResult
from holdstill.errors import InputError
from holdstill.export.images import arc_twin
from holdstill.export.names import split_nifti, uncorrected_stem, with_entity
from holdstill.raw.kinds import usual
from holdstill.raw.plan import ScanPlan

Content = Literal["image", "arc", "error_map", "complex_image", "sensitivities"]


@dataclass(frozen=True)
class Volume:
    """One NIfTI file, of one `contrast` or of all."""

    path: Path
    content: Content
    contrast: int | None = None

    def described(self, result: ScanResult) -> ScanResult:
        """The result as this file tells of it: one of ARC images claims no correction."""
        if self.content != "arc":
            return result
        entries = [entry | {"status": "uncorrected"} for entry in result.report["slices"]]
        return ScanResult(tuple(map(arc_twin, result.slices)), result.report | {"method": "arc", "slices": entries})

    def pixels(self, plan: ScanPlan, result: SliceResult) -> np.ndarray:
        """(phase, read), or (coil, phase, read). What a slice lacks is NaN in the error map, and zero elsewhere."""
        if self.content in ("image", "arc"):
            return result.arc_image if self.content == "arc" else result.image
        if (own := delivered(result, self.content)) is not None:
            return own
        if self.content == "error_map":
            return np.full(result.image.shape, np.nan, np.float32)
        n_coils = usual(plan.scan.heads["active_channels"][plan.images[0].lines])
        return np.zeros((n_coils,) * (self.content == "sensitivities") + result.image.shape, np.complex64)


def delivered(result: SliceResult, name: str) -> np.ndarray | None:
    """One of a slice's arrays that belong to its correction, unless that was withheld or never made."""
    withheld = result.status == "uncorrected" or (result.status == "rejected" and not result.shows_correction)
    return None if withheld else getattr(result, name)


def volumes_of(path: Path, content: Content, plan: ScanPlan, *, uncorrected: bool, bids: bool) -> list[Volume]:
    """The file that was asked for, and its `uncorrected` twin. With `bids`, each echo has files of its own."""
    stem, ending = split_nifti(path)
    if not ending:
        raise InputError(f"the NIfTI file's name must end in .nii or .nii.gz: {path}")
    contrasts = sorted({image.key.contrast for image in plan.images})
    stems: dict[int | None, str] = {None: stem}
    if bids and len(contrasts) > 1:
        stems = {contrast: with_entity(stem, "echo", str(contrast + 1)) for contrast in contrasts}
    volumes = [Volume(path.with_name(own + ending), content, contrast) for contrast, own in stems.items()]
    for contrast, own in stems.items() if uncorrected else ():
        volumes.append(Volume(path.with_name(f"{uncorrected_stem(own, bids=bids)}.nii.gz"), "arc", contrast))
    return volumes
