"""A comparison in words and tables, for the terminal and as one static page."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from holdstill.spelling import counted
from holdstill_cli.comparison import SERIES, Picture

Rows = list[list[str]]  # the first is the header
_NAMES = ("moved, ARC", "moved, corrected", "still, ARC")
_STYLE = """body { font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: auto; padding: 1rem; }
table { border-collapse: collapse; display: block; overflow-x: auto; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #ccc; }
.row { display: grid; grid-template-columns: repeat(3, 1fr); gap: .3rem; break-inside: avoid; }
figure { margin: 0; } img { width: 100%; }"""


def mean_rows(report: dict[str, Any]) -> Rows:
    """The means over the slices."""
    means = [report["mean"][name] for name in SERIES]
    return [["against the still scan", "SSIM", "PSNR dB", "sharpness", "error"]] + [
        [name, f"{own['ssim']:.3f}", f"{own['psnr_db']:.1f}", f"{own['sharpness']:.2f}", _share(own["error_fraction"])]
        for name, own in zip(_NAMES, means, strict=True)
    ]


def slice_rows(report: dict[str, Any]) -> Rows:
    """Each slice, with the errors of its corrected image."""
    errors = "estimated", "reference", "registration", "expected"
    return [["slice", "status", "ARC dB", "corrected dB", *errors, "measured"]] + [
        [str(each["number"]), each["status"], *(f"{each[name]['psnr_db']:.1f}" for name in SERIES[:2])]
        + [_share(each[f"{name}_error_fraction"]) for name in errors]
        + [_share(each["corrected"]["error_fraction"])]
        for each in report["slices"]
    ]


def sentences(report: dict[str, Any]) -> list[str]:
    """What the tables mean."""
    mean, slices, motion_mm = report["mean"], report["slices"], report["moved"]["motion_mm"]
    moved = "" if motion_mm is None else f"The head moved by up to {motion_mm:.1f} mm. "
    lines = [
        f"{moved}Correction changes the PSNR by {mean['corrected']['psnr_db'] - mean['arc']['psnr_db']:+.1f} dB over "
        f"{counted(len(slices), 'slice')}. {sum(each['status'] == 'rejected' for each in slices)} of them were "
        "rejected; those count with the corrected image that is otherwise withheld.",
        f"Registration itself costs an error of about {_share(mean['registration_error_fraction'])}, since the still "
        "scan is cut between its slices. The row for the still scan's ARC shows what denoising alone changes.",
    ]
    if mean["expected_error_fraction"] is not None:
        estimated, reference, expected = (
            _share(mean[f"{name}_error_fraction"]) for name in ("estimated", "reference", "expected")
        )
        lines.append(
            f"Holdstill estimated an error of {estimated}. With registration and the reference's own {reference}, "
            f"{expected} is to be expected, and {_share(mean['corrected']['error_fraction'])} was measured."
        )
    return lines + [f"Note: {note}" for note in report["notes"]]


def make_page(report: dict[str, Any], pictures: Sequence[Picture]) -> str:
    """It shows three slices at most, which are too few to make a face from."""
    order = np.argsort([each["corrected"]["psnr_db"] for each in report["slices"]])
    shown = {order[0]: "the worst", order[-1]: "the best", order[len(order) // 2]: "the median"}
    parts = [_table(mean_rows(report)), *(f"<p>{escape(line)}</p>" for line in sentences(report))]
    for index, rank in sorted(shown.items()):
        picture, status = pictures[index], report["slices"][index]["status"]
        panels = zip(picture.images, ("still, registered", *_NAMES[:2]), strict=True)
        figures = "".join(_figure(pixels, name, picture.size_mm) for pixels, name in panels)
        parts.append(f'<h2>Slice {picture.number}: {rank}, {status}</h2><div class="row">{figures}</div>')
    parts += ["<h2>All slices</h2>", _table(slice_rows(report))]
    made = f"Holdstill {report['version']}, method {report['method']}, settings {report['settings'] or 'as by default'}"
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>Holdstill: moved against still</title><style>{_STYLE}</style><h1>A moved scan against a still one</h1>"
        f"{''.join(parts)}<p>{escape(made)}</p></html>\n"
    )


def _share(fraction: float | None) -> str:
    return "none" if fraction is None else f"{fraction:.1%}"


def _table(rows: Rows) -> str:
    cells = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * len(rows)], rows, strict=False)
    )
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"


def _figure(pixels: np.ndarray, name: str, size_mm: tuple[float, float]) -> str:
    from matplotlib.image import imsave

    imsave(png := io.BytesIO(), pixels, 0, 1, "gray", "png")
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    shape = f"aspect-ratio: {size_mm[1] / size_mm[0]:.4f}"
    return f'<figure><img alt="{name}" style="{shape}" src="{source}"><figcaption>{name}</figcaption></figure>'
