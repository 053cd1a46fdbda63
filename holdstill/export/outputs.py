"""All the files of one replay, which appear together or not at all."""

from __future__ import annotations

import io
import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from holdstill.atomic import Staging, protect_raw_data
from holdstill.data import ScanResult
from holdstill.errors import InputError
from holdstill.export.images import Image, make_image, write_images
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
        delimiter = delimiter_for(self.motion) if self.motion else ""
        sidecar = self._sidecar(plan, files)
        instances = [self.dicom / f"holdstill_{n + 1:05}.dcm" for n in range(len(plan.images))] if self.dicom else []
        if sidecar and not _same(sidecar, self.report):
            files.append(sidecar)

        with Staging() as staging:
            staging.reserve(*files, *instances)  # the images appear last, and mark a finished run
            result = correct()
            if self.images:
                with staging.writing(self.images) as temporary:
                    write_images(temporary, plan.scan.header, _images(plan, result))
            for path, document in self._documents(plan, result, sidecar).items():
                staging.write(path, json.dumps(document, indent=1, allow_nan=False).encode() + b"\n")
            if self.motion:
                staging.write(self.motion, make_motion_table(plan, result, delimiter).encode())
            if self.nifti:
                from holdstill.export.nifti import write_nifti  # the exporters' libraries load only when asked for

                with staging.writing(self.nifti) as temporary:
                    write_nifti(temporary, plan, result, compress=self.nifti.suffix.lower() == ".gz")
            if self.html:
                from holdstill.export.page import make_page

                staging.write(self.html, make_page(plan, result).encode())
            if self.dicom:
                for path, content in zip(instances, _dicom_files(plan, result), strict=True):
                    staging.write(path, content)
            staging.commit()
        if self.dicom:
            _remove_stale_instances(self.dicom, [*files, *instances])
        return result

    def _sidecar(self, plan: ScanPlan, files: list[Path]) -> Path | None:
        """Where the NIfTI file's sidecar goes, if anywhere. Raises `InputError` if there can be no NIfTI file."""
        if not self.nifti:
            return None
        from holdstill.export import nifti

        if not self.nifti.name.lower().endswith((".nii", ".nii.gz")):
            raise InputError(f"the NIfTI file's name must end in .nii or .nii.gz: {self.nifti}")
        nifti.stack(plan)
        sidecar = sidecar_path(self.nifti)
        if _same(sidecar, self.report) or (not any(_same(sidecar, path) for path in files) and is_replaceable(sidecar)):
            return sidecar
        _log.warning("the NIfTI file gets no sidecar, as another file has that name")
        return None

    def _documents(self, plan: ScanPlan, result: ScanResult, sidecar: Path | None) -> dict[Path, dict[str, Any]]:
        """The JSON files. A report with the sidecar's name serves as both."""
        documents = {self.report: result.report} if self.report else {}
        if sidecar:
            from holdstill.export import nifti

            path = self.report if self.report and _same(sidecar, self.report) else sidecar
            documents[path] = documents.get(path, {}) | make_sidecar(plan, result, nifti.stack(plan)[0])
        return documents


def _same(path: Path, other: Path | None) -> bool:
    return other is not None and os.path.realpath(path) == os.path.realpath(other)


def _images(plan: ScanPlan, result: ScanResult) -> Iterator[Image]:
    """The series to read, then ARC's."""
    noted = replace(plan, notes=tuple(result.report["notes"]))
    for arc in (False, True):
        for index, each in enumerate(result.slices):
            yield make_image(noted, index, each, arc=arc, verdict=result.verdict)


def _dicom_files(plan: ScanPlan, result: ScanResult) -> Iterator[bytes]:
    from holdstill.export.dicom import make_series

    for instance in make_series(plan, result):
        content = io.BytesIO()  # pydicom would bury a full disk's error in a traceback of its own
        instance.save_as(content, enforce_file_format=True)
        yield content.getvalue()


def _remove_stale_instances(folder: Path, written: list[Path]) -> None:
    """Those of an earlier, longer series."""
    kept = set(map(os.path.realpath, written))
    for path in folder.glob(_DICOM_PATTERN):
        if os.path.realpath(path) not in kept and path.is_file():
            with suppress(InputError):
                protect_raw_data(path)
                path.unlink(missing_ok=True)
