"""How far a head moved. Every figure is for six points 65 mm from the middle of the slices, two on each axis."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from holdstill.data import HEAD_RADIUS_MM, SliceResult, TrainPose, poses_of

_MOVE_TRAINS = 6  # a move is measured over this many trains, which is a second or two
_MOST_COMPARED = 1000  # poses; of more, those nearest to the mean cannot be the two furthest apart


def places_mm(poses: Sequence[TrainPose]) -> np.ndarray:
    """(pose, point, 3)."""
    matrices = Rotation.from_rotvec([each.rotation_deg for each in poses], degrees=True).as_matrix()
    points_mm = HEAD_RADIUS_MM * np.vstack([np.eye(3), -np.eye(3)])
    return points_mm @ matrices.transpose(0, 2, 1) + np.array([each.shift_mm for each in poses])[:, None]


def furthest_apart_mm(poses: Sequence[TrainPose]) -> float:
    """The largest distance between any two places of one point."""
    outermost = (
        own[np.argsort(-np.linalg.norm(own - own.mean(0), axis=1))[:_MOST_COMPARED]]
        for own in places_mm(poses).swapaxes(0, 1)
    )
    return max(float(pdist(own).max(initial=0)) for own in outermost)


def mean_displacement_mm(poses: Sequence[TrainPose]) -> float:
    """The points' mean distance from their median places."""
    places = places_mm(poses)
    return float(np.linalg.norm(places - np.median(places, axis=0), axis=2).mean())


def largest_move(motion: Sequence[TrainPose]) -> TrainPose:
    """The train at which the head moved most, of two or more in time order."""
    places, lag = places_mm(motion).reshape(len(motion), -1), min(_MOVE_TRAINS, len(motion) - 1)
    first = int(np.linalg.norm(places[lag:] - places[:-lag], axis=1).argmax())
    return motion[first + int(np.linalg.norm(np.diff(places[first : first + lag + 1], axis=0), axis=1).argmax())]


def in_plane_poses(results: Sequence[SliceResult]) -> list[list[TrainPose]]:
    """For each slice that was solved by itself, its used shots' poses, in the slice's own axes."""
    return [
        [
            TrainPose(0, 0, None, (read_mm, phase_mm, 0), (0, 0, rotation_deg), True)
            for read_mm, phase_mm, rotation_deg in poses_of(used).tolist()
        ]
        for each in results
        if each.search == "plane" and (used := [shot for shot in each.shots if shot.used])
    ]
