"""Poses from a tracker, in the columns, units and signs of the motion table that Holdstill writes."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from holdstill.errors import InputError
from holdstill.raw.plan import ImageKey
from holdstill.raw.stacks import StackPlan
from holdstill.raw.table import Table, read_table

_POSE = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_COUNTERS = ("slice", "contrast", "repetition")
_TO_PATIENT = np.array([-1, 1, -1])  # the table's axes point right, posterior and inferior
_NEAR_S = 0.5
_MOST_DEG, _MOST_MM = 30.0, 100.0
_LONGEST = 100  # times the scan's duration; a table in milliseconds seems a thousand times as long


def read_poses(path: Path) -> Table:
    """Raises `InputError`."""
    table = read_table(path, _POSE, ("time_s", "shot", *_COUNTERS))
    if not _names_trains(table):
        if "time_s" not in table.columns:
            raise InputError(f"{path}: the poses need the column time_s, or the columns slice and shot")
        table.check_rising("time_s")
    return table


def poses_for(table: Table, stack: StackPlan) -> tuple[np.ndarray, ...]:
    """For each slice, real (shot, 6) in the stack's own axes. Raises `InputError` if the table is not of this scan."""
    values = np.stack([table.columns[name] for name in _POSE], axis=1)
    values[:, 3:] = np.unwrap(values[:, 3:], axis=0)
    try:
        times_s, values = (_by_train if _names_trains(table) else _by_time)(table, values, stack)
        trains = np.stack([np.interp(np.concatenate(stack.layout.times_s), times_s, each) for each in values.T], axis=1)
        turns = Rotation.from_rotvec(Rotation.from_euler("xyz", trains[:, 3:]).as_rotvec() * _TO_PATIENT)
        poses = _from_the_usual(stack.from_patient(trains[:, :3] * _TO_PATIENT, turns))
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    return tuple(np.split(poses, np.cumsum([len(each) for each in stack.layout.times_s])[:-1]))


def _names_trains(table: Table) -> bool:
    return "slice" in table.columns and "shot" in table.columns


def _by_time(table: Table, values: np.ndarray, stack: StackPlan) -> tuple[np.ndarray, np.ndarray]:
    if not stack.timed:
        raise InputError("the scan has no usable time stamps, so the poses need the columns slice and shot")
    times_s, trains_s = table.columns["time_s"], np.concatenate(stack.layout.times_s)
    covers = times_s[0] <= trains_s.min() + _NEAR_S and times_s[-1] >= trains_s.max() - _NEAR_S
    if not covers or np.ptp(times_s) > _LONGEST * trains_s.max():
        raise InputError(
            f"time_s runs from {times_s[0]:g} to {times_s[-1]:g}, and the trains from {trains_s.min():.1f} to "
            f"{trains_s.max():.1f}; it must cover them, in seconds from the scan's first image line"
        )
    return times_s, values


def _by_train(table: Table, values: np.ndarray, stack: StackPlan) -> tuple[np.ndarray, np.ndarray]:
    """A few slices may have no rows, as those beyond the head have none in Holdstill's own table."""
    found = [
        _of_slice(table, values, key, own_s, timed=stack.timed)
        for key, own_s in zip(stack.keys, stack.layout.times_s, strict=True)
    ]
    if 2 * sum(map(bool, found)) <= len(found):
        raise InputError(f"it has no rows for slice {stack.keys[found.index([])].slice}, so it is of another scan")
    times_s, poses = zip(*sorted((train for own in found for train in own), key=lambda train: train[0]), strict=True)
    return np.array(times_s), np.array(poses)


def _of_slice(
    table: Table, values: np.ndarray, key: ImageKey, times_s: np.ndarray, *, timed: bool
) -> list[tuple[float, np.ndarray]]:
    columns = table.columns
    mine = np.all([columns[name] == getattr(key, name) for name in _COUNTERS if name in columns], axis=0)
    if not mine.any():
        return []
    if (shots := set(columns["shot"][mine].tolist())) != set(range(len(times_s))):
        raise InputError(
            f"slice {key.slice} has the shots 0 to {len(times_s) - 1} in the scan, "
            f"and {len(shots)} shots from {min(shots):g} to {max(shots):g} in the table"
        )
    trains = []
    for shot, time_s in enumerate(times_s.tolist()):
        rows = np.flatnonzero(mine & (columns["shot"] == shot))
        if timed and "time_s" in columns:  # several rows are the train's echoes, or other stacks with its counters
            gaps_s = abs(columns["time_s"][rows] - time_s)
            rows = rows[gaps_s <= gaps_s.min() + _NEAR_S]
        trains.append((time_s, values[rows].mean(0)))
    return trains


def _from_the_usual(poses: np.ndarray) -> np.ndarray:
    """A tracker's zero may lie anywhere, and the head is modelled only near the slices."""
    zero = poses[abs(poses - np.median(poses, axis=0)).sum(1).argmin()]
    turns = Rotation.from_rotvec(poses[:, 3:], degrees=True) * Rotation.from_rotvec(zero[3:], degrees=True).inv()
    shifts_mm = poses[:, :3] - turns.apply(zero[:3])
    most_deg, most_mm = np.degrees(turns.magnitude().max()), abs(shifts_mm).max()
    if most_deg > _MOST_DEG or most_mm > _MOST_MM:
        raise InputError(
            f"the head would turn by {most_deg:.0f} deg and shift by {most_mm:.0f} mm; "
            "rot_x, rot_y and rot_z must be in radians, and the shifts in mm"
        )
    return np.hstack([shifts_mm, turns.as_rotvec(degrees=True)])
