"""Replay one file, or a whole folder of them."""

from __future__ import annotations

import functools
import hashlib
import json
import os
from collections import Counter
from pathlib import Path
from typing import Any

import typer
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

import holdstill
from holdstill.api import correct_plan
from holdstill.data import ScanResult
from holdstill.errors import InputError, NoRoomError, one_line
from holdstill.export.atomic import replacing
from holdstill.export.outputs import Outputs
from holdstill.export.report import tally
from holdstill.raw.formats import SUFFIXES, format_of, holds_raw_data, may_be_scan
from holdstill.raw.plan import plan_scan
from holdstill.raw.refusals import PreparationError
from holdstill.raw.scan import open_scan
from holdstill.settings import Settings
from holdstill_cli import scan_table
from holdstill_cli.progress import showing_progress

_DONE_FORMAT = 2


def replay_file(
    source: Path, outputs: Outputs, settings: Settings, group: str | None = None, noise: Path | None = None
) -> ScanResult:
    """Correct one file, and write its outputs."""
    with open_scan(source, group, noise) as scan, showing_progress() as tell:
        plan = plan_scan(scan, settings)
        return outputs.write(plan, lambda: correct_plan(plan, settings, tell=tell))


def replay_folder(
    source: Path, folders: Outputs, settings: Settings, group: str | None, noise: Path | None, part: tuple[int, int]
) -> None:
    """`part` is (k, n): of n runs side by side, this is the k-th, counted from 1."""
    from holdstill.pipeline.corrector import Corrector

    assert folders.images
    target = folders.images.resolve()
    if target == source.resolve() or target.is_file():
        raise InputError("the output must be a folder other than the input's")
    inside = target.is_relative_to(source.resolve())
    below = sorted(path for path in source.rglob("[!.]*") if not (inside and path.resolve().is_relative_to(target)))
    paths = [path for path in below if may_be_scan(path)]
    others = {
        path: format_of(path) for path in set(below) - set(paths) if holds_raw_data(path) and os.access(path, os.R_OK)
    }
    for path, kind in sorted(others.items()):
        typer.echo(f"{path.relative_to(source)}: left out, as it is {kind.value}", err=True)
    if not paths:
        raise InputError(f"{source} holds no ISMRMRD files, MRD streams or twix files")
    if noise is not None:
        format_of(noise)  # a mistyped name would fail every file alike
    scan_table.read_rows(scans := folders.images / scan_table.NAME)
    Corrector(settings)  # wrong weights would fail every file alike

    table, failures = Table(Column("file", overflow="fold"), "result", box=None), []
    stems, n_preparations = _stems([path.relative_to(source) for path in paths]), 0
    paths, rows = paths[part[0] - 1 :: part[1]], []
    if not paths:
        typer.echo("there are fewer files than parts, and none is left for this one")
        return
    for number, path in enumerate(paths, 1):
        name, report = path.relative_to(source), None
        try:
            outcome, report = _replay_once(path, _outputs_for(stems[name], folders), settings, group, noise)
        except PreparationError:
            outcome, n_preparations = "no images to make: a noise scan or prescan", n_preparations + 1
        except NoRoomError:
            raise  # it would fail all the rest alike
        except Exception as error:  # noqa: BLE001 (one bad file must not stop the rest)
            outcome = f"failed: {one_line(error) or error}"
            failures.append(error)
        typer.echo(f"[{number}/{len(paths)}] {name}: {outcome}", err=True)
        table.add_row(Text(str(name)), Text(outcome))
        rows.append(scan_table.row_of(name, report, "" if report else outcome))
        if report or scans.exists():  # a run that can use no file writes none
            scan_table.add_rows(scans, rows)
            rows = []
    Console().print(table)
    if len(failures) + n_preparations == len(paths) and all(isinstance(error, InputError) for error in failures):
        raise InputError("none of the files could be used")
    if failures:
        typer.echo(f"{len(failures)} of {len(paths)} file{'s' * (len(paths) > 1)} failed", err=True)
        raise typer.Exit(1)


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


def _outputs_for(stem: Path, folders: Outputs) -> Outputs:
    assert folders.images
    return Outputs(
        folders.images / f"{stem}.h5",
        (folders.report or folders.images) / f"{stem}.json",
        folders.dicom and folders.dicom / stem,
        folders.nifti and folders.nifti / f"{stem}.nii.gz",
        folders.html and folders.html / f"{stem}.html",
        folders.motion and folders.motion / f"{stem}_motion.tsv",
        folders.uncorrected,
        folders.motion_by_echo,
    )


@functools.cache
def _library_digest() -> str:
    """Tells any two states of the library apart, also where the version number is the same."""
    digest = hashlib.sha256()
    for path in sorted(Path(holdstill.__file__).parent.rglob("*")):
        if path.suffix in (".py", ".safetensors"):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _replay_once(
    path: Path, outputs: Outputs, settings: Settings, group: str | None, noise: Path | None
) -> tuple[str, dict[str, Any]]:
    """What became of a file, and its report. It is skipped if its outputs are there and nothing has changed since."""
    assert outputs.images
    assert outputs.report
    files: list[os.stat_result] = [each.stat() for each in (path, settings.weights, noise) if each]
    job: dict[str, Any] = {
        "format": _DONE_FORMAT,
        "library": _library_digest(),
        "files": [[each.st_size, each.st_mtime_ns] for each in files],
        "settings": {name: value for name, value in settings.changed().items() if name not in ("device", "workers")},
        "group": group,
        "motion_by_echo": outputs.motion_by_echo,
    }
    marker = outputs.images.with_name(f".{outputs.images.name}.done")
    try:
        done = json.loads(marker.read_text())
        if done["job"] == job and all(each.exists() for each in outputs.paths):
            return f"skipped, finished earlier: {done['outcome']}", json.loads(outputs.report.read_bytes())
    except (OSError, ValueError, KeyError, TypeError):
        pass  # no usable record, so it is done again
    report = replay_file(path, outputs, settings, group, noise).report
    outcome = tally(report) + ("; incomplete" if report["incomplete"] else "")
    with replacing(marker) as temporary:
        temporary.write_text(json.dumps({"job": job, "outcome": outcome}))
    return outcome, report
