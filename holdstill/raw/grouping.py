"""Which images are slices of one head. Geometry tells that, never the slice counter."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from holdstill.raw.geometry import Geometry

FAR_APART_MM = 25.0  # slices further apart than this tell nothing about each other
_SAME_PLACE_MM = 0.2
_PARALLEL = 2e-3  # of a unit vector
_MOST_OVERLAP = 3.0  # slices in one thickness; beyond that the header gives the whole slab, as Pulseq sequences do


class Group(NamedTuple):
    """A stack's images by their indices, from its lowest slice up; or one image that has no neighbour.

    `assumed_thickness_mm` is the slices' spacing, if the header's thickness cannot be theirs.
    """

    members: list[int]
    assumed_thickness_mm: float | None


def group_images(
    series: Sequence[tuple[int, ...]], places: Sequence[Geometry], thicknesses_mm: Sequence[float]
) -> tuple[Group, ...]:
    """Every image is in one group. `series` are its counters, but for the slice."""
    columns: dict[tuple[int, ...], list[list[int]]] = defaultdict(list)
    for index, (counters, place) in enumerate(zip(series, places, strict=True)):
        column = next((each for each in columns[counters] if _stacked(places[each[0]], place)), None)
        if column is None:
            columns[counters].append([index])
        else:
            column.append(index)
    runs = sorted((run for others in columns.values() for column in others for run in _runs(column, places)), key=min)
    return tuple(Group(run, _assumed_mm([places[index] for index in run], thicknesses_mm[run[0]])) for run in runs)


def _stacked(first: Geometry, other: Geometry) -> bool:
    gap = other.centre - first.centre
    turned = abs(np.r_[other.read - first.read, other.phase - first.phase]).max() > _PARALLEL
    aside = np.hypot(gap @ first.read, gap @ first.phase) > _SAME_PLACE_MM + _PARALLEL * np.linalg.norm(gap)
    return first.known and other.known and not (turned or aside)


def _runs(column: list[int], places: Sequence[Geometry]) -> list[list[int]]:
    """Split it at wide gaps. A place that comes twice belongs to a second stack."""
    normal, runs = np.cross(places[column[0]].read, places[column[0]].phase), list[list[int]]()
    heights_mm = {index: float(places[index].centre @ normal) for index in column}
    for index in sorted(column, key=heights_mm.__getitem__):
        below = (run for run in runs if _SAME_PLACE_MM < heights_mm[index] - heights_mm[run[-1]] <= FAR_APART_MM)
        if run := next(below, None):
            run.append(index)
        else:
            runs.append([index])
    return runs


def _assumed_mm(places: list[Geometry], thickness_mm: float) -> float | None:
    if len(places) < 2:
        return None
    spacing_mm = float(np.median(np.linalg.norm(np.diff([place.centre for place in places], axis=0), axis=1)))
    return spacing_mm if thickness_mm > _MOST_OVERLAP * spacing_mm else None
