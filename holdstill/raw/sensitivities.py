"""A user's own coil sensitivities. They enter as a separate reference scan, from which only the coils' ratios count."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from holdstill.data import Calibration, Grid, SliceData
from holdstill.errors import InputError, first_line
from holdstill.raw.geometry import Geometry

_REFERENCE_ROWS, _FEWEST_ROWS = 32, 7
_LEAST_FIT, _LEAST_INSIDE = 0.85, 0.98  # shares of the calibration lines' energy


def read_sensitivities(path: Path, shape: tuple[int, ...], grid: Grid, places: Sequence[Geometry] = ()) -> np.ndarray:
    """Complex `shape`, which is (slice, coil, phase, read), from a NIfTI file. Raises `InputError`.

    If the file says where it lies, that must be at the slices' `places`.
    """
    import nibabel

    wanted = tuple(shape[axis] for axis in (3, 2, 0, 1))
    try:
        image = nibabel.load(path)
        if not isinstance(image, nibabel.Nifti1Pair) or image.shape != wanted or image.get_data_dtype().kind != "c":
            found = f"{image.get_data_dtype()} {image.shape}" if isinstance(image, nibabel.Nifti1Pair) else "no NIfTI"
            raise InputError(f"{path} must be complex (read, phase, slice, coil), {wanted}, and is {found}")
        maps = np.asarray(image.dataobj, np.complex64).transpose(2, 3, 1, 0)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, nibabel.filebasedimages.ImageFileError) as error:
        raise InputError(f"cannot read the sensitivities in {path}: {first_line(error)}") from None
    # Arrays are often saved with the identity for want of an affine.
    placed = (image.header["sform_code"] or image.header["qform_code"]) and not np.allclose(image.affine, np.eye(4))
    for number, place in enumerate(places if placed else ()):
        steps = np.array([[0, 0], [grid.matrix[1], 0], [0, grid.matrix[0]]])
        theirs = (np.c_[steps, [[number, 1]] * 3] @ image.affine[:3].T) * (-1, -1, 1)
        ours = place.corner + (steps * grid.pixel_mm[::-1]) @ [place.read, place.phase]
        if place.known and (gap_mm := abs(theirs - ours).max()) > max(grid.pixel_mm):
            raise InputError(f"{path} lies {gap_mm:.0f} mm from the scan's images; it must have their axes and affine")
    return maps


def as_references(slices: Iterable[SliceData], maps: Sequence[np.ndarray]) -> list[Calibration | None]:
    """From `maps` (coil, phase, read) on the output grid. Raises `InputError` if calibration lines contradict them."""
    references, energies = list[Calibration | None](), np.zeros(3)
    for data, own in zip(slices, maps, strict=True):
        if not np.isfinite(own).all():
            raise InputError("the sensitivities hold NaN or infinite values; give 0 where they are unknown")
        own = own / (abs(own).max() or 1)
        own = own / np.linalg.norm(own, axis=0).clip(min=1e-12)
        references.append(_reference(data, own) if own.any() else data.calibration)
        energies += _energies(data, own)
    if not any(each.any() for each in maps):
        raise InputError("the sensitivities hold only zeros")
    total, inside, explained = energies
    if inside < _LEAST_INSIDE * total:
        raise InputError("the head reaches into the phase oversampling, which given sensitivities do not cover")
    if explained < _LEAST_FIT * inside:
        raise InputError(
            f"the sensitivities explain only {explained / inside:.0%} of the scan's calibration lines; check the "
            "order of their axes and coils, that they are not conjugated, and that they are of the unwhitened coils"
        )
    return references


def _reference(data: SliceData, maps: np.ndarray) -> Calibration:
    """What these coils would measure of the zero-filled image, whose outline says where they matter."""
    head = np.linalg.norm(_images(data, data.lines, data.rows), axis=0)
    n_rows = min(_REFERENCE_ROWS, data.grid.matrix[0])
    rows = data.grid.matrix[0] // 2 - n_rows // 2 + np.arange(n_rows)
    lines = _waves(data, 0)[rows].conj() @ (maps * head) @ _waves(data, 1).conj().T
    return Calibration((lines * _pixel_ratio(data)).astype(np.complex64), rows)


def _energies(data: SliceData, maps: np.ndarray) -> tuple[float, float, float]:
    """Of the scan's own adjacent central lines: in all, on the output grid, and along the sensitivities."""
    lines, rows = (data.calibration.lines, data.calibration.rows) if data.calibration else (data.lines, data.rows)
    rows, firsts = np.unique(rows, return_index=True)
    offsets = rows - data.grid.matrix[0] // 2
    reach = next(n for n in range(len(rows) + 1) if not np.isin([-n, n], offsets).all())
    if 2 * reach - 1 < _FEWEST_ROWS:
        return 0, 0, 0
    near = abs(offsets) < reach
    lines = lines[:, firsts[near]] * np.cos(np.pi / 2 * offsets[near, None] / reach)
    images, ratio = _images(data, lines, rows[near]), _pixel_ratio(data)
    total, inside, explained = (
        float(np.sum(abs(each) ** 2)) for each in (lines, images, (maps.conj() * images).sum(0))
    )
    cropped = data.output.fov_mm[0] < 0.99 * data.grid.fov_mm[0]
    return total * cropped, inside * ratio, explained * ratio


def _images(data: SliceData, lines: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return _waves(data, 0)[rows].T @ lines @ _waves(data, 1)


def _waves(data: SliceData, axis: int) -> np.ndarray:
    """Complex (sample, pixel): from the encoded k-space to the output grid, along phase or read."""
    n_samples, n_pixels, pixel_mm = data.grid.matrix[axis], data.output.matrix[axis], data.output.pixel_mm[axis]
    cycles = (np.arange(n_samples)[:, None] - n_samples // 2) * pixel_mm / data.grid.fov_mm[axis]
    waves = np.exp(2j * np.pi * cycles * (np.arange(n_pixels) - n_pixels // 2)) * (abs(cycles) < 0.5001)
    return waves / np.sqrt(n_samples)


def _pixel_ratio(data: SliceData) -> float:
    return float(np.prod(data.output.pixel_mm) / np.prod(data.grid.pixel_mm))
