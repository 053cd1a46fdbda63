"""Cut a still scan's volume where each slice of another scan lies in the head. That scan itself is never resampled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from holdstill.data import Grid
from holdstill.simulation.scoring import head_mask

_STACK_LEVELS_MM, _SLICE_LEVEL_MM = (10.0, 4.0), 1.5  # the blur at which each is fitted
_REACH = 0.15  # of the spacing: how far beyond its outer slices a volume still tells what is there
_STIFFNESS = 0.002  # relative error for each mm or deg: holds a slice with little in it to the pose of its stack
_FEWEST_POINTS = 100


@dataclass(frozen=True, eq=False)
class Slab:
    """Parallel slices in the patient.

    Attributes
    ----------
    images
        Real (slice, phase, read), from the lowest up.
    corner, axes, heights_mm
        The place of the first pixel, the unit vectors (normal, phase, read), and each slice's height above the first.
    """

    images: np.ndarray
    grid: Grid
    thickness_mm: float
    corner: np.ndarray
    axes: np.ndarray
    heights_mm: np.ndarray

    @cached_property
    def bright(self) -> float:
        return float(np.quantile(self.images, 0.99))

    @cached_property
    def heads(self) -> np.ndarray:
        """Boolean, as `images`."""
        return np.array([head_mask(each, self.bright) for each in self.blurred(_SLICE_LEVEL_MM)])

    @cached_property
    def middle(self) -> np.ndarray:
        return self.corner + np.r_[self.heights_mm.mean(), np.divide(self.grid.fov_mm, 2)] @ self.axes

    @cached_property
    def coefficients(self) -> np.ndarray:
        """Of the cubic spline through `images`."""
        return np.asarray(ndimage.spline_filter(self.images, mode="reflect"))

    @cached_property
    def losses(self) -> list[np.ndarray]:
        """What `images` lose by a shift of half a pixel and back, along phase and along read."""
        shift = partial(ndimage.shift, mode="reflect")
        return [np.array([each - shift(shift(each, step), -step) for each in self.images]) for step in np.eye(2) / 2]

    def blurred(self, width_mm: float) -> np.ndarray:
        return np.asarray(ndimage.gaussian_filter(self.images, (0, *np.divide(width_mm, self.grid.pixel_mm))))

    def points(self, pixels: np.ndarray) -> np.ndarray:
        """(point, 3) in the patient, from integer (point, 3) indices into `images`."""
        return self.corner + np.c_[self.heights_mm[pixels[:, 0]], pixels[:, 1:] * self.grid.pixel_mm] @ self.axes

    def places(self, points: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """Real indices (3, point) of these points after a `pose`: a shift in mm and a rotation vector in deg."""
        turned = Rotation.from_rotvec(pose[3:], degrees=True).apply(points - self.middle)
        height_mm, *across_mm = self.axes @ (turned + self.middle + pose[:3] - self.corner).T
        step_mm = np.diff(self.heights_mm).mean() if len(self.images) > 1 else self.thickness_mm
        knots_mm = np.r_[self.heights_mm[0] - step_mm, self.heights_mm, self.heights_mm[-1] + step_mm]
        number = np.interp(height_mm, knots_mm, np.arange(len(knots_mm)) - 1)
        return np.array([number, *(np.array(across_mm) / np.array(self.grid.pixel_mm)[:, None])])

    def covers(self, places: np.ndarray) -> np.ndarray:
        """Boolean (point,)."""
        return ((places.T >= -_REACH) & (np.array(self.images.shape) - 1 + _REACH >= places.T)).all(1)


@dataclass(frozen=True, eq=False)
class Cut:
    """The still volume in the place of one slice. All are (phase, read) on that slice's grid.

    Attributes
    ----------
    image, covered
        Its values, and where it has any.
    cost
        The error to expect from resampling: from what the volume loses on a way there and back.
    nearest
        The number of the still slice that is nearest.
    """

    image: np.ndarray
    covered: np.ndarray
    cost: np.ndarray
    nearest: int


def register(still: Slab, moved: Slab) -> np.ndarray:
    """The pose (6,) that takes the other scan's points to the same tissue in the still one."""
    pose = np.zeros(6)
    for width_mm in _STACK_LEVELS_MM:
        # The air around the head counts, since the outline leads the way from afar.
        pixels = _lattice(np.ones_like(moved.heads), moved.grid, 1.3 * width_mm)
        sample = partial(_sampled, still.blurred(width_mm), order=1)
        pose = _fit(still, sample, moved.blurred(width_mm), moved, pixels, pose, 0)
    return pose


