"""Replay one file, or many."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import typer
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from holdstill.api import correct_plan
from holdstill.data import ScanResult
from holdstill.errors import InputError, NoRoomError, one_line
from holdstill.export.outputs import COMPLEX_KINDS, Outputs, instances_among
from holdstill.export.pacs import Pacs, PacsError
from holdstill.export.report import tally
from holdstill.raw.formats import format_of
from holdstill.raw.plan import plan_scan
from holdstill.raw.refusals import PreparationError
from holdstill.raw.scan import open_scan
from holdstill.settings import Settings
from holdstill_cli import scan_table
from holdstill_cli.command import visible
from holdstill_cli.finished import Finished, NameTakenError, job_of, place_of
from holdstill_cli.progress import showing_progress
from holdstill_cli.scan_files import ScanFile, find_scans


def replay_file(
    source: Path, outputs: Outputs, settings: Settings, group: str | None = None, noise: Path | None = None
) -> ScanResult:
    """Correct one file, and write its outputs."""
    with open_scan(source, group, noise) as scan, showing_progress() as tell:
        plan = plan_scan(scan, settings)
        return outputs.write(plan, lambda: correct_plan(plan, settings, tell=tell))


@dataclass(frozen=True)
class Study:
    """A run over folders or several files. Each of its outputs is a folder, and the first one holds the table."""

    folders: Outputs
    settings: Settings
    group: str | None = None
    noise: Path | None = None
    bids: bool = False
    pacs: Pacs | None = None

    def replay(self, sources: Sequence[Path], part: tuple[int, int]) -> None:
        """`part` is (k, n): of n runs side by side, this is the k-th, counted from 1."""
        scans, table_path = self._checked(sources)
        job, places = job_of(self.settings, self.group, self.noise), {place_of(scan.path) for scan in scans}
        if not (scans := scans[part[0] - 1 :: part[1]]):
            typer.echo("there are fewer files than parts, and none is left for this one")
            return
        table, rows = Table(Column("file", overflow="fold"), "result", box=None), []
        failures, n_preparations = list[Exception](), 0
        for number, scan in enumerate(scans, 1):
            figures, failure, has_row, name = None, "", True, visible(str(scan.name))
            try:
                finished = Finished(scan, outputs := scan.outputs(self.folders, self.bids), job, places)
                outcome, figures = self._complete(scan, outputs, finished)
                outcome += self._send(outputs, finished)
            except PreparationError:
                outcome = failure = "no images to make: a noise scan or prescan"
                n_preparations += 1
            except NoRoomError:
                raise  # it would fail all the rest alike
            except Exception as error:  # noqa: BLE001 (one bad file must not stop the rest)
                outcome = failure = visible(f"failed: {one_line(error) or error}")
                failures.append(error)
                has_row = not isinstance(error, NameTakenError)  # that one is the other scan's
            typer.echo(f"[{number}/{len(scans)}] {name}: {outcome}", err=True)
            table.add_row(Text(name), Text(outcome))
            if has_row:
                rows.append(scan_table.row_of(scan.name, figures, failure))
            if rows and (figures or table_path.exists()):  # a run that can use no file writes none
                scan_table.add_rows(table_path, rows)
                rows = []
        Console().print(table)
        if len(failures) + n_preparations == len(scans) and all(isinstance(error, InputError) for error in failures):
            raise InputError("none of the files could be used")
        if failures:
            typer.echo(f"{len(failures)} of {len(scans)} file{'s' * (len(scans) > 1)} failed", err=True)
            raise typer.Exit(1)

    def _checked(self, sources: Sequence[Path]) -> tuple[list[ScanFile], Path]:
        """The scans and the table's path. What would fail every file alike is raised here."""
        from holdstill.pipeline.corrector import Corrector

        for folder in self.folders.named.values():
            if folder.exists() and not folder.is_dir():
                raise InputError(
                    f"for several scans the output must be a folder other than the input's, unlike {folder}"
                )
        scans = find_scans(sources, self.folders, self.bids)
        if (own := self.settings.own_files()) and len(scans) > 1:
            raise InputError(f"--{next(iter(own))} belongs to one scan, and there are {len(scans)}")
        for path in filter(None, [self.noise, *own.values()]):
            format_of(path)
        table_path = next(iter(self.folders.named.values())) / scan_table.NAME
        scan_table.read_rows(table_path)
        Corrector(self.settings)
        return scans, table_path

    def _complete(self, scan: ScanFile, outputs: Outputs, finished: Finished) -> tuple[str, scan_table.Row]:
        """Write what the scan lacks. Gives what was done, and its figures for the table."""
        if not (kinds := finished.lacking()):
            finished.note({}, summary := finished.summary())  # the raw file may have moved
            return f"skipped, finished earlier: {summary['outcome']}", summary["figures"]
        if earlier := None if set(kinds) & set(COMPLEX_KINDS) else finished.result():
            outputs = outputs.changed({kind: None for kind in outputs.named if kind not in kinds})
        with open_scan(scan.path, self.group, self.noise) as raw, showing_progress() as tell:
            plan = plan_scan(raw, self.settings)
            result = outputs.write(plan, lambda: earlier or correct_plan(plan, self.settings, tell=tell))
            summary = _summary(result.report)
            finished.note(outputs.files(plan), summary)
        if earlier:
            added = ", ".join(kinds).replace("_", " ")
            return f"wrote {added} from the earlier result: {summary['outcome']}", summary["figures"]
        finished.keep(result)
        replaced = "; replaced the outputs of other raw data of this name" * finished.replaces
        return summary["outcome"] + replaced, summary["figures"]

    def _send(self, outputs: Outputs, finished: Finished) -> str:
        if not self.pacs or not outputs.dicom or finished.was_sent(str(self.pacs)):
            return ""
        try:
            self.pacs.store(instances_among(outputs.dicom.iterdir()))
        except PacsError as error:
            raise PacsError(f"{error}; the same command sends the kept files again") from None
        finished.note_sent(str(self.pacs))
        return f"; sent to {self.pacs}"


def with_default_folders(folders: Outputs, *, sending: bool) -> Outputs:
    """The reports go beside the images, and DICOM files that are only to be sent go below the first folder."""
    first = next(iter(folders.named.values()))
    dicom = folders.dicom or (first / "dicom" if sending else None)
    return replace(folders, report=folders.report or folders.images, dicom=dicom)


def _summary(report: dict[str, Any]) -> dict[str, Any]:
    outcome = tally(report) + "; incomplete" * bool(report["incomplete"])
    return {"outcome": outcome, "figures": scan_table.figures_of(report)}
