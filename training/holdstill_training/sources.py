"""Scans without motion to learn from: NIfTI volumes, the raw files that replay takes, and fastMRI files."""

from __future__ import annotations

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

import numpy as np

from holdstill.api import correct_plan
from holdstill.data import Grid, SliceData
from holdstill.errors import InputError
from holdstill.raw.assembly import assemble
from holdstill.raw.formats import Format, format_of, may_be_scan
from holdstill.raw.hdf5 import reading_hdf5, stored_text
from holdstill.raw.header import Header
from holdstill.raw.plan import plan_scan
from holdstill.raw.readout import without_oversampling
from holdstill.raw.refusals import PreparationError
from holdstill.raw.scan import open_scan
from holdstill.settings import Settings
from holdstill.simulation.anatomy import Plane, Volume
from holdstill.simulation.layout import Layout
from holdstill.simulation.protocol import Protocol
from holdstill.spelling import counted
from holdstill_training.measured import MeasuredArray, separate
from holdstill_training.own_stacks import own_stack

_DEEP_MM = 80.0
_STILL_MM = 0.6  # as far as most people move who are asked to lie still


class Source(ABC):
    """One file. `digest` identifies its content; `person` is kept in memory only, and is empty if unknown."""

    digest: str
    person: str
    pixel_mm: tuple[float, float]
    head: Volume | None = None  # if it is deep enough to cut a stack from
    sequence: tuple[Protocol, Layout] | None = None  # that of a raw scan of a stack

    def motion_mm(self) -> float | None:
        """How far the head moved: infinite if it could not be corrected, and None if that cannot be told."""
        return None

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> tuple[Plane, MeasuredArray | None]:
        """A random slice, and the coil it was measured with, if the file knows it."""


class _Nifti(Source):
    def __init__(self, path: Path) -> None:
        self._volume = Volume.load(path)
        self.digest, self.pixel_mm = (
            hashlib.sha256(self._volume.voxels.tobytes()).hexdigest(),
            self._volume.voxel_mm[:2],
        )
        self.head = self._volume if self._volume.voxels.shape[2] * self._volume.voxel_mm[2] > _DEEP_MM else None
        self.person = match[0] if (match := re.match("sub-[a-zA-Z0-9]+", path.name)) else ""

    def draw(self, rng: np.random.Generator) -> tuple[Plane, None]:
        return self._volume.plane(rng.choice(self._volume.planes)), None


