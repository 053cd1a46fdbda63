"""Where an image lies in the patient, in DICOM's left-posterior-superior millimetres."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from holdstill.raw.header import Encoding, Header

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


def locate(head: np.void, header: Header, encoding: Encoding) -> Geometry:
    """The geometry of the image that a readout belongs to, on its output grid."""
    grid = encoding.recon
    centre, read, phase, normal = (
        np.nan_to_num(head[name].astype(float), posinf=0, neginf=0)
        for name in ("position", "read_dir", "phase_dir", "slice_dir")
    )
    known = bool(np.linalg.norm(np.cross(read, phase)) > 0.5)
    table_offset = np.zeros(3)
    if known:
        table_offset += [header.number(f"{_TABLE}/{axis}") or 0 for axis in "xyz"]
        centre += table_offset
        read /= np.linalg.norm(read)
        phase -= read * (read @ phase)
        phase /= np.linalg.norm(phase)
        normal = np.cross(read, phase) * (-1 if np.cross(read, phase) @ normal < 0 else 1)
    else:
        read, phase, normal = np.eye(3)
        centre = normal * int(head["idx"]["slice"]) * encoding.thickness_mm
    phase_mm, read_mm = (n // 2 * size for n, size in zip(grid.matrix, grid.pixel_mm, strict=True))
    return Geometry(centre, centre - read_mm * read - phase_mm * phase, read, phase, normal, known, table_offset)


def parallel_stacks(volumes: Sequence[tuple[int, ...]], places: Sequence[Geometry]) -> list[list[int]]:
    """Images' indices volume by volume, and each volume as its stacks of parallel slices, in spatial order.

    Siemens counts slices in the order of their acquisition. Where the counter follows the stack, its direction is kept.
    """
    normals = list[np.ndarray]()
    stacks: dict[tuple[int, ...], list[tuple[float, int]]] = defaultdict(list)
    for index, (volume, place) in enumerate(zip(volumes, places, strict=True)):
        number = next((n for n, each in enumerate(normals) if abs(each @ place.normal) > _PARALLEL), len(normals))
        normals += [place.normal] * (number == len(normals))
        stacks[(*volume, number)].append((float(place.centre @ normals[number]), index))
    order = []
    for key in sorted(stacks):
        descending = (np.diff([height for height, _ in stacks[key]]) < 0).all()
        order.append([index for _, index in (stacks[key] if descending else sorted(stacks[key]))])
    return order
