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
from holdstill.export.images import make_images, write_images
from holdstill.export.kspace import check_kspace, write_kspace
from holdstill.export.motion_table import delimiter_for, make_motion_table
from holdstill.export.sidecar import is_replaceable, make_sidecar, sidecar_path
from holdstill.export.volumes import Content, Volume, delivered, volumes_of
from holdstill.raw.formats import Format, format_of
from holdstill.raw.plan import ScanPlan

__all__ = ["COMPLEX_KINDS", "KINDS", "Outputs", "instances_among", "protect_raw_data"]

COMPLEX_KINDS = ("complex_image", "sensitivities", "kspace")  # these need the setting `complex_images`
KINDS = ("images", "report", "nifti", "dicom", "html", "motion", "error_map", *COMPLEX_KINDS)
_CONTENTS: dict[str, Content] = {
    "nifti": "image",
    "error_map": "error_map",
    "complex_image": "complex_image",
    "sensitivities": "sensitivities",
}
_INSTANCE = re.compile(r"holdstill_(uncorrected_)?[0-9]{5}\.dcm")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outputs:
    """Where to write each of `KINDS`; `dicom` is a folder.

    With `uncorrected`, DICOM and NIfTI get the ARC images too. With `bids`, each echo gets NIfTI files of its own.
    """

    images: Path | None
    report: Path | None = None
    dicom: Path | None = None
    nifti: Path | None = None
    html: Path | None = None
    motion: Path | None = None
    uncorrected: bool = False
    motion_by_echo: bool = False
    error_map: Path | None = None
    complex_image: Path | None = None
    sensitivities: Path | None = None
    kspace: Path | None = None
    bids: bool = False

    @property
    def named(self) -> dict[str, Path]:
        """The kinds that are asked for."""
        return {kind: path for kind in KINDS if (path := getattr(self, kind))}

    def changed(self, paths: dict[str, Any]) -> Outputs:
        """With other paths, or None, for these kinds."""
        return replace(self, **paths)

    def files(self, plan: ScanPlan) -> dict[str, list[Path]]:
        """Each kind's files, with the sidecars."""
        files = self._main_files(plan)
        for path, volume in self._sidecars(plan).items():
            files[volume.content if volume.content in files else "nifti"].append(path)
        return files

    def write(self, plan: ScanPlan, correct: Callable[[], ScanResult]) -> ScanResult:
        """Check that every output can be written, and only then call `correct`."""
        delimiter = delimiter_for(self.motion) if self.motion else ""
        files, volumes, sidecars = self._main_files(plan), self._volumes(plan), self._sidecars(plan)
        if volumes:
            from holdstill.export import nifti  # the exporters' libraries load only when asked for

            nifti.stack(plan)
        if len(sidecars) < len(volumes):
            _log.warning("the NIfTI file gets no sidecar, as another file has that name")
        if self.kspace:
            check_kspace(plan)
        paths = [*(path for own in files.values() for path in own), *(path for path in sidecars if path != self.report)]

        with Staging(over_synthesis=self.kspace) as staging:
            staging.reserve(*paths)  # the images appear last, and mark a finished run
            result = correct()
            if self.images:
                with staging.writing(self.images) as temporary:
                    write_images(temporary, plan.scan.header, make_images(plan, result))
            for path, document in self._documents(plan, result, sidecars).items():
                staging.write(path, json.dumps(document, indent=1, allow_nan=False).encode() + b"\n")
            if self.motion:
                staging.write(
                    self.motion, make_motion_table(plan, result, delimiter, by_echo=self.motion_by_echo).encode()
                )
            for volume in volumes:
                staging.write(volume.path, nifti.make_nifti(plan, result, volume))
            if self.kspace:
                with staging.writing(self.kspace) as temporary:
                    write_kspace(temporary, plan, result)
            if self.html:
                from holdstill.export.page import make_page

                staging.write(self.html, make_page(plan, result).encode())
            if self.dicom:
                contents = _dicom_files(plan, result, with_arc=self.uncorrected)
                for path, content in zip(files["dicom"], contents, strict=True):
                    staging.write(path, content)
            staging.commit()
        if self.dicom:
            _remove_stale_instances(self.dicom, paths)
        self._warn(plan, result)
        return result

    def _volumes(self, plan: ScanPlan, *kinds: str) -> list[Volume]:
        """Of these kinds, or of all."""
        return [
            volume
            for kind in kinds or _CONTENTS
            if (path := getattr(self, kind))
            for volume in volumes_of(
                path, _CONTENTS[kind], plan, uncorrected=self.uncorrected and kind == "nifti", bids=self.bids
            )
        ]

    def _main_files(self, plan: ScanPlan) -> dict[str, list[Path]]:
        files = {kind: [path] for kind, path in self.named.items()}
        files |= {kind: [each.path for each in self._volumes(plan, kind)] for kind in _CONTENTS if kind in files}
        if self.dicom:
            files["dicom"] = [
                self.dicom / f"holdstill_{series}{number:05}.dcm"
                for series in ("", "uncorrected_")[: 1 + self.uncorrected]
                for number in range(1, len(plan.images) + 1)
            ]
        return files

    def _sidecars(self, plan: ScanPlan) -> dict[Path, Volume]:
        """Where the sidecars go, for the volumes that can have one."""
        taken = {os.path.realpath(path) for own in self._main_files(plan).values() for path in own}
        sidecars: dict[Path, Volume] = {}
        for volume in self._volumes(plan):
            path = sidecar_path(volume.path)
            if self.report and os.path.realpath(path) == os.path.realpath(self.report):
                sidecars.setdefault(self.report, volume)
            elif os.path.realpath(path) not in taken and is_replaceable(path):
                sidecars.setdefault(path, volume)
        return sidecars

    def _documents(
        self, plan: ScanPlan, result: ScanResult, sidecars: dict[Path, Volume]
    ) -> dict[Path, dict[str, Any]]:
        """The JSON files. A report with a sidecar's name serves as both."""
        documents = {self.report: result.report} if self.report else {}
        for path, volume in sidecars.items():
            from holdstill.export import nifti

            sidecar = make_sidecar(plan, result, volume, nifti.stack(plan, volume.contrast)[0])
            documents[path] = documents.get(path, {}) | sidecar
        return documents

    def _warn(self, plan: ScanPlan, result: ScanResult) -> None:
        """Of what the files cannot show by themselves."""
        spread_mm, pixel_mm = result.report.get("pose_spread_mm") or 0, min(plan.images[0].encoding.recon.pixel_mm)
        if (self.nifti or self.complex_image) and spread_mm > pixel_mm:
            _log.warning(
                f"the slices of the NIfTI file show the head in poses up to {spread_mm:.1f} mm apart, more than a "
                f"pixel of {pixel_mm:.2g} mm; use --align-slices before you reformat or segment it"
            )
        if any(kind in self.named for kind in COMPLEX_KINDS):
            pairs = zip(plan.images, result.slices, strict=True)
            if lacking := sorted(image.number for image, each in pairs if delivered(each, "complex_image") is None):
                _log.warning(
                    "these slices were not corrected, so their complex images and sensitivities are zero and their "
                    f"k-space is left out: {', '.join(map(str, lacking))}"
                )


def instances_among(paths: Iterator[Path]) -> list[Path]:
    """Those that are DICOM files of Holdstill's, in order."""
    named = (path for path in paths if _INSTANCE.fullmatch(path.name) and path.is_file())
    return sorted(path for path in named if format_of(path) == Format.DICOM)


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