class _Measured(Source):
    def __init__(self, path: Path, n_slices: int, person: str) -> None:
        self._path, self._n_slices, self.person = path, n_slices, person
        self._separated: dict[int, tuple[Plane, MeasuredArray]] = {}
        middle = self._read(n_slices // 2)
        self.digest, self.pixel_mm = hashlib.sha256(middle.lines.tobytes()).hexdigest(), middle.grid.pixel_mm

    @abstractmethod
    def _read(self, index: int) -> SliceData: ...

    def draw(self, rng: np.random.Generator) -> tuple[Plane, MeasuredArray]:
        index = int(rng.integers(self._n_slices))
        if index not in self._separated:
            self._separated[index] = separate(self._read(index))
        return self._separated[index]


class _Raw(_Measured):
    def __init__(self, path: Path) -> None:
        with open_scan(path) as scan:
            n_slices, person = len(plan_scan(scan, Settings()).images), scan.header.text("subjectInformation/patientID")
        super().__init__(path, n_slices, person)

    def motion_mm(self) -> float | None:
        """This also gives it its `head`, which costs nothing more."""
        settings = Settings(method="physics", bias_correction=True)
        with open_scan(self._path) as scan:
            result = correct_plan(plan := plan_scan(scan, settings), settings)
            if stack := own_stack(plan, result):
                self.head, self.sequence = stack
        statuses = {each.status for each in result.slices}
        return (
            np.inf
            if "rejected" in statuses
            else result.report["motion_mm"] and result.report["motion_mm"] * ("corrected" in statuses)
        )

    def _read(self, index: int) -> SliceData:
        with open_scan(self._path) as scan:
            plan = plan_scan(scan, Settings())
            data, damage = assemble(plan, plan.images[index])
        image = plan.images[index]
        if fault := damage or (image.obstacle if image.mislabelled else image.incomplete):
            raise InputError(f"image {index} of {self._path} cannot be trained on: {fault}")
        return data


class _FastMri(_Measured):
    def __init__(self, path: Path) -> None:
        with reading_hdf5(path) as file:
            if file["kspace"].ndim != 4:
                raise InputError("it has a single coil")
            n_slices, person = len(file["kspace"]), str(file.attrs.get("patient_id", ""))
        super().__init__(path, n_slices, person)

    def _read(self, index: int) -> SliceData:
        with reading_hdf5(self._path) as file:
            encoding = Header(stored_text(file["ismrmrd_header"])).encoding(0)
            kspace = file["kspace"][index].transpose(0, 2, 1).astype(np.complex64)  # stored as (coil, read, phase)
        rows = np.flatnonzero(kspace.any((0, 2)))  # the rest is padding
        if not len(rows) or not np.isfinite(kspace).all():
            raise InputError(f"slice {index} of {self._path} is empty or holds NaN")
        (phase_mm, read_mm), n_columns = encoding.encoded.fov_mm, kspace.shape[2]
        kept = min(round(n_columns * encoding.recon.fov_mm[1] / read_mm), n_columns)
        lines, _ = without_oversampling(kspace[:, rows], np.ones(n_columns, bool), kept)
        grid = Grid((kspace.shape[1], kept), (phase_mm, read_mm * kept / n_columns))
        return SliceData(lines, rows, None, grid, grid)


def read_sources(folder: Path) -> list[Source]:
    """Every usable kind of file below `folder`. Raises `InputError` naming a file that cannot be read."""
    paths = sorted(path for path in folder.rglob("[!.]*") if _is_nifti(path) or may_be_scan(path))
    sources = [source for path in paths if (source := _open(path))]
    if not sources:
        raise InputError(f"{folder} is not a folder with NIfTI, ISMRMRD, twix or fastMRI files")
    return sources


def chosen(sources: list[Source], folder: Path, tell: Callable[[str], None], *, stacks: bool) -> list[Source]:
    """Those whose heads held still. It tells what went in, by counts, since a file's name may be a patient's."""
    moves_mm = [each.motion_mm() for each in sources]
    kept = [each for each, mm in zip(sources, moves_mm, strict=True) if (mm or 0) <= _STILL_MM]
    if not kept:
        raise InputError(f"every scan in {folder} moved by over {_STILL_MM:g} mm, and training needs still ones")
    moved = [str(place) for place, mm in enumerate(moves_mm, 1) if (mm or 0) > _STILL_MM]
    heads, own = (sum(getattr(each, name) is not None for each in kept) for name in ("head", "sequence"))
    parts = {
        f"{counted(len(kept), 'file')} went in": True,
        f"{moves_mm.count(None)} could not be checked for motion": None in moves_mm,
        f"{len(moved)} moved and stayed out (by name, number {', '.join(moved)})": moved,
        f"stacks are cut from {heads} of them, {own} with their own protocol": stacks and heads,
        "none holds a deep enough stack, so all stacks are of phantoms": stacks and not heads,
    }
    tell(f"{folder}: {'; '.join(text for text, holds in parts.items() if holds)}")
    return kept


def _is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def _open(path: Path) -> Source | None:
    """None for a noise scan or prescan."""
    if _is_nifti(path):
        return _Nifti(path)
    try:
        return _FastMri(path) if format_of(path) == Format.FASTMRI else _Raw(path)
    except PreparationError:
        return None
    except (OSError, KeyError, InputError) as error:
        raise InputError(f"{path} cannot be trained on: {error}") from None


def check_split(first: list[Source], second: list[Source]) -> None:
    """Raise `InputError` if a scan or a person is on both sides."""
    if {source.digest for source in first} & {source.digest for source in second}:
        raise InputError("the two folders share a scan; split them by person")
    if {source.person for source in first} & {source.person for source in second} - {""}:
        raise InputError("the two folders share a person; split them by person")
