"""All the files of one replay, which appear together or not at all."""

from __future__ import annotations

import io
import json
import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from holdstill.data import ScanResult
from holdstill.errors import InputError
from holdstill.export.atomic import Staging, protect_raw_data
from holdstill.export.images import Image, arc_twin, make_image, write_images
from holdstill.export.motion_table import delimiter_for, make_motion_table
from holdstill.export.sidecar import is_replaceable, make_sidecar, sidecar_path
from holdstill.raw.plan import ScanPlan

__all__ = ["Outputs", "protect_raw_data"]

_log = logging.getLogger(__name__)
_INSTANCE = re.compile(r"holdstill_(uncorrected_)?[0-9]{5}\.dcm")


@dataclass(frozen=True)
class Outputs:
    """Where to write; `dicom` is a folder. With `uncorrected`, DICOM and NIfTI get the ARC images too."""

    images: Path | None
    report: Path | None = None
    dicom: Path | None = None
    nifti: Path | None = None
    html: Path | None = None
    motion: Path | None = None
    uncorrected: bool = False
    motion_by_echo: bool = False

    @property
    def paths(self) -> list[Path]:
        """What a finished run leaves."""
        first_arc = [self.dicom / _instance_name(0, arc=True)] if self.dicom and self.uncorrected else []
        return [*self._files, *filter(None, [self.dicom]), *first_arc]

    @property
    def _volumes(self) -> dict[Path, bool]:
        """The NIfTI files, and whether each holds the ARC images."""
        if not self.nifti:
            return {}
        arc = self.nifti.with_name(f"{sidecar_path(self.nifti).stem}_uncorrected.nii.gz")
        return {self.nifti: False} | ({arc: True} if self.uncorrected else {})

    @property
    def _files(self) -> list[Path]:
        return [path for path in (self.images, self.report, *self._volumes, self.html, self.motion) if path]

    def write(self, plan: ScanPlan, correct: Callable[[], ScanResult]) -> ScanResult:
        """Check that every output can be written, and only then call `correct`."""
        delimiter = delimiter_for(self.motion) if self.motion else ""
        sidecars = self._sidecars(plan)
        files = [*self._files, *(path for path in sidecars if path != self.report)]
        series = (False, True) if self.uncorrected else (False,)
        names = [_instance_name(index, arc=arc) for arc in series for index in range(len(plan.images))]
        instances = [self.dicom / name for name in names] if self.dicom else []

        with Staging() as staging:
            staging.reserve(*files, *instances)  # the images appear last, and mark a finished run
            result = correct()
            if self.images:
                with staging.writing(self.images) as temporary:
                    write_images(temporary, plan.scan.header, _images(plan, result))
            for path, document in self._documents(plan, result, sidecars).items():
                staging.write(path, json.dumps(document, indent=1, allow_nan=False).encode() + b"\n")
            if self.motion:
                staging.write(
                    self.motion, make_motion_table(plan, result, delimiter, by_echo=self.motion_by_echo).encode()
                )
            for path, arc in self._volumes.items():
                from holdstill.export.nifti import write_nifti  # the exporters' libraries load only when asked for

                with staging.writing(path) as temporary:
                    write_nifti(
                        temporary, plan, _as_arc(result) if arc else result, compress=path.suffix.lower() == ".gz"
                    )
            if self.html:
                from holdstill.export.page import make_page

                staging.write(self.html, make_page(plan, result).encode())
            if self.dicom:
                for path, content in zip(instances, _dicom_files(plan, result, with_arc=self.uncorrected), strict=True):
                    staging.write(path, content)
            staging.commit()
        if self.dicom:
            _remove_stale_instances(self.dicom, [*files, *instances])
        return result

    def _sidecars(self, plan: ScanPlan) -> dict[Path, bool]:
        """Where the sidecars of `_volumes` go, if anywhere. Raises `InputError` if there can be no NIfTI file."""
        if not self.nifti:
            return {}
        from holdstill.export import nifti

        if not self.nifti.name.lower().endswith((".nii", ".nii.gz")):
            raise InputError(f"the NIfTI file's name must end in .nii or .nii.gz: {self.nifti}")
        nifti.stack(plan)
        sidecars = {}
        for volume, arc in self._volumes.items():
            path = sidecar_path(volume)
            if self.report and _same(path, self.report):
                sidecars[self.report] = arc
            elif not any(_same(path, other) for other in self._files) and is_replaceable(path):
                sidecars[path] = arc
            else:
                _log.warning("the NIfTI file gets no sidecar, as another file has that name")
        return sidecars

    def _documents(self, plan: ScanPlan, result: ScanResult, sidecars: dict[Path, bool]) -> dict[Path, dict[str, Any]]:
        """The JSON files. A report with a sidecar's name serves as both."""
        documents = {self.report: result.report} if self.report else {}
        for path, arc in sidecars.items():
            from holdstill.export import nifti

            sidecar = make_sidecar(plan, _as_arc(result) if arc else result, nifti.stack(plan)[0])
            documents[path] = documents.get(path, {}) | sidecar
        return documents


def _as_arc(result: ScanResult) -> ScanResult:
    """What a file of the ARC images says of itself."""
    entries = [entry | {"status": "uncorrected"} for entry in result.report["slices"]]
    return ScanResult(tuple(map(arc_twin, result.slices)), result.report | {"method": "arc", "slices": entries})


def _instance_name(index: int, *, arc: bool) -> str:
    return f"holdstill_{'uncorrected_' * arc}{index + 1:05}.dcm"


def _same(path: Path, other: Path | None) -> bool:
    return other is not None and os.path.realpath(path) == os.path.realpath(other)


def _images(plan: ScanPlan, result: ScanResult) -> Iterator[Image]:
    """The series to read, then ARC's."""
    noted = replace(plan, notes=tuple(result.report["notes"]))
    for arc in (False, True):
        for index, each in enumerate(result.slices):
            yield make_image(noted, index, each, result.report["method"], arc=arc, verdict=result.verdict)


def _dicom_files(plan: ScanPlan, result: ScanResult, *, with_arc: bool) -> Iterator[bytes]:
    from holdstill.export.dicom import make_series

    for instance in make_series(plan, result, with_arc=with_arc):
        content = io.BytesIO()  # pydicom would bury a full disk's error in a traceback of its own
        instance.save_as(content, enforce_file_format=True)
        yield content.getvalue()


def _remove_stale_instances(folder: Path, written: list[Path]) -> None:
    """Those of an earlier run that wrote more."""
    kept = set(map(os.path.realpath, written))
    for path in folder.iterdir():
        if _INSTANCE.fullmatch(path.name) and os.path.realpath(path) not in kept and path.is_file():
            with suppress(InputError):
                protect_raw_data(path)
                path.unlink(missing_ok=True)
