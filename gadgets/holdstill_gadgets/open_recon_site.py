"""What a site says of itself in its Open Recon package."""

from __future__ import annotations

import json
import re
import unicodedata
from datetime import datetime
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator

from holdstill.errors import InputError
from holdstill.spelling import narrowed

DATE_FORMAT = "%Y/%m/%d"
_MOST_FILE_BYTES = 1 << 16


class Site(BaseModel):
    """The vendor, and the label's regulatory fields under the schema's names."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True, str_max_length=500)

    vendor: str = "Holdstill"
    device_trade_name: str = "Holdstill"
    manufacturer_address: str = "none"
    made_in: str = "none"
    manufacture_date: str | None = None
    material_number: str = "none"
    gtin: str = "none"
    udi: str = "none"
    safety_advices: str = "For research. Not a medical device."
    special_operating_instructions: str = "Read the status in each image's comment."
    additional_relevant_information: str = ""

    @field_validator("*")
    @classmethod
    def _refuse_invisible_characters(cls, text: str | None) -> str | None:
        # Text that is pasted from a web page brings its no-break spaces.
        text = text and "".join(" " if unicodedata.category(each) == "Zs" else each for each in text)
        if hidden := [each for each in text or "" if not each.isprintable()]:
            raise ValueError(f"it holds a line break or an invisible character, U+{ord(hidden[0]):04X}")
        return text

    @field_validator("vendor")
    @classmethod
    def _check_vendor(cls, text: str) -> str:
        if not re.fullmatch("[A-Za-z0-9]{1,40}", text):
            raise ValueError("it is part of the package's name, so it must be 1 to 40 of A-Z, a-z and 0-9")
        return text

    @field_validator("manufacture_date")
    @classmethod
    def _respell_date(cls, text: str | None) -> str | None:
        try:
            return (
                None if text is None else datetime.strptime(text.replace("-", "/"), DATE_FORMAT).strftime(DATE_FORMAT)
            )
        except ValueError:
            raise ValueError("it must be a date, as year/month/day") from None


def read_site(path: Path) -> Site:
    """Raises `InputError` naming each wrong field of this JSON file."""
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > _MOST_FILE_BYTES:
        raise InputError(f"{path} is too large to be a site's file")
    try:
        fields = json.loads(narrowed(content).decode(), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON in Unicode: {error}") from None
    if not isinstance(fields, dict):
        raise InputError(f'{path} must hold one JSON object, such as {{"made_in": "NL"}}')
    try:
        return Site.model_validate(fields)
    except ValidationError as error:
        faults = [
            f"unknown field {fault['loc'][0]!r} (known: {', '.join(Site.model_fields)})"
            if fault["type"] == "extra_forbidden"
            else f"field {''.join(map(str, fault['loc']))!r}: {fault['msg'].removeprefix('Value error, ')}"
            for fault in error.errors()
        ]
        raise InputError(f"{path}: {'; '.join(faults)}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{repeated[0]!r} is given twice")
    return dict(pairs)
