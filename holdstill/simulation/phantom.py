"""The drawn head. Points are (right, anterior, superior), in mm from the middle of the cranium."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np
from scipy import ndimage

from holdstill.simulation.protocol import check_choice
from holdstill.simulation.splines import spline_basis

Contrast = Literal["flair", "t2", "t1"]
REACH_MM = (86, 104, 90)  # of the cranium's box
LOWEST_MM = -170.0
_BRIGHTNESS = {  # in the order of `Contrast`
    "white": (0.48, 0.34, 0.68),
    "grey": (0.68, 0.48, 0.48),
    "fluid": (0.08, 1.1, 0.14),
    "lesion": (0.83, 0.7, 0.46),
    "fat": (1.0, 0.75, 1.1),
    "marrow": (0.3, 0.28, 0.55),
    "muscle": (0.24, 0.17, 0.38),
}
_BONE = 0.05
_SLAB_VOXELS = 1 << 17  # drawn at a time, to stay in the cache


class Phantom:
    """Scalp, skull, folded cortex, deep nuclei, ventricles and small lesions, above a face and a neck.

    Attributes
    ----------
    half_mm
        (3,): the half axes of the cranium.
    """

    def __init__(self, rng: np.random.Generator, voxel_mm: float, contrast: Contrast) -> None:
        check_choice("contrast", contrast, get_args(Contrast))
        self._voxel_mm = voxel_mm
        self._levels = {name: each[get_args(Contrast).index(contrast)] for name, each in _BRIGHTNESS.items()}
        self.half_mm = rng.uniform((68, 86, 74), (77, 96, 82)).astype(np.float32)
        self._textures = []
        for scale_mm in (22, 13, max(2.4, 1.5 * voxel_mm)):
            knots = [np.arange(-reach, reach + 2 * scale_mm, scale_mm) for reach in REACH_MM]
            self._textures.append((knots, rng.standard_normal([len(each) for each in knots], dtype=np.float32)))
        self._lesions = [(rng.uniform(-0.48, 0.48, 3) * self.half_mm, rng.uniform(1.5, 3.5)) for _ in range(14)]

    def draw(self, axes_mm: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The image on the grid of these three float32 axes, and the part of it that fluid gives."""
        right_mm, front_mm, up_mm = axes_mm
        # Beyond the cranium's box, the textures are mirrored.
        within = [
            reach - abs((axis + reach) % (4 * reach) - 2 * reach) for axis, reach in zip(axes_mm, REACH_MM, strict=True)
        ]
        textures = [(field, list(map(spline_basis, knots, within))) for knots, field in self._textures]
        both = np.zeros((2, len(up_mm), len(right_mm), len(front_mm)), np.float32)
        for start in range(0, len(up_mm), count := max(_SLAB_VOXELS // both[0, 0].size, 1)):
            slab = slice(start, start + count)
            fields = [x @ np.tensordot(z[slab], field, (1, 2)) @ y.T for field, (x, y, z) in textures]
            both[:, slab] = self._slab([up_mm[slab], right_mm, front_mm], *fields)
        voxels, fluid = (ndimage.gaussian_filter(each, 0.5).transpose(1, 2, 0) for each in both)
        return voxels, fluid

    def _slab(
        self, axes_mm: list[np.ndarray], bumps: np.ndarray, folds: np.ndarray, grain: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `draw`, with the height as the first axis. The textures are random fields of about unit variance."""
        (up, right, front), level, half_mm = np.ix_(*axes_mm), self._levels, self.half_mm
        side = abs(right)
        cranium_mm = _depth_mm(right / (half_mm[0] * (1 - 0.0009 * front)), front / half_mm[1], up / half_mm[2], 80)
        cranium_mm += 0.7 * bumps
        # The skull's base rises toward the orbits.
        skull_mm = np.minimum(cranium_mm, 0.9 * (up + 54 - 0.5 * front - 0.002 * right**2) + 12.5 + bumps)
        fat, depths_mm = level["fat"], [0, 1, 3, 5, 6, 7.5, 8.5, 10, 12]
        layers = [0, 0.5 * fat, fat, 0.7 * fat, _BONE, _BONE, level["marrow"], 0.04, 0.08]
        tissue, fluid = np.interp(skull_mm, depths_mm, layers).astype(np.float32), np.zeros_like(grain)
        if up.min() < 0:
            soft, fluid, skin_mm = self._face_and_neck(side, front, up, cranium_mm, bumps, folds)
            outside = self._inside(skin_mm - skull_mm - 1) * self._inside(5.5 - skull_mm)
            tissue, fluid = tissue + (soft - tissue) * outside, fluid * outside
        tissue *= 1 + 0.1 * grain

        cord_mm = np.interp(up, [-90, -60, -20, -10], [4.5, 8, 12, -9]).astype(np.float32) - np.hypot(right, front + 18)
        brain_mm = np.maximum(skull_mm - 12.5, np.minimum(cord_mm + 3.5, 3.5))
        # Sulci are the sheets where a random field crosses zero. They close with depth, and cortex lines them.
        fold_mm = 4.5 * abs(folds) + np.square(deep := np.maximum(brain_mm / 17, 0)) * deep
        fissure_mm = side + 8 * self._inside(_depth_mm(0, front / 42, (up - 2) / 26, 4))
        to_fluid_mm = np.minimum(np.minimum(fold_mm, fissure_mm) - 0.6, skull_mm - 12.5)
        nuclei = self._inside(_depth_mm((side - 23) / 8, (front - 6) / 17, (up + 8) / 12, 8))
        ventricles_mm = np.maximum(
            _depth_mm((side - 7 - 0.009 * front**2) / 5.5, front / 36, (up - 12 + 0.014 * front**2) / 9, 5.5),
            _depth_mm(right / 2.5, front / 13, (up + 10) / 10, 2.5),
        )
        grey = np.maximum(self._inside(2.4 - to_fluid_mm) * self._inside(-cord_mm), 0.7 * nuclei)
        brain = level["white"] + (level["grey"] - level["white"]) * grey
        for centre_mm, radius_mm in self._lesions:
            height = level["lesion"] - level["white"]
            add_ball(brain, axes_mm, np.roll(centre_mm, 1), radius_mm, height, 1.5 * self._voxel_mm)
        solid = self._inside(np.maximum(to_fluid_mm, cord_mm)) * self._inside(-ventricles_mm)
        within, fading = self._inside(brain_mm + 0.5), np.clip((up - LOWEST_MM) / 20, 0, 1)
        tissue += (brain * (1 + 0.035 * grain) * solid - tissue) * within
        fluid = level["fluid"] * (fluid + (1 - solid - fluid) * within)
        return (tissue + fluid) * fading, fluid * fading

    def _face_and_neck(
        self,
        side: np.ndarray,
        front: np.ndarray,
        up: np.ndarray,
        cranium_mm: np.ndarray,
        bumps: np.ndarray,
        folds: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What lies outside the skull: its brightness, its share of fluid, and its depth below the skin."""
        level, inside = self._levels, self._inside
        face_mm = _depth_mm(side / 58, (front - 34) / 56, (up + 72) / 76, 56)
        neck_mm = np.minimum(_depth_mm(side / 52, (front + 16) / 56, 0, 52), -20 - up)
        nose_mm = _depth_mm(side / 12, (front - 86) / 15, (up + 64) / 24, 12)
        skin_mm = np.maximum(np.maximum(np.maximum(face_mm, neck_mm), nose_mm) + 0.7 * bumps, cranium_mm)
        eyes_mm = _depth_mm((side - 28) / 12, (front - 61) / 12, (up + 40) / 12, 12)
        orbits_mm = _depth_mm((side - 27) / 15, (front - 53) / 22, (up + 41) / 14, 14)
        fat = inside(np.maximum(np.maximum(5.5 - skin_mm, orbits_mm), 0.4 - 5 * abs(folds)))
        soft = level["muscle"] + (0.85 * level["fat"] - level["muscle"]) * fat
        vertebrae_mm = np.minimum(np.minimum(9 - np.hypot(side, front - 1), abs(up % 18 - 9) - 2), -68 - up)
        mandible_mm = np.minimum(
            np.minimum(5 - abs(face_mm - 12), front - 14), 13 - abs(up + 132 - 20 * np.exp(-front / 40))
        )
        bone_mm = np.maximum(vertebrae_mm, mandible_mm)
        soft += (_BONE + (level["marrow"] - _BONE) * inside(bone_mm - 1.5) - soft) * inside(bone_mm)
        throat_mm = np.minimum(_depth_mm(side / 11, (front - 22) / 6, 0, 6), -66 - up)
        sinuses_mm = _depth_mm((side - 16) / 13, (front - 56) / 18, (up + 72) / 13, 13)
        soft *= inside(-np.maximum(np.maximum(throat_mm, sinuses_mm) + bumps, eyes_mm))
        return soft * np.clip(skin_mm / 2, 0, 1), inside(eyes_mm), skin_mm

    def _inside(self, depth_mm: np.ndarray) -> np.ndarray:
        """The share of each voxel on the positive side of an edge."""
        return np.clip(0.5 + depth_mm / (1.3 * self._voxel_mm), 0, 1)


def _depth_mm(across: np.ndarray | float, along: np.ndarray, above: np.ndarray | float, radius_mm: float) -> np.ndarray:
    """About how deep a point lies in an ellipsoid, from its coordinates in half axes."""
    return radius_mm * (1 - np.sqrt(across**2 + along**2 + above**2))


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
