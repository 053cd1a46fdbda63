"""What a command says last about a scan, whether from its report or from the images that a server sent."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from holdstill.export.images import Image, meta_of
from holdstill.export.report import tally
from holdstill.quality.verdict import urgency

# The figures by which reasons of one kind differ.
_FIGURE = re.compile(r"((?:(?<=about )|(?<=misfit )|(?<=residual is ))[\d.]+|\d+(?= dB))")


def summary_lines(report: dict[str, Any]) -> list[str]:
    """The count of each status, what was assumed, the reasons by kind, and the verdict."""
    lines = [tally(report)]
    if report["incomplete"]:
        lines.append(f"the scan is incomplete: {report['incomplete']}")
    lines += [f"note: {note}" for note in report["notes"]]
    kinds = defaultdict(list)
    for entry in report["slices"]:
        if entry["reason"]:
            parts = _FIGURE.split(entry["reason"])
            kinds[entry["status"], tuple(parts[::2])].append((entry["slice"], parts[1::2]))
    for (status, words), members in kinds.items():
        numbers, figures = zip(*members, strict=True)
        spans = [
            " to ".join(dict.fromkeys((min(each, key=float), max(each, key=float))))
            for each in zip(*figures, strict=True)
        ]
        reason = "".join(part for pair in zip(words, [*spans, ""], strict=True) for part in pair)
        slices = sorted(set(numbers))
        lines.append(f"slice{'s' * (len(slices) > 1)} {', '.join(map(str, slices))} {status}: {reason}")
    return ["".join(filter(str.isprintable, line)) for line in (*lines, report["verdict"]) if line]


def report_of(images: Sequence[Image]) -> dict[str, Any] | None:
    """What `summary_lines` needs; None for another program's images.

    A distributed scan has a verdict from each machine, and the most urgent one counts.
    """
    metas = [(image, meta_of(image)) for image in images if image.head["image_series_index"] % 2]
    metas = [(image, meta) for image, meta in metas if "holdstill_status" in meta]
    if not metas:
        return None

    def every(name: str) -> list[str]:
        return list(dict.fromkeys(value for _, meta in metas for value in meta.get(f"holdstill_{name}", ())))

    slices = [
        {"slice": int(image.head["slice"])}
        | {name: "".join(meta.get(f"holdstill_{name}", ())) for name in ("status", "reason")}
        for image, meta in metas
    ]
    verdict = max(every("verdict"), key=urgency, default="")
    return {"slices": slices, "incomplete": "; ".join(every("incomplete")), "notes": every("notes"), "verdict": verdict}
