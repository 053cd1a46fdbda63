"""Which images are slices of one head. Geometry tells that, never the slice counter."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from holdstill.data import StackLayout, TrainPose
from holdstill.errors import InputError
from holdstill.raw.geometry import Geometry
from holdstill.raw.layout import check_limit
from holdstill.raw.plan import ImageKey, ScanPlan

FAR_APART_MM = 25.0  # slices further apart than this tell nothing about each other
_SAME_PLACE_MM = 0.2
_PARALLEL = 2e-3  # of a unit vector
_USUAL_TR_S = 4.0
_MOST_OVERLAP = 3.0  # slices in one thickness; beyond that the header gives the whole slab, as Pulseq sequences do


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
    """

    keys: tuple[ImageKey, ...]
    layout: StackLayout
    axes: np.ndarray
    middle: np.ndarray
    timed: bool

    def in_patient(self, number: int, poses: np.ndarray, reliable: Sequence[bool]) -> tuple[TrainPose, ...]:
        """Slice `number`'s trains, from `poses` (shot, 6) in the stack's own axes."""
        key, turns_deg = self.keys[number], poses[:, 3:] @ self.axes
        shifts_mm = (
            poses[:, :3] @ self.axes + self.middle - Rotation.from_rotvec(turns_deg, degrees=True).apply(self.middle)
        )
        times_s = [round(float(each), 4) if self.timed else None for each in self.layout.times_s[number]]
        shifts, turns = ([tuple(row) for row in (each.round(4) + 0).tolist()] for each in (shifts_mm, turns_deg))
        return tuple(
            TrainPose(key.slice, shot, *train, key.contrast, key.repetition)
            for shot, train in enumerate(zip(times_s, shifts, turns, reliable, strict=True))
        )


def group_images(plan: ScanPlan) -> list[list[int]]:
    """Every image's index once: each list is a stack from its lowest slice up, or one image that has no neighbour."""
    places = [image.geometry for image in plan.images]
    columns: dict[tuple[int, ...], list[list[int]]] = defaultdict(list)
    for index, (image, place) in enumerate(zip(plan.images, places, strict=True)):
        others = columns[image.key[:-1]]
        column = next((each for each in others if _stacked(places[each[0]], place)), None)
        if column is None:
            others.append([index])
        else:
            column.append(index)

    groups: list[list[int]] = []
    for column in (each for others in columns.values() for each in others):
        normal, runs = np.cross(places[column[0]].read, places[column[0]].phase), list[list[int]]()
        heights_mm = {index: float(places[index].centre @ normal) for index in column}
        for index in sorted(column, key=heights_mm.__getitem__):
            # A place that comes twice belongs to a second stack.
            run = next(
                (run for run in runs if _SAME_PLACE_MM < heights_mm[index] - heights_mm[run[-1]] <= FAR_APART_MM), None
            )
            if run is None:
                runs.append([index])
            else:
                run.append(index)
        groups += runs
    return sorted(groups, key=min)


def check_stack_size(plan: ScanPlan, members: Sequence[int]) -> None:
    """Raise `InputError` if these images are too many to be held and solved at once."""
    if len(members) > 1:
        pixels = sum(math.prod(plan.images[index].placement.grid.matrix) for index in members)
        try:
            check_limit("the number of pixels in one stack", pixels)
        except InputError as error:
            raise InputError(f"{error}; the setting slice_by_slice corrects it in the plane") from None


def _stacked(first: Geometry, other: Geometry) -> bool:
    gap = other.centre - first.centre
    turned = abs(np.r_[other.read - first.read, other.phase - first.phase]).max() > _PARALLEL
    aside = np.hypot(gap @ first.read, gap @ first.phase) > _SAME_PLACE_MM + _PARALLEL * np.linalg.norm(gap)
    return first.known and other.known and not (turned or aside)


def assumed_thickness_mm(plan: ScanPlan, members: Sequence[int]) -> float | None:
    """The spacing of a group's two or more slices, if the header's thickness cannot be theirs."""
    centres = [plan.images[index].geometry.centre for index in members]
    spacing_mm = float(np.median(np.linalg.norm(np.diff(centres, axis=0), axis=1)))
    return spacing_mm if plan.images[members[0]].encoding.thickness_mm > _MOST_OVERLAP * spacing_mm else None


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
        times = [each * (repetition_s if 0.1 < repetition_s < 30 else _USUAL_TR_S) / readouts for each in times]
    heights_mm = (centres - centres.mean(0)) @ axes[2]
    thickness_mm = assumed_thickness_mm(plan, members) or images[0].encoding.thickness_mm
    thickness_mm = float(np.clip(thickness_mm, 1, 2 * FAR_APART_MM))
    layout = StackLayout(heights_mm, thickness_mm, tuple(times))
    middle = centres.mean(0) - np.mean([image.geometry.centre for image in plan.images], axis=0)
    keys = tuple(image.key for image in images)
    return StackPlan(keys, layout, axes, middle, plan.times_s is not None)
