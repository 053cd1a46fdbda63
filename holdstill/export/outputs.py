"""All the files of one replay, which appear together or not at all."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from holdstill.atomic import Staging, protect_raw_data
from holdstill.data import ScanResult
from holdstill.errors import InputError
from holdstill.export.images import make_image, write_images
from holdstill.raw.plan import ScanPlan

__all__ = ["Outputs", "protect_raw_data"]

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
        if self.nifti:
            from holdstill.export import nifti  # the exporters' libraries load only when asked for

            if not self.nifti.name.lower().endswith((".nii", ".nii.gz")):
                raise InputError(f"the NIfTI file's name must end in .nii or .nii.gz: {self.nifti}")
            nifti.stack(plan)
        instances = [self.dicom / f"holdstill_{n + 1:05}.dcm" for n in range(len(plan.images))] if self.dicom else []

        with Staging() as staging:
            staging.reserve(*files, *instances)  # the images appear last, and mark a finished run
            result = correct()
            images = (
                make_image(plan, i, each, arc=arc, verdict=result.verdict)
                for arc in (False, True)
                for i, each in enumerate(result.slices)
            )
            with staging.writing(self.images) as temporary:
                write_images(temporary, plan.scan.header, images)
            if self.report:
                staging.write(self.report, json.dumps(result.report, indent=1, allow_nan=False).encode() + b"\n")
            if self.nifti:
                with staging.writing(self.nifti) as temporary:
                    nifti.write_nifti(temporary, plan, result, compress=self.nifti.suffix.lower() == ".gz")
            if self.html:
                from holdstill.export.page import make_page

                staging.write(self.html, make_page(plan, result).encode())
            if self.dicom:
                from holdstill.export.dicom import make_series

                for path, instance in zip(instances, make_series(plan, result), strict=True):
                    content = io.BytesIO()  # pydicom would bury a full disk's error in a traceback of its own
                    instance.save_as(content, enforce_file_format=True)
                    staging.write(path, content.getvalue())
            staging.commit()
        if self.dicom:
            _remove_stale_instances(self.dicom, [*files, *instances])
        return result


def _remove_stale_instances(folder: Path, written: list[Path]) -> None:
    """Those of an earlier, longer series."""
    kept = set(map(os.path.realpath, written))
    for path in folder.glob(_DICOM_PATTERN):
        if os.path.realpath(path) not in kept and path.is_file():
            with suppress(InputError):
                protect_raw_data(path)
                path.unlink(missing_ok=True)
