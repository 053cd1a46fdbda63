"""What the virtual scanner looks at: a NIfTI image or the phantom, whole or as a plane."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from holdstill.errors import InputError
from holdstill.simulation.phantom import LOWEST_MM, REACH_MM, Contrast, Phantom


@dataclass(frozen=True, eq=False)
class Plane:
    """Pixels (phase, read), real or complex, with bright tissue near 1, and their spacing."""

    pixels: np.ndarray
    pixel_mm: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Volume:
    """A head as (right, anterior, superior), so that axial planes have left-right along the phase axis.

    Attributes
    ----------
    planes
        Indices of the axial planes that cut well through the head.
    fluid
        The part of `voxels` that fluid gives, if that is known.
    """

    voxels: np.ndarray
    voxel_mm: tuple[float, float, float]
    planes: np.ndarray
    fluid: np.ndarray | None = None

    @classmethod
    def load(cls, path: Path) -> Volume:
        """Read a 2D or 3D NIfTI image, or the first volume of a series."""
        try:
            image = nibabel.load(path)
            if not isinstance(image, nibabel.Nifti1Pair):
                raise ImageFileError("another format")
            stored = np.asarray(image.dataobj[(slice(None),) * min(image.ndim, 3) + (0,) * (image.ndim - 3)])
            image = nibabel.as_closest_canonical(nibabel.Nifti1Image(_magnitudes(stored), image.affine))
        except FileNotFoundError:
            raise InputError(f"{path}: no such file") from None
        except (ImageFileError, HeaderDataError, OSError, EOFError, TypeError, ValueError, zlib.error) as error:
            raise InputError(f"{path} is not a readable NIfTI image: {error}") from None
        voxels = image.get_fdata(dtype=np.float32)
        if not voxels.any():
            raise InputError(f"{path} holds only zeros")
        voxels /= np.percentile(voxels[voxels > 0.02 * voxels.max()], 99)
        right_mm, anterior_mm, superior_mm = map(float, image.header.get_zooms())
        return cls(voxels, (right_mm, anterior_mm, superior_mm), _wide_planes(voxels))

    def plane(self, index: int) -> Plane:
        """The axial plane at this index."""
        return Plane(self.voxels[:, :, index], self.voxel_mm[:2])


def _magnitudes(stored: np.ndarray) -> np.ndarray:
    return np.nan_to_num(abs(np.atleast_3d(stored).astype(np.complex64)), posinf=0)


def _wide_planes(voxels: np.ndarray) -> np.ndarray:
    area = (voxels > 0.12).sum(axis=(0, 1))
    return np.flatnonzero(area >= 0.5 * area.max())


def phantom_head(rng: np.random.Generator, voxel_mm: float = 1.0, contrast: Contrast = "flair") -> Volume:
    """The phantom from its vertex to its neck. In ``flair`` the fluid is dark already, and counts as tissue."""
    right_mm, front_mm, up_mm = (np.arange(-reach, reach, voxel_mm, dtype=np.float32) for reach in REACH_MM)
    below_mm = np.arange(up_mm[0] - voxel_mm, LOWEST_MM, -voxel_mm, dtype=np.float32)[::-1]
    voxels, fluid = Phantom(rng, voxel_mm, contrast).draw([right_mm, front_mm, np.r_[below_mm, up_mm]])
    return Volume(voxels, (voxel_mm,) * 3, _wide_planes(voxels), None if contrast == "flair" else fluid)


def phantom_plane(rng: np.random.Generator, height: float = 0.0, contrast: Contrast = "flair") -> Plane:
    """An axial plane of the phantom. `height` runs from -1 below the skull's base to 1 at the vertex."""
    pixel_mm, size = 0.6, 384
    phantom, axis_mm = Phantom(rng, pixel_mm, contrast), (np.arange(size, dtype=np.float32) - size // 2) * pixel_mm
    voxels, _ = phantom.draw([axis_mm, axis_mm, np.array([height * phantom.half_mm[2]], np.float32)])
    return Plane(voxels[:, :, 0], (pixel_mm, pixel_mm))
