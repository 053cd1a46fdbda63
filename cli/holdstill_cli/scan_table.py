"""The one table of a folder's scans, which several runs may fill side by side."""

from __future__ import annotations

import csv
import io
import re
import statistics
from collections import Counter
from pathlib import Path
from typing import Any, get_args

from holdstill.data import Status
from holdstill.errors import InputError
from holdstill.export.atomic import replacing
from holdstill.export.leftovers import taking_turns
from holdstill_cli.command import visible

NAME, FORMAT = "scans.tsv", "2"
_FIRST = ("file", "verdict", "motion_mm", "share_rejected", *get_args(Status), "failure", "format")
_ADDED = ("verdict_code", "protocol", "mean_motion_mm", "pose_spread_mm", "mean_error_fraction", "max_error_fraction")
_COLUMNS = {"1": _FIRST, FORMAT: (*_FIRST, *_ADDED)}  # a column keeps its place
_NONE, _FORMULA = "n/a", tuple("=+-@")  # a spreadsheet would run a cell that begins like this
Row = dict[str, str]


def figures_of(report: dict[str, Any]) -> Row:
    """The columns that a scan's report fills."""
    counts = Counter(entry["status"] for entry in report["slices"])
    errors = [error for entry in report["slices"] if (error := entry["even_error_fraction"]) is not None]
    protocol = visible(report["protocol"]["name"])
    figures = {
        name: report[name] for name in ("verdict", "verdict_code", "motion_mm", "mean_motion_mm", "pose_spread_mm")
    }
    figures |= {status: counts[status] for status in get_args(Status)}
    figures |= {"share_rejected": f"{counts['rejected'] / counts.total():.3f}"}
    figures |= {"protocol": "'" * protocol.startswith(_FORMULA) + protocol}
    if errors:
        figures |= {"mean_error_fraction": round(statistics.fmean(errors), 5), "max_error_fraction": max(errors)}
    return {name: str(value) for name, value in figures.items() if value is not None}


def row_of(name: Path, figures: Row | None = None, failure: str = "") -> Row:
    """For a scan with its `figures_of`, or for one that gave none."""
    return _filled((figures or {}) | {"file": _cell(name.as_posix()), "failure": failure})


def read_rows(path: Path) -> list[Row]:
    """In today's format, and empty if there is no table yet. Raises `InputError` if the file is something else."""
    if not path.exists():
        return []
    text = path.read_bytes().decode(errors="surrogateescape") if path.is_file() else ""
    # Format 1 left a carriage return in a name unquoted. This surrogate stands in for it, as no byte is read as one.
    text = re.sub(r"\r(?!\n)", "\ud800", text.removeprefix("\ufeff"))
    reader = csv.DictReader(io.StringIO(text, newline=""), delimiter="\t")
    try:
        version = next((key for key, columns in _COLUMNS.items() if reader.fieldnames == list(columns)), None)
        rows = list(reader)
    except csv.Error:
        version = None
    if version is None or any(None in row or row["format"] != version for row in rows):
        raise InputError(f"{path} is not a table of scans from this release, and would be overwritten; move it")
    if version == FORMAT:
        return rows
    rows = [{name: value.replace("\ud800", "\r") for name, value in row.items()} for row in rows]
    return [_filled(row | {"file": _cell(row["file"].removeprefix("./"))}) for row in rows]


def add_rows(path: Path, rows: list[Row]) -> None:
    """These take the place of earlier rows for the same files."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with taking_turns(path):
        by_file, text = {row["file"]: row for row in (*read_rows(path), *rows)}, io.StringIO()
        writer = csv.DictWriter(text, _COLUMNS[FORMAT], delimiter="\t", lineterminator="\n")
        writer.writeheader()
        writer.writerows(_filled(by_file[name]) for name in sorted(by_file))
        with replacing(path) as temporary:
            temporary.write_bytes(text.getvalue().encode())


def _cell(name: str) -> str:
    """No two names give the same cell."""
    return "./" * name.startswith(_FORMULA) + visible(name.replace("\\", "\\\\"))


def _filled(row: Row) -> Row:
    return {column: visible(row.get(column) or _NONE) for column in _COLUMNS[FORMAT]} | {"format": FORMAT}
