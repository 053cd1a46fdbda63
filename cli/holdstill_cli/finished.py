"""What earlier runs made of a raw file.

Every folder that holds one of a scan's outputs has a hidden record of the raw file, the job and each output's digest.
So an output counts as finished only if it is, byte for byte, what this job made of this scan.
"""

from __future__ import annotations

import functools
import hashlib
import json
import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import holdstill
from holdstill.data import ScanResult
from holdstill.errors import InputError
from holdstill.export.atomic import replacing
from holdstill.export.outputs import Outputs
from holdstill.export.provenance import provenance, sha256_of
from holdstill.export.saved_result import load_result, save_result
from holdstill.settings import Settings
from holdstill_cli.scan_files import ScanFile

FORMAT = 3  # the first two knew neither the raw file's place nor the outputs, so their scans are done again
_WITHOUT_EFFECT = ("device", "workers", "complex_images", "weights")  # on the images; the weights count by their digest
_LONGEST_STEM = 200  # bytes, which leaves room in a file's name


class NameTakenError(InputError):
    """The outputs of another scan are in the way."""


def job_of(settings: Settings, group: str | None, noise: Path | None) -> dict[str, Any]:
    """All that decides a result, but for the raw file."""
    made, files = provenance(settings), settings.own_files() | ({"noise": noise} if noise else {})
    return {
        "library": _library_digest(),
        "settings": {name: value for name, value in made["settings"].items() if name not in _WITHOUT_EFFECT},
        "weights": made["weights"] and made["weights"]["sha256"],
        "files": {name: sha256_of(path) for name, path in files.items()},
        "group": group,
    }


def place_of(path: Path) -> str:
    """Tells a file's place from others, and keeps no folder's name, which may be a patient's."""
    return hashlib.sha256(os.fsencode(path.resolve())).hexdigest()


