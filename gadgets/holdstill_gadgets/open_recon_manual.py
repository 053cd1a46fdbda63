"""The PDF that an Open Recon package carries for the people at the console."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Iterator
from typing import Any

from matplotlib import style
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.textpath import text_to_path

from holdstill.errors import InputError
from holdstill_gadgets.open_recon_label import Label

_WIDTH_PT, _HEIGHT_PT, _MARGIN_PT = 595, 842, 60  # A4
_TITLE_PT, _HEADING_PT, _BODY_PT = 18, 12, 10
# Real fonts keep the text searchable, and a site's dollar signs are no formulas.
_STYLE = {"pdf.fonttype": 42, "text.parse_math": False}
_GUIDE = {
    "Use": (
        "For research. Not a medical device.",
        "Choose Holdstill as the Open Recon algorithm of a Cartesian 2D multi-shot turbo spin echo protocol of the "
        "head. It refuses 3D, echo-planar, non-Cartesian and simultaneous multi-slice scans.",
        "Two series come back. ARC is the uncorrected parallel-imaging reconstruction, and arrives first. HOLDSTILL is "
        "the one to read, and the comment of each of its images gives a status.",
    ),
    "Status": (
        "corrected: motion was found and removed.",
        "still: there was no motion worth correcting.",
        "rejected: the motion could not be removed well enough, and the image is ARC's unless you chose "
        "otherwise. Consider scanning again.",
        "uncorrected: correction could not be tried, and the image is ARC's. The comment says why.",
    ),
    "Limits": (
        "Only rigid motion between echo trains is corrected. Motion inside a train, spin history and pulsation stay in "
        "the image, and what no train saw cannot be restored.",
        "Its makers have not run it on a scanner or on a moving patient. Before a study, compare the images' "
        "orientation, left and right above all, with the scanner's own.",
    ),
}


def make_manual(label: Label) -> bytes:
    """Raises `InputError` if a regulatory field has a character that cannot be printed."""
    general, content = label["general"], io.BytesIO()
    title = f"{general['name']['en']} {general['version']}"
    with style.context(["default", _STYLE]):  # the user's own matplotlibrc has no say
        _check_characters(general["regulatory_information"])
        pages, height_pt = list[Figure](), 0.0
        for text, size_pt in [(title, _TITLE_PT), *_paragraphs(label)]:
            font = FontProperties(size=size_pt, weight="normal" if size_pt == _BODY_PT else "bold")
            height_pt -= 4 if size_pt == _BODY_PT else size_pt
            for line in _wrapped(text, font):
                height_pt -= 1.35 * size_pt
                if height_pt < _MARGIN_PT:
                    pages.append(Figure((_WIDTH_PT / 72, _HEIGHT_PT / 72)))
                    height_pt = _HEIGHT_PT - _MARGIN_PT
                pages[-1].text(_MARGIN_PT / _WIDTH_PT, height_pt / _HEIGHT_PT, line, fontproperties=font)
        with PdfPages(content, metadata={"Title": title, "CreationDate": None}) as document:
            for page in pages:
                document.savefig(page)
    return content.getvalue()


def _paragraphs(label: Label) -> Iterator[tuple[str, int]]:
    general = label["general"]
    fields = {"vendor": general["vendor"], **general["regulatory_information"]}
    sections = {
        **_GUIDE,
        "Parameters": tuple(map(_describe, label["parameters"])),
        "Regulatory information": tuple(f"{name.replace('_', ' ')}: {text}" for name, text in fields.items() if text),
    }
    yield general["information"]["en"], _BODY_PT
    for heading, paragraphs in sections.items():
        yield heading, _HEADING_PT
        yield from ((paragraph, _BODY_PT) for paragraph in paragraphs)


def _describe(parameter: dict[str, Any]) -> str:
    default = parameter["default"]
    if parameter["type"] == "choice":
        names = {value["id"]: value["name"]["en"] for value in parameter["values"]}
        values = f"Choices: {'; '.join(names.values())}. Default: {names[default]}."
    elif parameter["type"] == "boolean":
        values = f"Default: {'on' if default else 'off'}."
    else:
        unit = f" {parameter['unit']['en']}".rstrip(" #")  # the card wants a unit even for a count
        values = f"From {parameter['minimum']:g} to {parameter['maximum']:g}{unit}. Default: {default:g}{unit}."
    return f"{parameter['label']['en']}: {parameter['information']['en']} {values}"


def _wrapped(text: str, font: FontProperties) -> list[str]:
    """Letters differ in width, so a count of them does not tell what fits."""
    for n_columns in range(95, 0, -5):
        lines = textwrap.wrap(text, n_columns, break_on_hyphens=False)
        widths_pt = (text_to_path.get_text_width_height_descent(line, font, ismath=False)[0] for line in lines)
        if max(widths_pt) <= _WIDTH_PT - 2 * _MARGIN_PT:
            break
    return lines


def _check_characters(fields: dict[str, str]) -> None:
    known = get_font(findfont(FontProperties())).get_charmap()
    for name, text in fields.items():
        if missing := [each for each in text if ord(each) not in known]:
            raise InputError(f"field {name!r}: the manual's font has no {missing[0]!r}; write it in Latin letters")
