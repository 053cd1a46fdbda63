"""What `holdstill inspect` says of a scan. Nothing here identifies the patient."""

from __future__ import annotations

from typing import Any

import numpy as np

from holdstill.data import Grid, estimation_obstacle
from holdstill.raw.completeness import acceleration, longest_run
from holdstill.raw.kinds import Kind, usual
from holdstill.raw.plan import ImagePlan, ScanPlan

FORMAT = 1


def describe_protocol(plan: ScanPlan) -> dict[str, Any]:
    """The scan's protocol, with matrices and fields of view as (read, phase)."""
    header, first = plan.scan.header, plan.images[0]

    def space(grid: Grid) -> dict[str, list[Any]]:
        return {"matrix": list(grid.matrix[::-1]), "fov_mm": list(grid.fov_mm[::-1])}

    return {
        "name": header.text("measurementInformation/protocolName"),
        "vendor": header.text("acquisitionSystemInformation/systemVendor"),
        "sequence": header.text("sequenceParameters/sequence_type"),
        "tr_ms": header.number("sequenceParameters/TR"),
        "te_ms": header.number("sequenceParameters/TE"),
        "coils": usual(plan.scan.heads["active_channels"][first.lines]),
        "slices": len({image.key.slice for image in plan.images}),
        "encoded": space(first.encoding.encoded),
        "recon": space(first.encoding.recon),
    }


def describe_image(image: ImagePlan) -> dict[str, Any]:
    """The counters of one image, and how its shots were told."""
    counters = image.key._asdict()
    return {"slice": counters.pop("slice"), **counters} | {
        "shot_evidence": image.trains.evidence or None,
        "agreeing_evidence": list(image.trains.agreeing),
        "disagreeing_evidence": list(image.trains.disagreeing),
    }


def summarise(plan: ScanPlan) -> dict[str, Any]:
    """Protocol, readouts, sampling and shots, and whether each image can be corrected."""
    images = []
    for image in plan.images:
        heads = plan.scan.heads[image.lines]
        rows = image.placement.rows(heads)
        obstacle = image.obstacle or estimation_obstacle(
            image.shots, usual(heads["active_channels"]), image.placement.grid
        )
        calibration = "separate" if len(image.calibration) else f"{longest_run(rows)} adjacent lines"
        images.append(
            describe_image(image)
            | {"lines": len(rows), "acceleration": acceleration(heads), "calibration": calibration}
            | {"lines_per_shot": None if image.shots is None else np.bincount(image.shots).tolist()}
            | {"correctable": not obstacle, "reason": obstacle}
        )
    return {
        "format": FORMAT,
        "protocol": describe_protocol(plan),
        "readouts": {kind.name.lower(): int(np.sum(plan.kinds == kind)) for kind in Kind},
        "noise_from": "image lines" if plan.noise is None else "noise scan",
        "incomplete": plan.incomplete,
        "notes": list(plan.notes),
        "correctable": all(image["correctable"] for image in images),
        "slices": images,
    }