def cuts(still: Slab, moved: Slab, start: np.ndarray) -> list[Cut]:
    """Each slice shows the head in a pose of its own, so each is registered again from the stack's, in 3D."""
    coefficients = ndimage.spline_filter(still.blurred(_SLICE_LEVEL_MM), mode="reflect")
    blurred, pixels = moved.blurred(_SLICE_LEVEL_MM), _lattice(moved.heads, moved.grid, 2 * _SLICE_LEVEL_MM)
    found = []
    for number in range(len(moved.images)):
        own = pixels[pixels[:, 0] == number]
        pose = _fit(still, lambda at: _sampled(coefficients, at, 3), blurred, moved, own, start, _STIFFNESS)
        found.append(_cut(still, moved, number, pose))
    return found


def _cut(still: Slab, moved: Slab, number: int, pose: np.ndarray) -> Cut:
    shape = moved.grid.matrix
    places = still.places(moved.points(np.insert(np.argwhere(np.ones(shape)), 0, number, axis=1)), pose)
    nearest = places[0].round().clip(0, len(still.images) - 1)
    off = abs(places[0] - nearest).clip(max=0.5)
    below, own, above = (_sampled(still.images, np.array([nearest + step, *places[1:]]), 1) for step in (-1, 0, 1))
    squares = (off * (1 - off) * (below - 2 * own + above)) ** 2  # of linear steps, as the slices are far apart
    for part, loss in zip(places[1:] % 1, still.losses, strict=True):
        squares += (2 * part * (1 - part) * _sampled(loss, places, 0)) ** 2  # at most one way's half
    arrays = _sampled(still.coefficients, places, 3), still.covers(places), np.sqrt(squares)
    image, covered, cost = (each.reshape(shape) for each in arrays)
    return Cut(image, covered, cost, int(np.median(nearest)))


def _fit(
    still: Slab,
    sample: Callable[[np.ndarray], np.ndarray],
    images: np.ndarray,
    moved: Slab,
    pixels: np.ndarray,
    start: np.ndarray,
    stiffness: float,
) -> np.ndarray:
    """Least squares at these `pixels` of `images`, beside a smooth gain, since the head has moved in the coil."""
    pixels = pixels[still.covers(still.places(moved.points(pixels), start))]
    points, values = moved.points(pixels), images[tuple(pixels.T)].astype(float)
    if len(pixels) < _FEWEST_POINTS or not values.any():
        return start
    y, x = (pixels[:, 1:] / moved.grid.matrix - 0.5).T
    terms = [1, y, x, y * y, y * x, x * x] if stiffness else [1]
    basis = np.linalg.qr(np.stack([values * term for term in terms], axis=1))[0]

    def residual(change: np.ndarray) -> np.ndarray:
        seen = sample(still.places(points, start + change))
        return np.r_[(seen - basis @ (basis.T @ seen)) / max(np.linalg.norm(seen), 1e-30), stiffness * change]

    return start + optimize.least_squares(residual, np.zeros(6), ftol=1e-4, max_nfev=30).x


def _lattice(mask: np.ndarray, grid: Grid, step_mm: float) -> np.ndarray:
    """Indices (point, 3) of pixels in the mask that lie about this far apart."""
    steps = np.r_[1, np.maximum(np.divide(step_mm, grid.pixel_mm), 1)].astype(int)
    return np.argwhere(mask[:, :: steps[1], :: steps[2]]) * steps


def _sampled(volume: np.ndarray, places: np.ndarray, order: int) -> np.ndarray:
    return np.asarray(ndimage.map_coordinates(volume, places, float, order, "reflect", prefilter=False))
