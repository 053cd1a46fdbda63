"""Any text or number as a valid DICOM value."""

from __future__ import annotations

import re
from datetime import datetime

from pydicom.uid import RE_VALID_UID, generate_uid
from pydicom.valuerep import format_number_as_ds

_NAME_GROUP_CHARACTERS = 64


def text(value: str, n_characters: int) -> str:
    """One value: a backslash would split it in two, and control characters are not allowed."""
    # Japanese names are written with an ideographic space, which Python does not count as printable.
    kept = (each if each.isprintable() or each == "\N{IDEOGRAPHIC SPACE}" else " " for each in value.replace("\\", "/"))
    return "".join(kept)[:n_characters]


def person_name(value: str) -> str:
    """At most three groups (alphabetic, ideographic, phonetic), each of at most five components."""
    groups = (text(group, _NAME_GROUP_CHARACTERS).split("^", 4) for group in value.split("=")[:3])
    return "=".join("^".join(part.replace("^", " ") for part in parts) for parts in groups)


def decimals(*values: float | None) -> list[str]:
    """Those that are known."""
    return [format_number_as_ds(round(float(value), 8)) for value in values if value is not None]


def date(value: str) -> str:
    """Empty if it is none."""
    return _digits(value, "%Y%m%d", 8)


def time(value: str) -> str:
    """Empty if it is none."""
    return _digits(value, "%H%M%S", 6)


def uid(value: str) -> str:
    """The identifier itself if it is valid. Otherwise one made from it, so that a study's series stay together."""
    if len(value) <= 64 and value[:2] in ("1.", "2.") and RE_VALID_UID.fullmatch(value):
        return value
    return generate_uid(entropy_srcs=[value] if value else None)


def _digits(value: str, layout: str, length: int) -> str:
    digits = re.sub("[^0-9]", "", value)[:length]
    try:
        datetime.strptime(digits, layout)
    except ValueError:
        return ""
    return digits if len(digits) == length else ""
