"""Read a table of numbers, however a person or a spreadsheet saved it."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from holdstill.errors import InputError
from holdstill.spelling import narrowed, respelled

_MOST_BYTES = 1 << 26
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_BLANK = ("", "n/a", "na", "nan", "#n/a")
Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclass(frozen=True, eq=False)
class Table:
    """Real `columns` (row,) by their names, and the line of the file that each row is on."""

    path: Path
    columns: dict[str, np.ndarray]
    lines: list[int]

    def check_rising(self, name: str) -> None:
        """Raises `InputError` unless each value of this column is above the one before."""
        values = self.columns[name]
        for row in np.flatnonzero(np.diff(values) <= 0)[:1] + 1:
            cause = f"{name} must rise, but {values[row]:g} follows {values[row - 1]:g}"
            raise InputError(f"{self.path}: line {self.lines[row]}: {cause}")


def read_table(path: Path, needed: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Other columns are passed over, as is an optional one without any value. Raises `InputError`."""
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        names, rows = _table(_decode(content), needed, [*needed, *optional])
        filled = [
            name
            for place, name in enumerate(names)
            if name in optional and any("".join(cells[place : place + 1]).lower() not in _BLANK for _, cells in rows)
        ]
        return Table(path, _numbers(names, rows, [*needed, *filled]), [line for line, _ in rows])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _decode(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive; save the sheet as CSV")
    if len(content) > _MOST_BYTES:
        raise InputError(f"a table holds at most {_MOST_BYTES >> 20} MB")
    # Names and numbers are ASCII in every code page, so bytes that cannot be read matter only inside a number.
    text = unicodedata.normalize("NFKC", narrowed(content).decode(errors="replace"))
    return text.translate({0xFEFF: None, 0x200B: None, 0x2212: "-"}).rstrip("\x1a")


def _rows(text: str, delimiter: str, needed: Sequence[str]) -> Iterator[Row]:
    """Every row but blank ones and comments."""
    lines = (line.strip() if delimiter == " " else line for line in io.StringIO(text, newline=None))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if cells and cells[0].startswith("#") and {_name(cell, needed) for cell in cells} >= set(needed):
                # numpy writes its header as a comment.
                yield reader.line_num, cells[1:] if delimiter == " " and cells[0] == "#" else cells
            elif any(cells) and not _is_comment(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not CSV: {error}") from None


def _is_comment(cells: list[str]) -> bool:
    # A spreadsheet's errors, such as #N/A, begin as comments do.
    damaged = re.match(r"#[^\s\d]", cells[0]) and any(map(_NUMBER.fullmatch, cells))
    return cells[0].startswith("#") and not damaged


def _name(cell: str, known: Sequence[str]) -> str:
    """Such as ``pitch_deg`` for "Pitch (deg)"."""
    return respelled(re.sub(r"[#()\[\]/]", "", cell.replace("°", "deg")), known)


def _table(text: str, needed: Sequence[str], known: Sequence[str]) -> tuple[list[str], list[Row]]:
    """The header's names and the rows below it, under the first delimiter that gives all the needed columns."""
    nearest: tuple[int, list[str]] = (0, list(needed))
    for delimiter in ",;\t| ":
        rows = _rows(text, delimiter, needed)
        for _, (line, cells) in zip(range(100), rows, strict=False):
            names = [_name(cell, known) for cell in cells]
            missing = [name for name in needed if name not in names]
            if not missing:
                if twice := [name for name in known if names.count(name) > 1]:
                    raise InputError(f"line {line} has the column {twice[0]} twice")
                while not names[-1]:
                    names.pop()
                return names, list(rows)
            nearest = min(nearest, (line, missing), key=lambda each: len(each[1]))
    line, missing = nearest
    cause = f"line {line} lacks {', '.join(missing)}" if line else "no header was found"
    raise InputError(f"{cause}; the table needs the columns {', '.join(needed)}")


def _numbers(names: list[str], rows: list[Row], wanted: Sequence[str]) -> dict[str, np.ndarray]:
    if len(rows) < 2:
        raise InputError(f"the table needs two or more rows below the header, and has {len(rows)}")
    columns, marks = {name: np.zeros(len(rows)) for name in wanted}, set[str]()
    for number, (line, cells) in enumerate(rows):
        if any(cells[len(names) :]):
            raise InputError(
                f"line {line} has {len(cells)} cells and the header {len(names)}: "
                "with decimal commas, separate the cells with semicolons"
            )
        by_name = dict(zip(names, cells, strict=False))
        for name in wanted:
            cell = by_name.get(name, "")
            if not _NUMBER.fullmatch(cell) or not abs(value := float(cell.replace(",", "."))) < 1e12:
                cause = f"is {cell[:30]!r}, not a usable number" if cell else "is empty"
                raise InputError(f"line {line}: {name} {cause}")
            marks |= set(cell) & {".", ","}
            if len(marks) > 1:
                raise InputError(
                    f"line {line}: {name} is {cell!r}, but earlier numbers have the other decimal mark; "
                    "use one mark, and no thousands separator"
                )
            columns[name][number] = value
    return columns
