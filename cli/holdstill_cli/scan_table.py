"""The one table of a folder's scans, which several runs may fill side by side."""

from __future__ import annotations

import csv
import io
from collections import Counter
from pathlib import Path
from typing import Any, get_args

from holdstill.data import Status
from holdstill.errors import InputError
from holdstill.export.atomic import replacing
from holdstill.export.leftovers import taking_turns

NAME, FORMAT = "scans.tsv", "1"
_COLUMNS = ("file", "verdict", "motion_mm", "share_rejected", *get_args(Status), "failure", "format")
Row = dict[str, str]


def row_of(name: Path, report: dict[str, Any] | None = None, failure: str = "") -> Row:
    """For a scan with its report, or for one that gave none."""
    # A spreadsheet would run a name that begins like a formula.
    row = {"file": f"./{name}" if str(name)[0] in "=+-@\t\r" else str(name), "failure": failure, "format": FORMAT}
    if report:
        counts = Counter(entry["status"] for entry in report["slices"])
        row |= {status: str(counts[status]) for status in get_args(Status)}
        row |= {"verdict": report["verdict"], "share_rejected": f"{counts['rejected'] / counts.total():.3f}"}
        row |= {"motion_mm": "" if report["motion_mm"] is None else str(report["motion_mm"])}
    return {column: row.get(column) or "n/a" for column in _COLUMNS}


def read_rows(path: Path) -> list[Row]:
    """Empty if there is no table yet. Raises `InputError` if the file is something else."""
    if not path.exists():
        return []
    text = path.read_bytes().decode(errors="surrogateescape") if path.is_file() else ""
    reader = csv.DictReader(io.StringIO(text, newline=""), delimiter="\t")
    try:
        rows = list(reader) if reader.fieldnames == list(_COLUMNS) else None
    except csv.Error:
        rows = None
    if rows is None or any(None in row or row["format"] != FORMAT for row in rows):
        raise InputError(f"{path} is not a table of scans from this release, and would be overwritten; move it")
    return rows


def add_rows(path: Path, rows: list[Row]) -> None:
    """These take the place of earlier rows for the same files."""
    with taking_turns(path):
        by_file, text = {row["file"]: row for row in (*read_rows(path), *rows)}, io.StringIO()
        writer = csv.DictWriter(text, _COLUMNS, delimiter="\t", lineterminator="\n")
        writer.writeheader()
        writer.writerows(by_file[name] for name in sorted(by_file))
        with replacing(path) as temporary:
            temporary.write_bytes(text.getvalue().encode(errors="surrogateescape"))
