"""Heads for simulated stacks: a drawn one, and the middle of any."""

from __future__ import annotations

import numpy as np
from scipy import interpolate, ndimage

from holdstill.simulation.anatomy import Volume

_BELOW_VERTEX_MM = 72.0  # from the top of the scalp to the middle of the brain


def brain_centre(head: Volume) -> np.ndarray:
    """The middle of the brain, in voxels (3,), however much neck the volume holds."""
    steps = np.maximum(np.round(2 / np.array(head.voxel_mm)).astype(int), 1)
    smooth = ndimage.uniform_filter(head.voxels[:: steps[0], :: steps[1], :: steps[2]], 3)
    tissue = smooth > min(0.12, 0.5 * smooth.max())

    def ends(areas: np.ndarray) -> np.ndarray:
        return np.flatnonzero(areas > 0.04 * areas.max())[[0, -1]]

    bottom, top = ends(tissue.sum((0, 1)))
    superior = max(top - _BELOW_VERTEX_MM / (head.voxel_mm[2] * steps[2]), (bottom + top) / 2)
    cranium = tissue[:, :, int(superior) :]
    return np.array([ends(cranium.sum((1, 2))).mean(), ends(cranium.sum((0, 2))).mean(), superior]) * steps


def phantom_head(rng: np.random.Generator, voxel_mm: float = 1.0) -> Volume:
    """A FLAIR-like head with scalp, skull, folded cortex, deep nuclei, ventricles and small lesions."""
    half_mm = rng.uniform((68, 86, 74), (77, 96, 82)).astype(np.float32)
    axes_mm = [np.arange(-reach, reach, voxel_mm, dtype=np.float32) for reach in (86, 104, 90)]
    right, front, up = np.ix_(*axes_mm)

    def texture(scale_mm: float) -> np.ndarray:
        """A smooth random field of about unit variance, with a knot every `scale_mm`."""
        knots = [np.arange(-reach, reach + 2 * scale_mm, scale_mm) for reach in (86, 104, 90)]
        field = rng.standard_normal([len(each) for each in knots], dtype=np.float32)
        for coarse, fine in zip(knots, axes_mm, strict=True):
            basis = interpolate.make_interp_spline(coarse, np.eye(len(coarse)))(fine).astype(np.float32)
            field = np.tensordot(field, basis, (0, 1))
        return field

    def inside(distance_mm: np.ndarray) -> np.ndarray:
        """The share of each voxel on the positive side of an edge."""
        return np.clip(0.5 + distance_mm / (1.3 * voxel_mm), 0, 1)

    def blob(across: np.ndarray, along: np.ndarray, above: np.ndarray, radius_mm: float) -> np.ndarray:
        return inside(radius_mm * (1 - np.sqrt(across**2 + along**2 + above**2)))

    radius = np.sqrt(
        (right / (half_mm[0] * (1 - 0.0009 * front))) ** 2 + (front / half_mm[1]) ** 2 + (up / half_mm[2]) ** 2
    )
    depth_mm = (1 - radius) * 80 + 0.7 * texture(22)
    brain_mm = depth_mm - 12.5
    # Sulci are the sheets where a random field crosses zero. They close with depth, and cortex lines them.
    fold_mm = 4.5 * abs(texture(13)) + np.maximum(brain_mm / 17, 0) ** 3
    fissure_mm = abs(right) + 8 * blob(front / 42, (up - 2) / 26, np.zeros_like(up), 4)
    to_fluid_mm = np.minimum(np.minimum(fold_mm, fissure_mm) - 0.6, brain_mm)
    nuclei = blob((abs(right) - 23) / 8, (front - 6) / 17, (up + 8) / 12, 8)
    ventricles = blob((abs(right) - 7 - 0.009 * front**2) / 5.5, front / 36, (up - 12 + 0.014 * front**2) / 9, 5.5)
    ventricles = np.maximum(ventricles, blob(right / 2.5, front / 13, (up + 10) / 10, 2.5))

    grain = texture(max(2.4, 1.5 * voxel_mm))
    tissue = 0.48 + 0.2 * np.maximum(inside(2.4 - to_fluid_mm), 0.7 * nuclei)
    for _ in range(14):
        add_ball(tissue, axes_mm, rng.uniform(-0.48, 0.48, 3) * half_mm, rng.uniform(1.5, 3.5), 0.35)
    brain = 0.08 + (tissue * (1 + 0.035 * grain) - 0.08) * inside(to_fluid_mm) * (1 - ventricles)
    layers = [0, 1, 3, 5, 6, 7.5, 8.5, 10, 12], [0, 0.5, 1, 0.7, 0.05, 0.05, 0.3, 0.04, 0.08]
    shell = np.interp(depth_mm, *layers).astype(np.float32) * (1 + 0.1 * grain)
    voxels = ndimage.gaussian_filter(np.where(brain_mm > -0.5, brain, shell).astype(np.float32), 0.5)
    area = (voxels > 0.12).sum((0, 1))
    return Volume(voxels, (voxel_mm,) * 3, np.flatnonzero(area >= 0.5 * area.max()))


def add_ball(
    voxels: np.ndarray,
    axes_mm: list[np.ndarray],
    centre_mm: np.ndarray,
    radius_mm: float,
    height: float,
    edge_mm: float | None = None,
) -> None:
    """Add to a ball of `voxels`, at the evenly spaced `axes_mm`. By default its edge spans 1.5 voxels."""
    edge_mm = edge_mm or 1.5 * max(float(axis[1] - axis[0]) for axis in axes_mm)
    offsets = [axis - centre for axis, centre in zip(axes_mm, centre_mm, strict=True)]
    near = [np.flatnonzero(abs(each) < radius_mm + edge_mm) for each in offsets]
    squares = np.ix_(*(each[chosen] ** 2 for each, chosen in zip(offsets, near, strict=True)))
    voxels[np.ix_(*near)] += height * np.clip(0.5 + (radius_mm - np.sqrt(sum(squares))) / edge_mm, 0, 1)
