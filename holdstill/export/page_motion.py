"""The curves of motion that the page draws, with their names in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from holdstill.data import ScanResult, SliceResult, TrainPose, poses_of
from holdstill.export.orientation import letters, upright
from holdstill.export.report import echoes_of, trains_by_stack
from holdstill.quality.distances import largest_move, places_mm
from holdstill.quality.verdict import Stack
from holdstill.raw.plan import ImagePlan, ScanPlan

# Shifts along left, posterior and superior, then right-handed rotations about them: name, unit and what is positive.
_HEAD_CURVES = (
    ("Sideways", "mm", "to the patient's left"),
    ("Front to back", "mm", "backward"),
    ("Up and down", "mm", "toward the crown"),
    ("Nod", "deg", "chin down"),
    ("Tilt", "deg", "toward the left shoulder"),
    ("Turn", "deg", "nose to the patient's left"),
)
_MOST_COMPARED = 1000  # poses; of more, those nearest to the mean cannot be the two furthest apart


def describe_motion(plan: ScanPlan, result: ScanResult) -> tuple[list[dict[str, Any]], dict[int, int]]:
    """The charts, and the number of the chart for each image that has one.

    Slices that were solved as one head share a chart, and no others do, since each such stack has its own zero.
    """
    charts: list[dict[str, Any]] = []
    chart_of: dict[int, int] = {}
    for group, stack in trains_by_stack(plan, result):
        images, trains = zip(*stack, strict=True)
        chart_of |= dict.fromkeys(group, len(charts))
        counted = Stack([result.slices[index] for index in group], [], trains).counted_motion
        verdict = result.report["stacks"][result.report["slices"][group[0]]["stack"]]["verdict"]
        charts.append(
            _of_the_head(images, trains, echoes_of(result, stack))
            | _displacement(trains, counted)
            | {"moment": _place_of(largest_move(counted), trains) if "most of all" in verdict else None}
        )
    for index, (image, each) in enumerate(zip(plan.images, result.slices, strict=True)):
        if each.shots and not each.motion:
            chart_of[index] = len(charts)
            charts.append(_in_the_plane(index, each, image, shot_times_s(plan, image, each)))
    return charts, chart_of


def shot_times_s(plan: ScanPlan, image: ImagePlan, result: SliceResult) -> list[float | None]:
    """The middle of each of the result's shots; None without usable time stamps."""
    times_s = {train.shot: train.time_s for train in result.motion}
    if not times_s and plan.times_s is not None and image.shots is not None:
        middles_s = np.bincount(image.shots, plan.times_s[image.lines]) / np.bincount(image.shots)
        times_s = dict(enumerate(middles_s.round(4).tolist()))
    return [times_s.get(shot) for shot in range(len(result.shots))]


def _place_of(train: TrainPose, trains: Sequence[TrainPose]) -> int:
    return next(place for place, each in enumerate(trains) if each is train)


def _displacement(trains: Sequence[TrainPose], counted: Sequence[TrainPose]) -> dict[str, Any]:
    """From the earlier of the two `counted` poses that lie furthest apart, so that the peak is the verdict's figure."""
    places = places_mm(counted)
    outermost = np.sort(np.argsort(-np.linalg.norm(places - places.mean(0), axis=2).max(1))[:_MOST_COMPARED])
    reach_mm = np.max([cdist(point, point).max(1) for point in places[outermost].swapaxes(0, 1)], axis=0)
    zero = outermost[reach_mm.argmax()]
    values_mm = np.linalg.norm(places_mm(trains) - places[zero], axis=2).max(1)
    return {
        "displacement": {"name": "Displacement", "unit": "mm", "values": values_mm.round(3).tolist()},
        "zero": _place_of(counted[zero], trains),
    }


def _course(trains: Sequence[TrainPose], images: Sequence[int]) -> dict[str, Any]:
    timed = all(train.time_s is not None for train in trains)
    return {
        "timed": timed,
        "axis": "Seconds into the scan" if timed else "Echo trains in order (the file has no usable times)",
        "places": [train.time_s if timed else number for number, train in enumerate(trains)],
        "images": images,
        "shots": [train.shot for train in trains],
        "reliable": [bool(train.reliable) for train in trains],
    }


def _of_the_head(images: Sequence[int], trains: Sequence[TrainPose], echoes: Sequence[TrainPose]) -> dict[str, Any]:
    course, echoes = _course(trains, images), [echo for echo in echoes if echo.reliable]
    curves, finer = _curves(_HEAD_CURVES, _poses(trains)), course["timed"] and bool(echoes)
    for curve, values in zip(curves, _poses(echoes).T, strict=True) if finer else ():
        curve["echoValues"] = values.round(2).tolist()
    return course | {
        "title": "How the head moved",
        "caption": f"Each point is one echo train{', and these six lines pass through every echo' * finer}. "
        "Each stack has a zero of its own, so only changes count.",
        "echoPlaces": [echo.time_s for echo in echoes if finer],
        "curves": curves,
    }


def _poses(motion: Sequence[TrainPose]) -> np.ndarray:
    return np.array([(*each.shift_mm, *each.rotation_deg) for each in motion])


def _in_the_plane(index: int, result: SliceResult, image: ImagePlan, times_s: list[float | None]) -> dict[str, Any]:
    geometry = image.geometry

    def toward(direction: np.ndarray) -> str:
        return f"toward {letters(direction)}" if geometry.known else ""

    names = (
        ("Along read", "mm", toward(geometry.read)),
        ("Along phase", "mm", toward(geometry.phase)),
        ("Rotation", "deg", f"{'' if upright(geometry).clockwise else 'anti'}clockwise as shown"),
    )
    trains = [
        TrainPose(
            0, n, time_s, (shot.read_mm, shot.phase_mm, 0), (0, 0, shot.rotation_deg), shot.reliable and shot.used
        )
        for n, (shot, time_s) in enumerate(zip(result.shots, times_s, strict=True))
    ]
    used = [train for train, shot in zip(trains, result.shots, strict=True) if shot.used]
    return {
        **_course(trains, [index] * len(trains)),
        **_displacement(trains, used or trains),
        "moment": None,
        "title": "How the head moved in this slice's plane",
        "caption": "Through-plane motion was neither measured nor corrected. "
        "Zero is the shot that holds the centre of k-space.",
        "curves": _curves(names, poses_of(result.shots)),
    }


def _curves(names: tuple[tuple[str, str, str], ...], poses: np.ndarray) -> list[dict[str, Any]]:
    return [
        {"name": name, "unit": unit, "positive": positive, "values": values.round(3).tolist()}
        for (name, unit, positive), values in zip(names, poses.T, strict=True)
    ]
