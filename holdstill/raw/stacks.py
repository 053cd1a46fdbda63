"""Where and when a stack's trains were acquired."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from holdstill.data import USUAL_TR_S, EchoPose, KnownMotion, StackLayout, TrainPose
from holdstill.errors import InputError
from holdstill.raw.contrast import inversion_time_ms
from holdstill.raw.grouping import FAR_APART_MM
from holdstill.raw.layout import check_limit
from holdstill.raw.plan import ImageKey, ScanPlan


@dataclass(frozen=True, eq=False)
class StackPlan:
    """Parallel slices near each other, of one contrast and repetition.

    Attributes
    ----------
    keys
        The images' counters, from the lowest slice to the highest.
    axes, middle
        Rows (read, phase, read x phase), and the point that heights count from. Both are in patient coordinates,
        from the mean of all the scan's slices' positions.
    timed
        Whether the times in `layout` are measured, and not guessed from the order of arrival.
    known
        Its motion, if that comes from elsewhere.
    """

    keys: tuple[ImageKey, ...]
    layout: StackLayout
    axes: np.ndarray
    middle: np.ndarray
    timed: bool
    known: KnownMotion | None = None

    def in_patient(self, number: int, poses: np.ndarray, reliable: Sequence[bool]) -> tuple[TrainPose, ...]:
        """Slice `number`'s trains, from `poses` (shot, 6) in the stack's own axes."""
        key, (shifts, rotations) = self.keys[number], self._to_patient(poses)
        return tuple(
            TrainPose(key.slice, shot, *train, key.contrast, key.repetition)
            for shot, train in enumerate(
                zip(self._times_s(self.layout.times_s[number]), shifts, rotations, reliable, strict=True)
            )
        )

    def echoes_in_patient(self, number: int, echoes: np.ndarray, reliable: Sequence[bool]) -> tuple[EchoPose, ...]:
        """The same from rows of a shot, an echo, its time from the train's middle, and a pose."""
        key, echoes = self.keys[number], echoes[np.lexsort((echoes[:, 1], echoes[:, 0]))]
        labels = echoes[:, :2].astype(int)
        times_s = self._times_s(self.layout.times_s[number][labels[:, 0]] + echoes[:, 2])
        return tuple(
            EchoPose(key.slice, shot, time_s, shift, rotation, reliable[shot], key.contrast, key.repetition, echo)
            for (shot, echo), time_s, shift, rotation in zip(
                labels.tolist(), times_s, *self._to_patient(echoes[:, 3:]), strict=True
            )
        )

    def from_patient(self, shifts_mm: np.ndarray, rotations: Rotation) -> np.ndarray:
        """Poses (train, 6) in the stack's own axes, from those of `TrainPose`."""
        own_mm = shifts_mm - self.middle + rotations.apply(self.middle)
        return np.hstack([own_mm @ self.axes.T, rotations.as_rotvec(degrees=True) @ self.axes.T])

    def _to_patient(self, poses: np.ndarray) -> list[list[Any]]:
        rotations_deg = poses[:, 3:] @ self.axes
        turned = Rotation.from_rotvec(rotations_deg, degrees=True).apply(self.middle)
        both = poses[:, :3] @ self.axes + self.middle - turned, rotations_deg
        return [[tuple(row) for row in (each.round(4) + 0).tolist()] for each in both]

    def _times_s(self, times_s: np.ndarray) -> list[float | None]:
        return [round(each, 4) + 0 if self.timed else None for each in times_s.tolist()]


def echo_sets(plan: ScanPlan) -> list[list[list[int]]]:
    """The members of the plan's groups, with those together that are the echoes of the same trains."""
    sets: dict[object, list[list[int]]] = {}
    for members, _ in plan.groups:
        images = [plan.images[index] for index in members]
        in_all_trains = all(
            each.shots is not None and each.trains.labels is not None and each.shots.max() == each.trains.labels.max()
            for each in images
        )
        keys = tuple(each.key._replace(contrast=0 if in_all_trains else each.key.contrast) for each in images)
        sets.setdefault((keys, in_all_trains), []).append(members)
    return list(sets.values())


def check_stack_size(plan: ScanPlan, members: Sequence[int]) -> None:
    """Raise `InputError` if these images are too many to be held and solved at once."""
    if len(members) > 1:
        pixels = sum(math.prod(plan.images[index].placement.grid.matrix) for index in members)
        try:
            check_limit("the number of pixels in one stack", pixels)
        except InputError as error:
            raise InputError(f"{error}; the setting slice_by_slice corrects it in-plane") from None


def plan_stack(plan: ScanPlan, members: Sequence[int]) -> StackPlan:
    """Lay out two or more images of one group, in its order. Their shots must be known."""
    images = [plan.images[index] for index in members]
    places = [image.geometry for image in images]
    axes = np.stack([places[0].read, places[0].phase, np.cross(places[0].read, places[0].phase)])
    centres = np.array([place.centre for place in places])

    clock = np.arange(len(plan.scan.heads)) if plan.times_s is None else plan.times_s
    times = []
    for image in images:
        assert image.shots is not None
        times.append(np.bincount(image.shots, clock[image.lines]) / np.bincount(image.shots))
    if plan.times_s is None:  # a slice's trains arrive one TR apart
        repetition_s = (plan.scan.header.number("sequenceParameters/TR") or 0) / 1000
        readouts = max(float(np.median(np.concatenate([abs(np.diff(each)) for each in times]))), 1)
        times = [each * (repetition_s if 0.1 < repetition_s < 30 else USUAL_TR_S) / readouts for each in times]
    heights_mm = (centres - centres.mean(0)) @ axes[2]
    assumed_mm = next(group.assumed_thickness_mm for group in plan.groups if members[0] in group.members)
    thickness_mm = float(np.clip(assumed_mm or images[0].encoding.thickness_mm, 1, 2 * FAR_APART_MM))
    inversion_ms = inversion_time_ms(plan.scan.header)
    layout = StackLayout(heights_mm, thickness_mm, tuple(times), inversion_ms and inversion_ms / 1000)
    middle = centres.mean(0) - np.mean([image.geometry.centre for image in plan.images], axis=0)
    keys = tuple(image.key for image in images)
    return StackPlan(keys, layout, axes, middle, plan.times_s is not None)
