"""Where an image lies in the patient, in DICOM's left-posterior-superior millimetres."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from holdstill.raw.plan import ImagePlan, ScanPlan

_PARALLEL = 0.995  # the cosine of about 6 degrees
_TABLE = "measurementInformation/relativeTablePosition"


@dataclass(frozen=True, eq=False)
class Geometry:
    """`centre` is the place of pixel (n // 2, n // 2) and `corner` that of pixel (0, 0); the rest are unit vectors.

    Both include `table_offset`, by which the table stood from where the study began.
    Without directions in the raw data, `known` is False and the slices are laid out as an axial stack.
    """

    centre: np.ndarray
    corner: np.ndarray
    read: np.ndarray
    phase: np.ndarray
    normal: np.ndarray
    known: bool
    table_offset: np.ndarray


def centre_head(plan: ScanPlan, image: ImagePlan) -> np.void:
    """The record of the readout nearest the centre of k-space, whose pose the image has."""
    heads = plan.scan.heads[image.lines]
    return heads[abs(image.placement.rows(heads) - image.placement.grid.matrix[0] // 2).argmin()]


def locate(plan: ScanPlan, image: ImagePlan) -> Geometry:
    """The geometry of one image on its output grid."""
    head, grid = centre_head(plan, image), image.encoding.recon
    centre, read, phase, normal = (
        np.nan_to_num(head[name].astype(float), posinf=0, neginf=0)
        for name in ("position", "read_dir", "phase_dir", "slice_dir")
    )
    known = bool(np.linalg.norm(np.cross(read, phase)) > 0.5)
    table_offset = np.zeros(3)
    if known:
        table_offset += [plan.scan.header.number(f"{_TABLE}/{axis}") or 0 for axis in "xyz"]
        centre += table_offset
        read /= np.linalg.norm(read)
        phase -= read * (read @ phase)
        phase /= np.linalg.norm(phase)
        normal = np.cross(read, phase) * (-1 if np.cross(read, phase) @ normal < 0 else 1)
    else:
        read, phase, normal = np.eye(3)
        centre = normal * image.key.slice * image.encoding.thickness_mm
    phase_mm, read_mm = (n // 2 * size for n, size in zip(grid.matrix, grid.pixel_mm, strict=True))
    return Geometry(centre, centre - read_mm * read - phase_mm * phase, read, phase, normal, known, table_offset)


def stack_order(plan: ScanPlan) -> list[int]:
    """The images of `parallel_stacks`, one stack after another."""
    return [index for stack in parallel_stacks(plan) for index in stack]


def parallel_stacks(plan: ScanPlan) -> list[list[int]]:
    """The plan's images volume by volume, and each volume as its stacks of parallel slices, in spatial order.

    Siemens counts slices in the order of their acquisition. Where the counter follows the stack, its direction is kept.
    """
    places, normals = [locate(plan, image) for image in plan.images], list[np.ndarray]()
    stacks: dict[tuple[int, ...], list[tuple[float, int]]] = defaultdict(list)
    for index, (image, place) in enumerate(zip(plan.images, places, strict=True)):
        number = next((n for n, each in enumerate(normals) if abs(each @ place.normal) > _PARALLEL), len(normals))
        normals += [place.normal] * (number == len(normals))
        stacks[(*image.key[:-1], number)].append((float(place.centre @ normals[number]), index))
    order = []
    for key in sorted(stacks):
        descending = (np.diff([height for height, _ in stacks[key]]) < 0).all()
        order.append([index for _, index in (stacks[key] if descending else sorted(stacks[key]))])
    return order
