"""All the files of one replay, which appear together or not at all."""

from __future__ import annotations

import io
import json
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from holdstill.atomic import Staging, protect_raw_data
from holdstill.data import ScanResult
from holdstill.errors import InputError
from holdstill.export.images import make_image, write_images
from holdstill.export.motion_table import delimiter_for, make_motion_table
from holdstill.export.sidecar import is_replaceable, make_sidecar, sidecar_path
from holdstill.raw.plan import ScanPlan

__all__ = ["Outputs", "protect_raw_data"]

_log = logging.getLogger(__name__)
_DICOM_PATTERN = "holdstill_[0-9][0-9][0-9][0-9][0-9].dcm"


@dataclass(frozen=True)
class Outputs:
    """Where to write; `dicom` is a folder."""

    images: Path | None
    report: Path | None = None
    dicom: Path | None = None
    nifti: Path | None = None
    html: Path | None = None
    motion: Path | None = None

    def write(self, plan: ScanPlan, correct: Callable[[], ScanResult]) -> ScanResult:
        """Check that every output can be written, and only then call `correct`."""
        files = [path for path in (self.images, self.report, self.nifti, self.html, self.motion) if path]
        delimiter, sidecar = delimiter_for(self.motion) if self.motion else "", None
        if self.nifti:
            from holdstill.export import nifti  # the exporters' libraries load only when asked for

            if not self.nifti.name.lower().endswith((".nii", ".nii.gz")):
                raise InputError(f"the NIfTI file's name must end in .nii or .nii.gz: {self.nifti}")
            indices, sidecar = nifti.stack(plan)[0], sidecar_path(self.nifti)
            if os.path.realpath(sidecar) not in map(os.path.realpath, files) and is_replaceable(sidecar):
                files.append(sidecar)
            elif not (self.report and os.path.realpath(sidecar) == os.path.realpath(self.report)):
                _log.warning("the NIfTI file gets no sidecar, as another file has that name")
                sidecar = None
        instances = [self.dicom / f"holdstill_{n + 1:05}.dcm" for n in range(len(plan.images))] if self.dicom else []

        with Staging() as staging:
            staging.reserve(*files, *instances)  # the images appear last, and mark a finished run
            result = correct()
            noted, report = replace(plan, notes=tuple(result.report["notes"])), result.report
            images = (
                make_image(noted, i, each, arc=arc, verdict=result.verdict)
                for arc in (False, True)
                for i, each in enumerate(result.slices)
            )
            if self.images:
                with staging.writing(self.images) as temporary:
                    write_images(temporary, plan.scan.header, images)
            documents = {os.path.realpath(self.report): report} if self.report else {}
            if sidecar:  # a report of the same name serves as both
                beside = os.path.realpath(sidecar)
                documents[beside] = documents.get(beside, {}) | make_sidecar(plan, result, indices)
            for name, document in documents.items():
                staging.write(Path(name), json.dumps(document, indent=1, allow_nan=False).encode() + b"\n")
            if self.motion:
                staging.write(self.motion, make_motion_table(plan, result, delimiter).encode())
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
