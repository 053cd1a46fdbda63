"""A head on a fine grid that lines up with the stack, and the cuts that a moving slice makes through it.

Points are (stacking, phase, read), in mm from the middle of the stack. A pose is a matrix (4, 4) that takes the
head's points to the scanner's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from holdstill.errors import InputError
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.head import brain_centre
from holdstill.simulation.layout import Layout
from holdstill.simulation.phantom import add_ball
from holdstill.simulation.splines import spline_basis, spline_matrix

# From the head's coordinates along the three axes to the signal (stacking, phase, read) that each point gives.
Excitation = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
MISSES_THE_HEAD = "no slice meets the head: check the stack's offset and the motion"
_PLANES_IN_A_SLICE = 5
_MOST_VOXELS = 1 << 29


@dataclass(frozen=True, eq=False)
class Block:
    """Float32 `voxels` (stacking, phase, read) of the head at rest, and their evenly spaced coordinates."""

    voxels: np.ndarray
    axes_mm: list[np.ndarray]

    @classmethod
    def resample(
        cls, head: Volume, voxels: np.ndarray, layout: Layout, pixel_mm: np.ndarray, poses: np.ndarray
    ) -> Block:
        """As much of `voxels`, all or part of the head's, as the slices meet in any of `poses` (..., 4, 4).

        `pixel_mm` is (phase, read).
        """
        if min(head.voxels.shape) < 4:
            raise InputError(f"a stack needs a 3D head, and this image has the shape {head.voxels.shape}")
        upright = layout.axes(tilted=False) * (-1, -1, 1)  # a `Volume` is (right, anterior, superior)
        order = abs(upright).argmax(1)
        voxels, centre = voxels.transpose(order), brain_centre(head)[order]
        voxel_mm = np.array(head.voxel_mm)[order] * upright.sum(1)
        tilt = layout.axes() @ layout.axes(tilted=False).T
        centre += layout.offset_mm * tilt[0] / voxel_mm

        corners = np.stack(np.meshgrid(*[(-2, n + 1) for n in voxels.shape]), -1).reshape(-1, 3)
        corners_mm = (corners - centre) * voxel_mm @ tilt.T
        low_mm, high_mm = np.maximum(corners_mm.min(0), -180), np.minimum(corners_mm.max(0), 180)
        normals, in_plane_mm = poses[..., 0, :], np.maximum(-low_mm, high_mm)[1:]
        reach_mm = layout.offsets_mm().max() + 1.5 * layout.thickness_mm + abs(normals[..., 3])
        reach_mm = ((reach_mm + abs(normals[..., 1:3]) @ in_plane_mm) / normals[..., 0]).max()
        low_mm[0], high_mm[0] = max(low_mm[0], -reach_mm), min(high_mm[0], reach_mm)
        if low_mm[0] >= high_mm[0]:
            raise InputError(MISSES_THE_HEAD)
        steps_mm = np.array([layout.thickness_mm / _PLANES_IN_A_SLICE, *pixel_mm])
        if np.prod((high_mm - low_mm) / steps_mm) > _MOST_VOXELS:
            raise InputError("the head is too large to simulate with pixels and slices this fine")
        axes_mm = [
            np.arange(np.floor(low / step) - 1, np.ceil(high / step) + 2) * step
            for low, high, step in zip(low_mm, high_mm, steps_mm, strict=True)
        ]

        # Detail finer than the new grid would alias.
        blur = 0.45 * np.sqrt(np.maximum(tilt.T**2 @ steps_mm**2 / voxel_mm**2 - 1, 0))
        coefficients = ndimage.spline_filter(ndimage.gaussian_filter(voxels, blur), output=np.float32)
        stacking, read = (each.ravel() for each in np.meshgrid(axes_mm[0], axes_mm[2], indexing="ij"))
        places = [(tilt[0, axis] * stacking + tilt[2, axis] * read) / voxel_mm[axis] + centre[axis] for axis in (0, 2)]
        columns = coefficients.transpose(0, 2, 1).reshape(-1, voxels.shape[1])
        columns = spline_matrix(places, voxels.shape[::2]) @ columns
        along_phase = spline_matrix([axes_mm[1] / voxel_mm[1] + centre[1]], voxels.shape[1:2]).toarray()
        return cls(along_phase @ columns.reshape(len(axes_mm[0]), len(axes_mm[2]), -1).transpose(0, 2, 1), axes_mm)

    def with_lesions(self, heights: Sequence[float], layout: Layout, rng: np.random.Generator) -> Block:
        """A copy with balls of 3 to 6 mm that add these `heights`, each in a slice and deep in the head."""
        voxels, offsets_mm, planted = self.voxels.copy(), layout.offsets_mm(), list[np.ndarray]()
        for _ in range(200 * len(heights)):
            centre_mm = rng.uniform(-1, 1, 3) * (0.25 * layout.thickness_mm, 52, 52) + (rng.choice(offsets_mm), 0, 0)
            nearest = tuple(abs(axis - at).argmin() for axis, at in zip(self.axes_mm, centre_mm, strict=True))
            apart = all(np.linalg.norm(centre_mm - other) > 12 for other in planted)
            if len(planted) < len(heights) and apart and np.linalg.norm(centre_mm) < 52 and voxels[nearest] > 0.2:
                add_ball(voxels, self.axes_mm, centre_mm, rng.uniform(1.5, 3), heights[len(planted)])
                planted.append(centre_mm)
        return Block(voxels, self.axes_mm)

    def cut(
        self, heights_mm: np.ndarray, cosine: float, thickness_mm: float, excitation: Excitation, slope: float
    ) -> np.ndarray:
        """Spline coefficients (phase, read), on the head's own grid, of what a slice takes from it.

        The slice lies at `heights_mm` (phase, read) along the head's first axis, and its normal has this `cosine` with
        that axis. `excitation` is smooth in-plane, so it is asked only on a grid fine enough for slices that rise by
        `slope`.
        """
        stacking_mm, phase_mm, read_mm = self.axes_mm
        reach_mm = 1.15 * thickness_mm / cosine
        first, last = np.searchsorted(stacking_mm, [heights_mm.min() - reach_mm, heights_mm.max() + reach_mm])
        knots, bases = [], []
        for axis in (phase_mm, read_mm):
            count = 4 + int(np.ptp(axis) * slope / (0.12 * thickness_mm))
            knots.append(np.linspace(axis[0], axis[-1], min(count, max(len(axis), 4))))
            bases.append(spline_basis(knots[-1], axis))
        weights = excitation(stacking_mm[first:last], *knots) * np.float32(cosine / _PLANES_IN_A_SLICE)
        moments = np.zeros((3, *heights_mm.shape), np.float32)
        for index, coarse in enumerate(weights, first):
            # A tilted slice meets each plane only in a band.
            rows, columns = (_span(abs(coarse).max(1 - n), knots[n], self.axes_mm[1 + n]) for n in (0, 1))
            signal = bases[0][rows] @ coarse @ bases[1][columns].T
            signal *= self.voxels[index, rows, columns]
            distance_mm = np.float32(stacking_mm[index]) - heights_mm[rows, columns]
            for moment in moments:
                moment[rows, columns] += signal
                signal *= distance_mm

        # The sums ran along the head's axis, and the slice's normal leans from that: a Taylor series corrects them.
        steps_mm = [float(axis[1] - axis[0]) for axis in self.axes_mm[1:]]
        rises = np.gradient(heights_mm * np.float32(cosine**2), *steps_mm)

        def leaning(image: np.ndarray) -> np.ndarray:
            along_phase, along_read = np.gradient(image, *steps_mm)
            return -along_phase * rises[0] - along_read * rises[1]

        total = moments[0] + leaning(moments[1] + leaning(moments[2]) / 2)
        return ndimage.spline_filter(total, output=np.float32)


def _span(weights: np.ndarray, knots_mm: np.ndarray, axis_mm: np.ndarray) -> slice:
    """The part of an axis around the knots that have any weight."""
    used = np.flatnonzero(weights > 2e-5)
    if not len(used):
        return slice(0)
    first_mm, last_mm = knots_mm[max(used[0] - 1, 0)], knots_mm[min(used[-1] + 1, len(knots_mm) - 1)]
    return slice(np.searchsorted(axis_mm, first_mm), np.searchsorted(axis_mm, last_mm, "right"))