class Finished:
    """The records of one scan. `places` are those of all scans of this run.

    Raises `NameTakenError` if a record is that of another scan, from another place.

    Attributes
    ----------
    replaces
        Whether the outputs so far are those of other raw data.
    """

    def __init__(self, scan: ScanFile, outputs: Outputs, job: dict[str, Any], places: Collection[str]) -> None:
        stem = os.fsencode(scan.stem.name)
        self._name = scan.stem.name if len(stem) <= _LONGEST_STEM else hashlib.sha256(stem).hexdigest()
        self._outputs, self._folders = outputs, {kind: path.parent for kind, path in outputs.named.items()}
        self._earlier = {folder: _read(self._record_in(folder)) for folder in self._folders.values()}
        known = {folder: each["source"] for folder, each in self._earlier.items() if "source" in each}

        status = scan.path.stat()
        stamp = {"place": place_of(scan.path), "stamp": [status.st_size, status.st_mtime_ns, status.st_ctime_ns]}
        untouched = next((each for each in known.values() if each == each | stamp), None)
        self._source = untouched or stamp | {"sha256": sha256_of(scan.path)}
        self._job = job | {"raw": self._source["sha256"]}

        others = {folder: each for folder, each in known.items() if each["sha256"] != self._source["sha256"]}
        for folder, other in others.items():
            kept = (folder / name for each in self._earlier[folder]["outputs"].values() for name in each["files"])
            if other["place"] not in places and any(path.exists() for path in kept):
                raise NameTakenError(
                    f"{folder} holds the outputs of another scan of this name; choose another folder, or delete them"
                )
        older = (each["job"]["files"][0] for each in self._earlier.values() if each.get("format") == 2)
        self.replaces = bool(others) or any(each != stamp["stamp"][:2] for each in older)

    def lacking(self) -> list[str]:
        """The kinds of output that are missing, changed, or of another job."""
        kinds = [kind for kind in self._folders if not self._is_whole(kind)]
        pair = {"report", "nifti"}  # in one folder, one file serves as the report and as the sidecar
        if pair <= self._folders.keys() and self._folders["report"] == self._folders["nifti"] and pair & set(kinds):
            return [kind for kind in self._folders if kind in {*kinds, *pair}]
        return kinds

    def summary(self) -> dict[str, Any]:
        """What `note` was last told of this job."""
        return next(each["summary"] for each in self._earlier.values() if each.get("job") == self._job)

    def result(self) -> ScanResult | None:
        """That of this job, if one was kept."""
        return next(filter(None, (load_result(self._result_in(each), self._job) for each in self._earlier)), None)

    def keep(self, result: ScanResult) -> None:
        save_result(self._result_in(next(iter(self._earlier))), result, self._job)

    def note(self, written: dict[str, list[Path]], summary: dict[str, Any]) -> None:
        """Record these files, and remove the earlier ones of their kinds that they did not replace."""
        for folder, earlier in self._earlier.items():
            kept = earlier["outputs"] if earlier.get("format") == FORMAT else {}
            if earlier.get("job") != self._job:
                kept = {kind: each | {"options": None} for kind, each in kept.items()}
            fresh: dict[str, Any] = {
                kind: {
                    "options": self._options(kind),
                    "files": {str(path.relative_to(folder)): sha256_of(path) for path in paths},
                }
                for kind, paths in written.items()
                if self._folders[kind] == folder
            }
            needed = {name for each in (kept | fresh).values() for name in each["files"]}
            for name, digest in (pair for kind in fresh if kind in kept for pair in kept[kind]["files"].items()):
                if name not in needed and _holds(folder / name, digest) and _is_inside(folder / name, folder):
                    (folder / name).unlink()
            record = {"format": FORMAT, "source": self._source, "job": self._job, "summary": summary}
            self._write(folder, record | {"outputs": kept | fresh})

    def was_sent(self, address: str) -> bool:
        return address in self._earlier[self._folders["dicom"]]["outputs"]["dicom"].get("sent", ())

    def note_sent(self, address: str) -> None:
        record = self._earlier[folder := self._folders["dicom"]]
        entry = record["outputs"]["dicom"]
        sent = entry | {"sent": [*entry.get("sent", ()), address]}
        self._write(folder, record | {"outputs": record["outputs"] | {"dicom": sent}})

    def _write(self, folder: Path, record: dict[str, Any]) -> None:
        if record != self._earlier[folder]:
            with replacing(self._record_in(folder)) as temporary:
                temporary.write_text(json.dumps(record))
            self._earlier[folder] = record

    def _is_whole(self, kind: str) -> bool:
        record = self._earlier[folder := self._folders[kind]]
        if record.get("job") != self._job or not (entry := record["outputs"].get(kind)):
            return False
        wanted, made = self._options(kind), entry["options"]
        # The ARC images of an earlier run do no harm beside the same result.
        serves = made in (wanted, wanted | {"uncorrected": True})
        return serves and all(_holds(folder / name, digest) for name, digest in entry["files"].items())

    def _options(self, kind: str) -> dict[str, bool]:
        outputs = self._outputs
        return {
            "uncorrected": outputs.uncorrected and kind in ("nifti", "dicom"),
            "by_echo": outputs.motion_by_echo and kind == "motion",
            "bids": outputs.bids and kind not in ("images", "report", "dicom", "html"),
        }

    def _record_in(self, folder: Path) -> Path:
        return folder / f".{self._name}.h5.done"

    def _result_in(self, folder: Path) -> Path:
        return folder / f".{self._name}.result.done"


def _read(path: Path) -> dict[str, Any]:
    """Empty if there is no usable record."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        record = dict(json.loads(path.read_bytes()))
        if record.get("format") == FORMAT and {"source", "job", "summary", "outputs"} <= record.keys():
            return record
        if record["job"]["format"] == 2 and record["job"]["files"][0]:
            return {"format": 2, "job": record["job"]}
    return {}


def _holds(path: Path, digest: str) -> bool:
    with suppress(OSError):
        return path.is_file() and sha256_of(path) == digest
    return False


@functools.cache
def _library_digest() -> str:
    """Tells any two states of the library apart, also where the version number is the same."""
    digest = hashlib.sha256()
    for path in sorted(Path(holdstill.__file__).parent.rglob("*")):
        if path.suffix in (".py", ".safetensors", ".json", ".html", ".css", ".js"):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _is_inside(path: Path, folder: Path) -> bool:
    return path.parent.resolve().is_relative_to(folder.resolve())
