"""The curves of motion that the page draws, with their names in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from holdstill.data import ScanResult, SliceResult, TrainPose, poses_of
from holdstill.export.orientation import letters, upright
from holdstill.export.report import echoes_of, trains_by_stack
from holdstill.raw.geometry import Geometry
from holdstill.raw.plan import ScanPlan

# Shifts along left, posterior and superior, then right-handed rotations about them: name, unit and what is positive.
_HEAD_CURVES = (
    ("Sideways", "mm", "to the patient's left"),
    ("Front to back", "mm", "backward"),
    ("Up and down", "mm", "toward the crown"),
    ("Nod", "deg", "chin down"),
    ("Tilt", "deg", "toward the left shoulder"),
    ("Turn", "deg", "nose to the patient's left"),
)


def describe_motion(plan: ScanPlan, result: ScanResult) -> tuple[list[dict[str, Any]], dict[int, int]]:
    """The charts, and the number of the chart for each image that has one.

    Slices that were solved as one head share a chart, and no others do, since each such stack has its own zero.
    """
    charts: list[dict[str, Any]] = []
    chart_of: dict[int, int] = {}
    for group, stack in trains_by_stack(plan, result):
        images, trains = zip(*stack, strict=True)
        chart_of |= dict.fromkeys(group, len(charts))
        charts.append(_of_the_head(images, trains, echoes_of(result, stack)))
    for index, each in enumerate(result.slices):
        if each.shots and not each.motion:
            chart_of[index] = len(charts)
            charts.append(_in_the_plane(index, each, plan.images[index].geometry))
    return charts, chart_of


def _of_the_head(images: Sequence[int], trains: Sequence[TrainPose], echoes: Sequence[TrainPose]) -> dict[str, Any]:
    timed, echoes = all(train.time_s is not None for train in trains), [echo for echo in echoes if echo.reliable]
    curves, finer = _curves(_HEAD_CURVES, _poses(trains)), timed and bool(echoes)
    for curve, values in zip(curves, _poses(echoes).T, strict=True) if finer else ():
        curve["echoValues"] = values.round(2).tolist()
    return {
        "title": "How the head moved",
        "caption": f"Each point is one echo train{', and the line passes through every echo' * finer}. "
        "Each stack has a zero of its own, so only changes count.",
        "axis": "Seconds into the scan" if timed else "Echo trains in order (the file has no usable times)",
        "places": [train.time_s if timed else number for number, train in enumerate(trains)],
        "images": images,
        "reliable": [bool(train.reliable) for train in trains],
        "echoPlaces": [echo.time_s for echo in echoes if finer],
        "curves": curves,
    }


def _poses(motion: Sequence[TrainPose]) -> np.ndarray:
    return np.array([(*each.shift_mm, *each.rotation_deg) for each in motion])


def _in_the_plane(index: int, result: SliceResult, geometry: Geometry) -> dict[str, Any]:
    def toward(direction: np.ndarray) -> str:
        return f"toward {letters(direction)}" if geometry.known else ""

    names = (
        ("Along read", "mm", toward(geometry.read)),
        ("Along phase", "mm", toward(geometry.phase)),
        ("Turn", "deg", f"{'' if upright(geometry).clockwise else 'anti'}clockwise as shown"),
    )
    return {
        "title": "How the head moved in this slice's plane",
        "caption": "Through-plane motion was neither measured nor corrected. "
        "Zero is the shot that holds the centre of k-space.",
        "axis": "Shot",
        "places": list(range(len(result.shots))),
        "images": [index] * len(result.shots),
        "reliable": [bool(shot.reliable and shot.used) for shot in result.shots],
        "curves": _curves(names, poses_of(result.shots)),
    }


def _curves(names: tuple[tuple[str, str, str], ...], poses: np.ndarray) -> list[dict[str, Any]]:
    return [
        {"name": name, "unit": unit, "positive": positive, "values": values.round(3).tolist()}
        for (name, unit, positive), values in zip(names, poses.T, strict=True)
    ]
