"""What a command says last about a scan, whether from its report or from the images that a server sent."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from holdstill.export.images import Image, meta_of
from holdstill.export.report import tally
from holdstill.quality.verdict import urgency

# The figures by which reasons of one kind differ.
_FIGURE = re.compile(r"((?:(?<=about )|(?<=misfit )|(?<=residual is ))[\d.]+|\d+(?= dB))")


def summary_lines(report: dict[str, Any]) -> list[str]:
    """The count of each status, what was assumed, the reasons by kind, each stack's line, and the verdict."""
    lines = [tally(report)]
    if report["incomplete"]:
        lines.append(f"the scan is incomplete: {report['incomplete']}")
    lines += [f"note: {note}" for note in report["notes"]]
    kinds = defaultdict(list)
    for entry in report["slices"]:
        if entry["reason"]:
            parts = _FIGURE.split(entry["reason"])
            kinds[entry["status"], tuple(parts[::2])].append((entry.get("number", entry["slice"]), parts[1::2]))
    for (status, words), members in kinds.items():
        numbers, figures = zip(*members, strict=True)
        spans = [
            " to ".join(dict.fromkeys((min(each, key=float), max(each, key=float))))
            for each in zip(*figures, strict=True)
        ]
        reason = "".join(part for pair in zip(words, [*spans, ""], strict=True) for part in pair)
        lines.append(f"{_span(sorted(set(numbers)))} {status}: {reason}")
    stacks = report.get("stacks", ())
    if len(stacks) > 1 and any(len(each["numbers"]) > 1 for each in stacks):
        lines += [f"{_span(each['numbers'])}: {each['verdict']}" for each in stacks]
    return ["".join(filter(str.isprintable, line)) for line in (*lines, report["verdict"]) if line]


def _span(numbers: Sequence[int]) -> str:
    if len(numbers) > 2 and max(numbers) - min(numbers) < len(numbers):
        return f"slices {min(numbers)} to {max(numbers)}"
    return f"slice{'s' * (len(numbers) > 1)} {', '.join(map(str, sorted(numbers)))}"


def every(metas: Iterable[dict[str, list[str]]], name: str) -> list[str]:
    """The different values of one of Holdstill's meta attributes."""
    return list(dict.fromkeys(value for meta in metas for value in meta.get(f"holdstill_{name}", ())))


def report_of(images: Sequence[Image]) -> dict[str, Any] | None:
    """What `summary_lines` needs; None for another program's images.

    A distributed scan has a verdict from each machine, and the most urgent one counts.
    """
    pairs = [(image, meta_of(image)) for image in images if image.head["image_series_index"] % 2]
    pairs = [(image, meta) for image, meta in pairs if "holdstill_status" in meta]
    if not pairs:
        return None
    metas = [meta for _, meta in pairs]
    lines = {tuple(every([meta], "stack_numbers")): "".join(every([meta], "stack_verdict")) for meta in metas}
    return {
        "slices": [
            {"slice": int(image.head["slice"]), "number": int(image.head["image_index"])}
            | {name: "".join(every([meta], name)) for name in ("status", "reason")}
            for image, meta in pairs
        ],
        "stacks": [
            {"numbers": list(map(int, numbers)), "verdict": line}
            for numbers, line in lines.items()
            if line and all(map(str.isdecimal, numbers))
        ],
        "incomplete": "; ".join(every(metas, "incomplete")),
        "notes": every(metas, "notes"),
        "verdict": max(every(metas, "verdict"), key=urgency, default=""),
    }
