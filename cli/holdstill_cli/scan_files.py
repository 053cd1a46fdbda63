"""Find the scans of a run over folders or several files, and name their outputs."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import typer

from holdstill.errors import InputError
from holdstill.export.atomic import is_synthesised
from holdstill.export.names import is_bids, motion_stem, uncorrected_stem, with_entity
from holdstill.export.outputs import Outputs
from holdstill.raw.formats import SUFFIXES, format_of, holds_raw_data, may_be_scan
from holdstill_cli.command import visible

_ENDINGS = {"images": ".h5", "report": ".json", "nifti": ".nii.gz", "dicom": "", "html": ".html"}
_LABELLED = {
    "error_map": ("error", ".nii.gz"),
    "complex_image": ("complex", ".nii.gz"),
    "sensitivities": ("sensitivities", ".nii.gz"),
    "kspace": ("kspace", ".h5"),
}


@dataclass(frozen=True)
class ScanFile:
    """A raw file, its `name` in the table, and the `stem` of its outputs. Both are relative paths."""

    path: Path
    name: Path
    stem: Path

    def outputs(self, folders: Outputs, bids: bool) -> Outputs:
        """With `bids`, a raw file with a BIDS name gets BIDS names."""
        stem = self.stem.name
        entities = bids and is_bids(stem)
        names = {kind: stem + ending for kind, ending in _ENDINGS.items()}
        names["motion"] = f"{motion_stem(stem) if entities else f'{stem}_motion'}.tsv"
        for kind, (label, ending) in _LABELLED.items():
            names[kind] = (with_entity(stem, "desc", label) if entities else f"{stem}_{label}") + ending
        paths = {kind: folder / self.stem.parent / names[kind] for kind, folder in folders.named.items()}
        return replace(folders.changed(paths), bids=bids)


def find_scans(sources: Sequence[Path], folders: Outputs, bids: bool) -> list[ScanFile]:
    """Files of the same name are told apart by their folders. Raises `InputError` if there is no scan."""
    found: dict[Path, Path] = {}
    for source in sources:
        if source.is_dir():
            own = {path: path.relative_to(source) for path in _scans_below(source, folders)}
        else:
            format_of(source)  # a mistyped name is told before any work
            own = {source: Path(source.name)}
        found = {Path(os.path.abspath(path)): name for path, name in own.items()} | found  # noqa: PTH100 (links stay)
    if not found:
        raise InputError(f"{', '.join(map(str, sources))} holds no ISMRMRD files, MRD streams or twix files")
    if len(set(found.values())) < len(found):
        common = os.path.commonpath(list(found))
        found = {path: path.relative_to(common) for path in found}
    stems = _stems(sorted(found.values()))
    scans = sorted((ScanFile(path, name, stems[name]) for path, name in found.items()), key=lambda each: each.name)
    _refuse_shared_outputs(scans, folders, bids)
    return scans


def _scans_below(source: Path, folders: Outputs) -> list[Path]:
    real = source.resolve()
    if folders.images and folders.images.resolve() == real:
        raise InputError("the output must be a folder other than the input's")
    own = [each for each in [folders.images and folders.images.resolve()] if each and each.is_relative_to(real)]
    below = [path for path in sorted(source.rglob("[!.]*")) if not any(map(path.resolve().is_relative_to, own))]
    paths = [path for path in below if may_be_scan(path)]
    for path in sorted(set(below) - set(paths)):
        if holds_raw_data(path) and os.access(path, os.R_OK):
            typer.echo(visible(f"{path.relative_to(source)}: left out, as it is {format_of(path).value}"), err=True)
    return [path for path in paths if not (path.is_file() and "kspace" in path.name and is_synthesised(path))]


def _stems(names: list[Path]) -> dict[Path, Path]:
    """Each file's name without its suffix, or with it where two would clash. ISMRMRD's suffixes choose first."""
    stems: dict[Path, Path] = {}
    taken: set[Path] = set()
    for first in (True, False):
        own = [name for name in names if (name.suffix.lower() in SUFFIXES) == first]
        counts = Counter(name.with_suffix("") for name in own)
        for name in own:
            stem = name.with_suffix("")
            stem = name if counts[stem] > 1 or stem in taken else stem
            while stem in taken:
                stem = stem.with_name(f"{stem.name}_")
            stems[name] = stem
            taken.add(stem)
    return stems


def _refuse_shared_outputs(scans: list[ScanFile], folders: Outputs, bids: bool) -> None:
    """Such as the error map of ``a.h5`` and the volume of ``a_error.h5``."""
    owners: dict[Path, ScanFile] = {}
    for scan in scans:
        outputs = scan.outputs(folders, bids)
        paths = list(outputs.named.values())
        if outputs.nifti and outputs.uncorrected:
            paths.append(outputs.nifti.with_name(f"{uncorrected_stem(scan.stem.name, bids=outputs.bids)}.nii.gz"))
        for path in paths:
            if (other := owners.setdefault(path, scan)) != scan:
                raise InputError(f"{other.name} and {scan.name} would both write {path}; rename one of them")
