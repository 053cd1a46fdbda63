"""One line on a whole scan, for the technologist: how far the head moved, when, and whether to scan again."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from holdstill.data import HEAD_RADIUS_MM, SliceResult, TrainPose, poses_of

_WORTH_NAMING_MM, _STILL_MM = 0.3, 1.0
_MOVE_TRAINS = 6  # a move is measured over this many trains, which is a second or two


def make_verdict(results: Sequence[SliceResult], motion: Sequence[TrainPose], incomplete: str) -> str:
    """`motion` is in time order."""
    counts = {
        status: sum(each.status == status for each in results) for status in ("corrected", "rejected", "uncorrected")
    }

    def share(count: int) -> str:
        return "the slice" if len(results) == 1 else f"{count} of {len(results)} slices"

    if incomplete:
        advice = "Scan again: the scan is incomplete."
    elif counts["rejected"]:
        advice = f"Consider scanning again: {share(counts['rejected'])} could not be corrected."
    elif counts["uncorrected"]:
        advice = f"Check the images by eye: {share(counts['uncorrected'])} could not be checked for motion."
    else:
        advice = "No need to scan again" + (": the motion was corrected." if counts["corrected"] else ".")
    return " ".join(filter(None, (advice, _how_far(results, motion))))


def provisional_line(motion: Sequence[TrainPose], *, trouble: bool, whole: bool) -> str:
    """What can be said from the coarse poses of one stack, of all its trains if `whole`."""
    motion = sorted(motion, key=lambda train: train.time_s or train.shot)
    last_s = motion[-1].time_s
    source = "" if whole else ", from the first trains" if last_s is None else f", from the first {last_s:.0f} s"
    outlook = "Some slices may not be corrected." if trouble else "No trouble is expected."
    reach_mm = _in_three_dimensions(motion)[0]
    return f"Provisional{source}: the head moved by up to {reach_mm:.1f} mm. {outlook} The verdict follows."


def urgency(verdict: str) -> int:
    """Higher for a verdict that asks more of the technologist."""
    beginnings = ("No need to scan again:", "Check", "Consider", "Scan again")
    return max((rank for rank, words in enumerate(beginnings, 1) if verdict.startswith(words)), default=0)


def farthest_mm(results: Sequence[SliceResult], motion: Sequence[TrainPose]) -> float | None:
    """The largest distance that the verdict would name; None if motion was not estimated."""
    reaches_mm = [_in_three_dimensions(motion)[0] if motion else None, _in_the_plane_mm(results)]
    return max((round(each, 2) for each in reaches_mm if each is not None), default=None)


def _how_far(results: Sequence[SliceResult], motion: Sequence[TrainPose]) -> str:
    estimated = [each for each in results if each.search]
    if estimated and all(each.status == "still" for each in estimated):
        # A coarse or noisy scan is not harmed by a move that would spoil a fine one.
        sure = [train for train in motion if train.reliable]
        reach_mm = _in_three_dimensions(sure)[0] if len(sure) > 1 else 0
        return (
            f"The head moved by up to {reach_mm:.1f} mm, too little to show."
            if reach_mm > _STILL_MM
            else "The head held still."
        )
    parts = []
    if motion:
        reach_mm, train = _in_three_dimensions(motion)
        when = f"in shot {train.shot}" if train.time_s is None else f"{train.time_s:.0f} s into the scan"
        ending = f", most of all {when}." if reach_mm > _WORTH_NAMING_MM else "."
        parts.append(f"The head moved by up to {reach_mm:.1f} mm{ending}")
    if (flat_mm := _in_the_plane_mm(results)) is not None:
        where = "slices" if len(results) > 1 else "slice"
        parts.append(f"In the plane of the {where} it moved by up to {flat_mm:.1f} mm; other motion was not corrected.")
    return " ".join(parts)


def _in_the_plane_mm(results: Sequence[SliceResult]) -> float | None:
    poses = poses_of([shot for each in results if each.search == "plane" for shot in each.shots if shot.used])
    return float(np.linalg.norm(poses * (1, 1, np.radians(HEAD_RADIUS_MM)), axis=1).max()) if len(poses) else None


def _in_three_dimensions(motion: Sequence[TrainPose]) -> tuple[float, TrainPose]:
    """How far, and the train at the largest move. Each contrast and repetition has a zero of its own."""
    moves = []
    for stack in {(train.contrast, train.repetition) for train in motion}:
        trains = [train for train in motion if (train.contrast, train.repetition) == stack]
        # As points whose distances are the root mean square of those that the head's surface travels.
        arcs_mm = np.radians([train.rotation_deg for train in trains]) * HEAD_RADIUS_MM * (2 / 3) ** 0.5
        places = np.hstack([[train.shift_mm for train in trains], arcs_mm])
        furthest = places[np.linalg.norm(places - places.mean(0), axis=1).argmax()]
        lag = min(_MOVE_TRAINS, len(trains) - 1)
        first = int(np.linalg.norm(places[lag:] - places[:-lag], axis=1).argmax())
        largest = first + int(np.linalg.norm(np.diff(places[first : first + lag + 1], axis=0), axis=1).argmax())
        moves.append((float(np.linalg.norm(places - furthest, axis=1).max()), trains[largest]))
    return max(moves, key=lambda move: move[0])
