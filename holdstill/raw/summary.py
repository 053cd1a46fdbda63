"""What `holdstill inspect` says of a scan. Nothing here identifies the patient."""

from __future__ import annotations

from typing import Any

import numpy as np

from holdstill.data import Grid, estimation_obstacle
from holdstill.raw.completeness import acceleration, longest_run
from holdstill.raw.kinds import Kind, usual
from holdstill.raw.placement import line_numbers
from holdstill.raw.plan import ImagePlan, ScanPlan

FORMAT = 1
_SEQUENTIAL = (
    "the line order is sequential, so motion is noticed but mostly cannot be corrected; "
    "a still scan passes. Let each train span k-space"
)


def describe_protocol(plan: ScanPlan) -> dict[str, Any]:
    """The scan's protocol, with matrices and fields of view as (read, phase)."""
    header, first = plan.scan.header, plan.images[0]

    thickness_mm = plan.groups[0].assumed_thickness_mm or first.encoding.thickness_mm
    places = [plan.images[index].geometry for index in max(plan.parallel, key=len)]
    steps_mm = abs(np.diff([place.centre @ places[0].normal for place in places]))
    spacing_mm = float(np.quantile(steps_mm, 0.5, method="lower")) if len(steps_mm) and places[0].known else 0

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
        "slice_thickness_mm": round(thickness_mm, 3),
        "slice_gap_mm": round(spacing_mm - thickness_mm, 3) + 0 if spacing_mm else None,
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


def line_order(image: ImagePlan, heads: np.ndarray) -> str | None:
    """How the trains share k-space: sequential, centric, interleaved or scattered. None without several trains."""
    if image.shots is None:
        return None
    own = heads["idx"]["average"] == usual(heads["idx"]["average"])
    offsets, shots = line_numbers(heads[own]) - image.placement.centre_line, image.shots[own]
    in_train = np.diff(shots) == 0
    if not np.ptp(shots) or not in_train.any():
        return None
    # Each train has one band of k-space, or a pair of them about the centre.
    if np.count_nonzero(np.diff(shots[np.argsort(offsets, kind="stable")])) <= min(
        2 * len(np.unique(shots)), len(shots) / 2
    ):
        return "sequential"
    if max(np.mean(sign * np.diff(abs(offsets))[in_train] >= 0) for sign in (1, -1)) > 0.95:
        return "centric"
    return "interleaved" if abs(np.sign(np.diff(offsets)[in_train]).mean()) >= 0.5 else "scattered"


def summarise(plan: ScanPlan) -> dict[str, Any]:
    """Protocol, readouts, sampling and shots, and whether each image can be corrected."""
    images = []
    for image in plan.images:
        heads = plan.scan.heads[image.lines]
        rows = image.placement.rows(heads)
        n_coils = int(plan.scan.samples(np.array([image.centre]))[0].any(1).sum())
        obstacle = image.obstacle or estimation_obstacle(image.shots, n_coils, image.placement.grid)
        order = line_order(image, heads)
        reason = obstacle or (_SEQUENTIAL if order == "sequential" else "")
        calibration = "separate" if len(image.calibration) else f"{longest_run(rows)} adjacent lines"
        images.append(
            describe_image(image)
            | {"lines": len(rows), "acceleration": acceleration(heads), "calibration": calibration}
            | {"lines_per_shot": None if image.shots is None else np.bincount(image.shots).tolist()}
            | {"number": image.number, "line_order": order}
            | {"checkable": not obstacle, "correctable": not reason, "reason": reason}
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
