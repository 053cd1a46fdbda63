"""The JSON report. It holds no patient identifiers and no file names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, get_args

from holdstill.data import SliceResult, Status
from holdstill.raw.plan import ScanPlan
from holdstill.raw.summary import describe_image, describe_protocol
from holdstill.settings import Settings

FORMAT = 1


def make_report(plan: ScanPlan, results: Sequence[SliceResult], settings: Settings) -> dict[str, Any]:
    """One entry for each image, in the plan's order."""
    slices = [
        describe_image(image)
        | {"status": result.status, "reason": result.reason, "seconds": round(result.seconds, 3)}
        | {"residual_fraction": result.residual_fraction, "shots": [asdict(shot) for shot in result.shots]}
        for image, result in zip(plan.images, results, strict=True)
    ]
    return {
        "format": FORMAT,
        "method": settings.method,
        "protocol": describe_protocol(plan),
        "incomplete": plan.incomplete,
        "notes": list(plan.notes),
        "slices": slices,
    }


def tally(report: dict[str, Any]) -> str:
    """Such as "28 corrected, 2 rejected"."""
    counts = Counter(entry["status"] for entry in report["slices"])
    return ", ".join(f"{counts[status]} {status}" for status in get_args(Status) if counts[status])
