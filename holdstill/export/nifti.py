"""A scan's images or maps as one NIfTI volume, or a series of volumes."""

from __future__ import annotations

import gzip
from collections import defaultdict

import nibabel
import numpy as np

from holdstill.data import ScanResult
from holdstill.errors import InputError
from holdstill.export.report import tally
from holdstill.export.volumes import Volume
from holdstill.raw.plan import ScanPlan

_TOLERANCE_MM = 0.05


def stack(plan: ScanPlan, contrast: int | None = None) -> tuple[np.ndarray, np.ndarray | None]:
    """The plan's images as indices (slice, volume), and the affine from (read, phase, slice) to RAS if it is known.

    Raises `InputError` if they are not one evenly spaced stack, which is all that NIfTI can describe.
    With a `contrast`, only its volumes are given.
    """
    places, first = [image.geometry for image in plan.images], plan.images[0]
    volumes = defaultdict(list)
    for index in np.argsort([place.centre @ places[0].normal for place in places], kind="stable"):
        volumes[plan.images[index].key[:-1]].append(index)
    unfit = InputError(
        "a NIfTI file needs one stack of parallel, evenly spaced slices, which this scan is not; use --dicom"
    )
    if len({len(each) for each in volumes.values()}) > 1 or len({each.encoding.recon for each in plan.images}) > 1:
        raise unfit
    indices = np.array([volumes[key] for key in sorted(volumes)]).T
    corners = np.array([place.corner for place in places])[indices]
    step = (corners[-1, 0] - corners[0, 0]) / max(len(indices) - 1, 1)
    expected = corners[0, 0] + step * np.arange(len(indices))[:, None, None]
    turned = any(abs(np.r_[each.read - places[0].read, each.phase - places[0].phase]).max() > 1e-3 for each in places)
    if turned or abs(corners - expected).max() > _TOLERANCE_MM:
        raise unfit
    indices = indices[:, [contrast in (None, plan.images[index].key.contrast) for index in indices[0]]]
    if abs(step @ places[0].normal) < _TOLERANCE_MM:
        if len(indices) > 1:
            return indices, None
        step = places[0].normal * first.encoding.thickness_mm
    phase_mm, read_mm = first.encoding.recon.pixel_mm
    affine = np.eye(4)
    affine[:3] = np.stack([places[0].read * read_mm, places[0].phase * phase_mm, step, corners[0, 0]], axis=1)
    return indices, np.diag([-1, -1, 1, 1]) @ affine if places[0].known else None


def make_nifti(plan: ScanPlan, result: ScanResult, volume: Volume) -> bytes:
    """(read, phase, slice), then any volumes, then any coils. It claims no geometry that the raw data lack."""
    indices, affine = stack(plan, volume.contrast)
    voxels = np.array([[volume.pixels(plan, result.slices[index]) for index in row] for row in indices])
    voxels = np.moveaxis(voxels, (-1, -2), (0, 1))
    image = nibabel.Nifti1Image(voxels[:, :, :, 0] if voxels.shape[3] == 1 else voxels, affine)
    if affine is None:
        encoding = plan.images[0].encoding
        image.header.set_zooms((*encoding.recon.pixel_mm[::-1], encoding.thickness_mm, 1.0, 1.0)[: image.ndim])
    else:
        image.set_qform(affine, "scanner")
        image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header.set_dim_info(freq=0, phase=1, slice=2)
    entries = volume.described(result).report["slices"]
    statuses = tally({"slices": [entries[index] for index in indices.flat]})
    image.header["descrip"] = f"Holdstill{' INCOMPLETE' if plan.incomplete else ''}: {statuses}".encode()[:79]
    return gzip.compress(image.to_bytes(), 1, mtime=0) if volume.path.suffix.lower() == ".gz" else image.to_bytes()
