"""`holdstill inspect`."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from holdstill.errors import InputError, first_line, one_line
from holdstill.raw.formats import holds_raw_data, may_be_scan
from holdstill.raw.plan import plan_scan
from holdstill.raw.refusals import PreparationError
from holdstill.raw.scan import open_scan
from holdstill.raw.summary import FORMAT, summarise
from holdstill.settings import Settings
from holdstill.spelling import counted
from holdstill_cli.options import Group, Noise, with_settings


@with_settings(Settings, "echo_train_length", "shots_from")
def inspect(
    source: Annotated[Path, typer.Argument(metavar="RAW.h5|FOLDER", help="A raw file, or a folder of them.")],
    settings: Settings,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    group: Group = None,
    noise: Noise = None,
) -> None:
    """Describe a raw file, or each in a folder, and say whether it can be corrected."""

    def summary_of(path: Path) -> dict[str, Any]:
        with open_scan(path, group, noise) as scan:
            return summarise(plan_scan(scan, settings))

    if os.path.isdir(source):  # noqa: PTH112 (Path's raises for a long name)
        _inspect_folder(source, summary_of, as_json=as_json)
    elif as_json:
        typer.echo(json.dumps(summary_of(source), indent=1))
    else:
        _show(_lines(summary_of(source)))


def _inspect_folder(folder: Path, summary_of: Callable[[Path], dict[str, Any]], *, as_json: bool) -> None:
    """The exit status is that of `replay` for a folder."""
    entries, failures = list[dict[str, Any]](), list[Exception]()
    for path in sorted(folder.rglob("[!.]*")):
        if not (may_be_scan(path) or holds_raw_data(path)):
            continue
        entry: dict[str, Any] = {"file": str(path.relative_to(folder))}
        try:
            entry |= summary_of(path)
        except Exception as error:  # noqa: BLE001 (one bad file must not stop the rest)
            entry["error"] = one_line(error) or f"{type(error).__name__}: {first_line(error)}"
            failures += [error] * (may_be_scan(path) and not isinstance(error, PreparationError))
        if not as_json:
            typer.echo("\n" * bool(entries), nl=False)
            _show([("file", entry["file"]), *([("unusable", entry["error"])] if "error" in entry else _lines(entry))])
        entries.append(entry)
    if not entries:
        raise InputError(f"{folder} holds no ISMRMRD files, MRD streams or twix files")
    if as_json:
        typer.echo(json.dumps({"format": FORMAT, "files": entries}, indent=1))
    if all("error" in entry for entry in entries) and all(isinstance(error, InputError) for error in failures):
        raise InputError("none of the files could be used")
    if failures:
        typer.echo(f"{len(failures)} of {counted(len(entries), 'file')} failed", err=True)
        raise typer.Exit(1)


def _show(lines: list[tuple[str, str]]) -> None:
    for label, text in lines:
        typer.echo(f"{label:12}{''.join(filter(str.isprintable, text))}")


def _lines(summary: dict[str, Any]) -> list[tuple[str, str]]:
    protocol = summary["protocol"]
    times = [f"{name} {protocol[key]:g} ms" for name, key in (("TR", "tr_ms"), ("TE", "te_ms")) if protocol[key]]
    sizes = (protocol["slices"], "slice"), (len(summary["slices"]), "image"), (protocol["coils"], "coil")
    gap = "" if protocol["slice_gap_mm"] is None else f", gap {protocol['slice_gap_mm']:g} mm"
    lines = [
        ("protocol", ", ".join(filter(None, [protocol["name"], protocol["vendor"], protocol["sequence"], *times]))),
        ("size", ", ".join(counted(*each) for each in sizes)),
        *(
            (
                space,
                "{} x {}, {:g} x {:g} mm (read x phase)".format(*protocol[space]["matrix"], *protocol[space]["fov_mm"]),
            )
            for space in ("encoded", "recon")
        ),
        ("slices", f"{protocol['slice_thickness_mm']:g} mm thick{gap}"),
        ("readouts", ", ".join(f"{n} {kind.replace('_', ' ')}" for kind, n in summary["readouts"].items() if n)),
        ("noise", f"from the {summary['noise_from']}"),
    ]
    alike = defaultdict(list)
    for image in summary["slices"]:
        alike[
            "sampling", "{lines} lines, acceleration {acceleration}, calibration: {calibration}".format(**image)
        ].append(image)
        alike["shots", _shots(image)].append(image)
        alike["line order", image["line_order"] or "unknown, or one shot"].append(image)
        alike["correctable", "yes" if image["correctable"] else f"no: {image['reason']}"].append(image)
    for (label, text), images in alike.items():
        numbers = sorted(image["number"] for image in images)
        slices = f"slice{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
        lines.append((label, text if len(images) == len(summary["slices"]) else f"{slices}: {text}"))
    lines += [("incomplete", summary["incomplete"])] if summary["incomplete"] else []
    return lines + [("note", note) for note in summary["notes"]]


def _shots(image: dict[str, Any]) -> str:
    lengths = image["lines_per_shot"]
    if lengths is None:
        return "unknown"
    span = " to ".join(map(str, sorted({min(lengths), max(lengths)})))
    text = f"{len(lengths)} of {span} lines, told by {image['shot_evidence']}"
    for kind in ("agreeing", "disagreeing"):
        text += f"; {kind}: {', '.join(clues)}" if (clues := image[f"{kind}_evidence"]) else ""
    return text
