"""All the files of one replay, which appear together or not at all."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from holdstill.api import ScanResult
from holdstill.atomic import replacing
from holdstill.errors import InputError
from holdstill.export.images import make_image, write_images
from holdstill.raw.plan import ScanPlan
from holdstill.raw.scan import holds_raw_data

_DICOM_PATTERN = "holdstill_[0-9][0-9][0-9][0-9][0-9].dcm"


@dataclass(frozen=True)
class Outputs:
    """Where to write; `dicom` is a folder."""

    images: Path
    report: Path | None = None
    dicom: Path | None = None
    nifti: Path | None = None
    html: Path | None = None

    def write(self, plan: ScanPlan, correct: Callable[[], ScanResult]) -> ScanResult:
        """Check that every output can be written, and only then call `correct`."""
        files = [path for path in (self.images, self.report, self.nifti, self.html) if path]
        protect_raw_data(*files)
        if len({os.path.realpath(path) for path in filter(None, (*files, self.dicom))}) < len(files) + bool(self.dicom):
            raise InputError("two outputs have the same path")
        if self.nifti:
            from holdstill.export import nifti  # the exporters' libraries load only when asked for

            if not self.nifti.name.lower().endswith((".nii", ".nii.gz")):
                raise InputError(f"the NIfTI file's name must end in .nii or .nii.gz: {self.nifti}")
            nifti.stack(plan)
        instances = [self.dicom / f"holdstill_{n + 1:05}.dcm" for n in range(len(plan.images))] if self.dicom else []

        with ExitStack() as staging:  # unwinds backward, so the images appear last and mark a finished run
            staged = {path: staging.enter_context(replacing(path)) for path in (*files, *instances)}
            result = correct()
            images = (
                make_image(plan, i, each, arc=arc) for arc in (False, True) for i, each in enumerate(result.slices)
            )
            write_images(staged[self.images], plan.scan.header, images)
            if self.report:
                staged[self.report].write_text(json.dumps(result.report, indent=1, allow_nan=False) + "\n")
            if self.nifti:
                nifti.write_nifti(staged[self.nifti], plan, result, compress=self.nifti.suffix.lower() == ".gz")
            if self.html:
                from holdstill.export.page import make_page

                staged[self.html].write_text(make_page(result), encoding="utf-8")
            if self.dicom:
                from holdstill.export.dicom import make_series

                for path, instance in zip(instances, make_series(plan, result), strict=True):
                    instance.save_as(staged[path], enforce_file_format=True)
        for stale in set(self.dicom.glob(_DICOM_PATTERN)) - set(instances) if self.dicom else ():
            stale.unlink()
        return result


def protect_raw_data(*outputs: Path) -> None:
    """Raw data cannot be made again, so no output replaces them, be they this run's input or another's."""
    for path in outputs:
        if holds_raw_data(path):
            raise InputError(f"{path} holds raw data and would be overwritten; choose another output")
