"""What an image of a head does not say: where its brain is, and what in it is fluid."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from holdstill.simulation.anatomy import Volume

_BELOW_VERTEX_MM = 72.0  # from the top of the scalp to the middle of the brain
_CORE_MM, _SCALP_MM = 45.0, 9.0
_T2_RATIO = 1.7  # in a T2 image, the ventricles are at least this many times as bright as the brain around them
_GREY_RATIO = 1.3  # and grey matter at most this many


def brain_centre(head: Volume) -> np.ndarray:
    """The middle of the brain, in voxels (3,), however much neck the volume holds."""
    tissue, steps = _coarse_tissue(head)

    def ends(areas: np.ndarray) -> np.ndarray:
        return np.flatnonzero(areas > 0.04 * areas.max())[[0, -1]]

    bottom, top = ends(tissue.sum((0, 1)))
    superior = max(top - _BELOW_VERTEX_MM / (head.voxel_mm[2] * steps[2]), (bottom + top) / 2)
    cranium = tissue[:, :, int(superior) :]
    return np.array([ends(cranium.sum((1, 2))).mean(), ends(cranium.sum((0, 2))).mean(), superior]) * steps


def fluid_of(head: Volume) -> np.ndarray | None:
    """The part of the voxels that fluid gives: as known, or guessed if the image is T2-like; otherwise None."""
    if head.fluid is not None:
        return head.fluid
    offsets_mm = [
        ((np.arange(n) - middle) * size).astype(np.float32)
        for n, middle, size in zip(head.voxels.shape, brain_centre(head), head.voxel_mm, strict=True)
    ]
    core = head.voxels[sum(np.square(each) for each in np.ix_(*offsets_mm)) < _CORE_MM**2]
    brain, brightest = np.percentile(core, [50, 99]).tolist() if core.size else (0, 0)
    if not 0 < _T2_RATIO * brain < brightest:
        return None
    # The scalp's fat is bright too.
    tissue, steps = _coarse_tissue(head)
    solid = ndimage.binary_fill_holes(
        ndimage.binary_closing(np.pad(tissue, 3, "edge"), iterations=3), np.ones((3, 3, 1))
    )
    deep = ndimage.distance_transform_edt(solid[3:-3, 3:-3, 3:-3], steps * head.voxel_mm) > _SCALP_MM
    deep = deep[np.ix_(*(np.arange(n) // step for n, step in zip(head.voxels.shape, steps, strict=True)))]
    grey = _GREY_RATIO * brain
    share = np.clip((head.voxels - grey) / (0.85 * brightest - grey), 0, 1)
    return (head.voxels - grey * (1 - share)) * (deep & (share > 0))


def _coarse_tissue(head: Volume) -> tuple[np.ndarray, np.ndarray]:
    """Where the head is, about every 2 mm, and the steps (3,) in voxels."""
    steps = np.maximum(np.round(2 / np.array(head.voxel_mm)).astype(int), 1)
    smooth = ndimage.uniform_filter(head.voxels[:: steps[0], :: steps[1], :: steps[2]], 3)
    return smooth > min(0.12, 0.5 * smooth.max()), steps
