"""`holdstill inspect`."""

from __future__ import annotations

import json
from collections import defaultdict
from typing import Annotated, Any

import typer

from holdstill.raw.plan import plan_scan
from holdstill.raw.scan import open_scan
from holdstill.raw.summary import summarise
from holdstill.settings import Settings
from holdstill.spelling import counted
from holdstill_cli.options import Group, Noise, RawFile, with_settings


@with_settings(Settings, "echo_train_length", "shots_from")
def inspect(
    source: RawFile,
    settings: Settings,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    group: Group = None,
    noise: Noise = None,
) -> None:
    """Describe a raw file, and say whether it can be corrected."""
    with open_scan(source, group, noise) as scan:
        summary = summarise(plan_scan(scan, settings))
    if as_json:
        typer.echo(json.dumps(summary, indent=1))
        return
    for label, text in _lines(summary):
        typer.echo(f"{label:12}{''.join(filter(str.isprintable, text))}")


def _lines(summary: dict[str, Any]) -> list[tuple[str, str]]:
    protocol = summary["protocol"]
    times = [f"{name} {protocol[key]:g} ms" for name, key in (("TR", "tr_ms"), ("TE", "te_ms")) if protocol[key]]
    sizes = (protocol["slices"], "slice"), (len(summary["slices"]), "image"), (protocol["coils"], "coil")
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
        ("readouts", ", ".join(f"{n} {kind.replace('_', ' ')}" for kind, n in summary["readouts"].items() if n)),
        ("noise", f"from the {summary['noise_from']}"),
    ]
    alike = defaultdict(list)
    for image in summary["slices"]:
        alike[
            "sampling", "{lines} lines, acceleration {acceleration}, calibration: {calibration}".format(**image)
        ].append(image)
        alike["shots", _shots(image)].append(image)
        alike["correctable", "yes" if image["correctable"] else f"no: {image['reason']}"].append(image)
    for (label, text), images in alike.items():
        numbers = dict.fromkeys(str(image["slice"]) for image in images)
        slices = f"slice{'s' * (len(numbers) > 1)} {', '.join(numbers)}"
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
