"""What the virtual scanner looks at: planes of a NIfTI volume, or a drawn head."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from scipy import ndimage

from holdstill.errors import InputError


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
    """

    voxels: np.ndarray
    voxel_mm: tuple[float, float, float]
    planes: np.ndarray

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
        area = (voxels > 0.12).sum(axis=(0, 1))
        right_mm, anterior_mm, superior_mm = map(float, image.header.get_zooms())
        return cls(voxels, (right_mm, anterior_mm, superior_mm), np.flatnonzero(area >= 0.5 * area.max()))

    def plane(self, index: int) -> Plane:
        """The axial plane at this index."""
        return Plane(self.voxels[:, :, index], self.voxel_mm[:2])


def _magnitudes(stored: np.ndarray) -> np.ndarray:
    return np.nan_to_num(abs(np.atleast_3d(stored).astype(np.complex64)), posinf=0)


def phantom_plane(rng: np.random.Generator, height: float = 0.0) -> Plane:
    """A FLAIR-like head with scalp, skull, folded cortex, ventricles and small lesions.

    `height` runs from -1 to 1 through the head, which narrows toward both ends.
    """
    pixel_mm, size = 0.6, 384
    y, x = (np.indices((size, size)) - size // 2) * pixel_mm

    def texture(scale_mm: float) -> np.ndarray:
        field = ndimage.gaussian_filter(rng.normal(size=(size, size)), scale_mm / pixel_mm)
        return field / field.std()

    narrowing = np.sqrt(max(1 - height**2, 0.02))
    half_width_mm, half_length_mm = narrowing * rng.uniform(68, 78), narrowing * rng.uniform(88, 98)
    inside = np.hypot(y / (half_width_mm * (1 - 0.0008 * x)), x / half_length_mm) < 1 + 0.008 * texture(9)
    depth_mm = ndimage.distance_transform_edt(inside) * pixel_mm
    brain = depth_mm > 12.5 + 0.4 * texture(4)

    # Sulci follow the zero crossings of a smooth random field, and fade with depth.
    sulci = (abs(texture(4.5)) < 0.13 * (1 - (depth_mm / 38) ** 2)) | ((abs(y) < 0.9) & (abs(x) > 30 * narrowing))
    fluid = sulci | ~brain
    grey = ndimage.distance_transform_edt(~fluid) * pixel_mm < 2.6
    grey |= np.hypot((abs(y) - 24) / 7, (x - 4) / 15) < narrowing**4
    fluid |= np.hypot((abs(y) - 6 - 0.008 * x**2) / 4.2, x / 27) < narrowing**6 * (1 + 0.08 * texture(3))

    pixels = np.select([fluid, grey], [0.08, 0.68], 0.48) * (1 + 0.035 * texture(1.2))
    for _ in range(4):
        spot_y, spot_x = rng.uniform(-0.5, 0.5, 2) * (half_width_mm, half_length_mm)
        pixels[(np.hypot(y - spot_y, x - spot_x) < rng.uniform(1.5, 3.5)) & ~fluid] = 0.9
    shell = np.interp(depth_mm, [0, 1, 3, 5, 6, 7.5, 8.5, 10, 12], [0, 0.5, 1, 0.7, 0.05, 0.05, 0.3, 0.04, 0.08])
    pixels = np.where(brain, pixels, shell * (1 + 0.12 * texture(1.5)))
    return Plane(ndimage.gaussian_filter(pixels, 0.8).astype(np.float32), (pixel_mm, pixel_mm))
