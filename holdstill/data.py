"""What passes between the stages. Nothing here needs torch or ISMRMRD.

Axes are always in the order (coil, phase, read), and the centre of an axis of length n is index n // 2,
in k-space and in the image. Fourier transforms are centred and orthonormal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

Status = Literal["corrected", "still", "rejected", "uncorrected"]
Search = Literal["stack", "plane"]
# The first three pass: "air" lies beyond the head. The others are rejected: for motion, for data that no motion
# explains, and for want of signal.
Quality = Literal["sharp", "blurred", "air", "moved", "unexplained", "noise"]
MOST_SHOTS = 96
USUAL_ECHO_SPACING_S, USUAL_TR_S = 0.01, 4.0  # where nothing tells them
_ONE_SIDED = 0.08  # of the matrix: less than 7/8 leaves out, and more than the gaps of parallel imaging
HEAD_RADIUS_MM = 65.0  # at which a rotation is told as a distance


@dataclass(frozen=True)
class Grid:
    """Pixels and their extent, both as (phase, read)."""

    matrix: tuple[int, int]
    fov_mm: tuple[float, float]

    @property
    def pixel_mm(self) -> tuple[float, float]:
        return self.fov_mm[0] / self.matrix[0], self.fov_mm[1] / self.matrix[1]


@dataclass(frozen=True, eq=False)
class Calibration:
    """Reference lines from a separate scan: good for ARC's kernels, never part of the image.

    Attributes
    ----------
    lines
        Complex64 (coil, line, read), on the slice's own grid and zero where not measured.
    rows
        Integer (line,): the k-space row of each line, each row once.
    """

    lines: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class SliceData:
    """The measured lines of one image, in the order of their acquisition and in the file's own units.

    Attributes
    ----------
    lines
        Complex64 (coil, line, read), finite, without readout oversampling.
    rows
        Integer (line,): the k-space row of each line. Averages measure a row more than once.
    shots
        Integer (line,): the echo train of each line, counted from 0 without gaps; None when unknown.
    grid
        The encoded grid, with any phase oversampling.
    output
        The grid of the images: a centred crop or interpolation of `grid`.
    echoes
        Integer (line,): each line's place in its train; None to count the lines of each shot.
    columns
        Boolean (read,): which samples were measured, the others being zero; None for all.
    noise_covariance
        Complex (coil, coil): of one sample of `lines`; None without a noise scan. Dead coils make it singular.
    calibration
        Separate reference lines. Embedded ones are simply among `lines`.
    low_gain
        Boolean (line,): lines measured at a lower gain and restored by an estimated factor; None if there are none.
    echo_spacing_s
        Between the echoes of a train.
    spiky, faults
        Boolean (line,): those in which a spike was mended, or None; and the coils that failed, in words.
    """

    lines: np.ndarray
    rows: np.ndarray
    shots: np.ndarray | None
    grid: Grid
    output: Grid
    echoes: np.ndarray | None = None
    columns: np.ndarray | None = None
    noise_covariance: np.ndarray | None = None
    calibration: Calibration | None = None
    low_gain: np.ndarray | None = None
    echo_spacing_s: float = USUAL_ECHO_SPACING_S
    spiky: np.ndarray | None = None
    faults: tuple[str, ...] = ()

    @property
    def spans(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The first and the last measured row, and the same of the columns."""
        columns = np.arange(self.grid.matrix[1]) if self.columns is None else np.flatnonzero(self.columns)
        return (int(self.rows.min()), int(self.rows.max())), (int(columns[0]), int(columns[-1]))

    @property
    def one_sided(self) -> bool:
        """Whether k-space reaches clearly further on one side, as with partial Fourier or an asymmetric echo."""
        pairs = zip(self.spans, self.grid.matrix, strict=True)
        return any(abs(first + last - 2 * (size // 2)) > _ONE_SIDED * size + 1 for (first, last), size in pairs)

    def of_lines(self, order: np.ndarray) -> SliceData:
        """With what it says of each line in another order. The samples stay behind, as they are whitened by then."""
        names = [name for name in ("rows", "shots", "echoes", "low_gain", "spiky") if getattr(self, name) is not None]
        return replace(self, lines=self.lines[:0, order], **{name: getattr(self, name)[order] for name in names})


@dataclass(frozen=True, eq=False)
class StackLayout:
    """Where and when the slices of one stack were measured, from the lowest to the highest.

    Attributes
    ----------
    heights_mm
        Real (slice,), rising: along read x phase, from the middle of the stack.
    times_s
        For each slice, real (shot,): the middle of each train, measured or guessed from the order of arrival.
    inversion_s
        The inversion time; None without an inversion.
    """

    heights_mm: np.ndarray
    thickness_mm: float
    times_s: tuple[np.ndarray, ...]
    inversion_s: float | None = None

    @property
    def spacing_mm(self) -> float:
        return float(np.median(np.diff(self.heights_mm)))


@dataclass(frozen=True, eq=False)
class KnownMotion:
    """Poses that come from elsewhere: for each slice of a stack, real (shot, 6) as in `model.maths.rigid`.

    If they are not `held`, they are only where the estimate starts.
    """

    poses: tuple[np.ndarray, ...]
    held: bool = True


@dataclass(frozen=True)
class Shot:
    """One echo train's pose, relative to the shot that holds the centre of k-space.

    The pose takes the point p = (read, phase), in mm from the centre of the field of view, to
    R p + (read_mm, phase_mm). A positive rotation takes the read axis toward the phase axis.

    Attributes
    ----------
    reliable
        Whether the data pin this pose down to 0.5 mm and 0.5 deg.
    misfit
        The shot's residual over what noise and ordinary model error leave: about 1 or less for a good fit.
    used
        False for a shot that was left out of the image.
    """

    read_mm: float
    phase_mm: float
    rotation_deg: float
    reliable: bool
    misfit: float | None = None
    used: bool = True


@dataclass(frozen=True)
class TrainPose:
    """Where the head was during one echo train. Any one pose of the head serves as zero.

    The head's point p, in patient coordinates (left, posterior, superior) from the mean of the slices' positions,
    was at R p + `shift_mm`. `rotation_deg` is R's rotation vector.

    Attributes
    ----------
    slice, shot, contrast, repetition
        The image's counters, and the train's number in it.
    time_s
        The middle of the train, from the first image line; None when the file has no usable time stamps.
    reliable
        Whether the data pin this pose down to 0.5 mm and 0.5 deg.
    """

    slice: int
    shot: int
    time_s: float | None
    shift_mm: tuple[float, float, float]
    rotation_deg: tuple[float, float, float]
    reliable: bool
    contrast: int = 0
    repetition: int = 0


@dataclass(frozen=True)
class EchoPose(TrainPose):
    """The same for one `echo` of a train, counted from 0. `time_s` is that echo's."""

    echo: int = 0


@dataclass(frozen=True, eq=False)
class SliceResult:
    """What became of one slice.

    Attributes
    ----------
    image
        Float32 (phase, read) magnitude on the output grid: the image to read.
    arc_image
        The uncorrected image. Both are in the units of the raw data's root sum of squares, so all slices
        of a scan share one scale.
    shots
        In the order of acquisition; empty when motion was not estimated.
    residual_fraction
        The data-consistency loss over the measured energy; None when motion was not estimated.
    error_fraction, still_error_fraction
        The estimated error of the corrected image, and that of a scan without motion: root mean squares in the
        head, over the image's. A rejected slice has those of the image that was withheld. None without an estimate.
    search
        Whether the slice was solved with its stack or by itself; None when motion was not estimated.
    motion
        The pose of each shot in three dimensions; empty unless the slice was solved with its stack.
    echo_motion
        The same for each echo, in time order.
    even_error_fraction, even_still_error_fraction, even_arc_error_fraction
        The estimated errors with the coil's shading taken out, and that of `arc_image`. The first two decide.
    error_map
        Float32 (phase, read): the root mean square error to expect in each pixel, in the units of `image`.
    quality
        What the estimated error means for a reader; None without an estimate.
    faults
        What was wrong with the data beside any motion, such as a coil that failed.
    pose
        The train in whose pose `image` shows the head; None unless the slice was solved with its stack.
    unseen_mm
        By how much through-plane motion widened the gap between this image and the next, at most.
    tremor
        Whether the head shook during most trains.
    complex_image, sensitivities
        With the setting `complex_images`: complex64 (phase, read) and (coil, phase, read), for the file's own coils.
        Their product is each coil's corrected image. It has no share of ARC, and the coil's shading is in it.
    """

    status: Status
    reason: str
    image: np.ndarray
    arc_image: np.ndarray
    shots: tuple[Shot, ...] = ()
    residual_fraction: float | None = None
    seconds: float = 0.0
    error_fraction: float | None = None
    still_error_fraction: float | None = None
    search: Search | None = None
    motion: tuple[TrainPose, ...] = ()
    echo_motion: tuple[EchoPose, ...] = ()
    even_error_fraction: float | None = None
    even_still_error_fraction: float | None = None
    even_arc_error_fraction: float | None = None
    error_map: np.ndarray | None = None
    quality: Quality | None = None
    faults: tuple[str, ...] = ()
    pose: TrainPose | None = None
    unseen_mm: float = 0.0
    tremor: bool = False
    complex_image: np.ndarray | None = None
    sensitivities: np.ndarray | None = None

    @property
    def shows_correction(self) -> bool:
        """Whether `image` is another than `arc_image`."""
        return not np.array_equal(self.image, self.arc_image)

    def remarked(self, remark: str) -> SliceResult:
        """The same result, with this added to its reason."""
        return replace(self, reason="; ".join(filter(None, (self.reason, remark))))


@dataclass(frozen=True, eq=False)
class ScanResult:
    """A corrected scan: `slices[i]` is the image that `report["slices"][i]` describes.

    Attributes
    ----------
    motion
        Every train of the slices that were solved as one head, in time order.
    verdict
        One line for the technologist: how far the head moved, when, and whether to scan again.
    """

    slices: tuple[SliceResult, ...]
    report: dict[str, Any]
    motion: tuple[TrainPose, ...] = ()
    verdict: str = ""


def poses_of(shots: Sequence[Shot]) -> np.ndarray:
    """(shot, 3) as (read_mm, phase_mm, rotation_deg)."""
    return np.array([(shot.read_mm, shot.phase_mm, shot.rotation_deg) for shot in shots]).reshape(-1, 3)


def places_in_train(shots: np.ndarray) -> np.ndarray:
    """For each line, how many of its shot came before it."""
    order = np.argsort(shots, kind="stable")
    places = np.empty(len(shots), int)
    places[order] = np.arange(len(shots)) - np.searchsorted(shots[order], shots[order])
    return places


def estimation_obstacle(shots: np.ndarray | None, n_coils: int, grid: Grid) -> str:
    """Why motion cannot be estimated for such a slice; empty if it can."""
    if shots is None:
        return "the shots are unknown"
    n_shots = int(shots.max()) + 1
    if n_shots == 1:
        return "the slice has one shot, so there is no motion between shots to find"
    if n_coils < 2:
        return "the scan has one working coil, and motion shows only in the redundancy of several"
    if n_shots > MOST_SHOTS or len(shots) < 3 * n_shots:
        return f"{n_shots} shots for {len(shots)} lines: motion needs 3 lines a shot, and at most {MOST_SHOTS} shots"
    if min(grid.matrix) < 32 or not all(80 <= fov_mm <= 640 for fov_mm in grid.fov_mm):
        return "motion estimation needs a matrix of at least 32, and a field of view between 80 and 640 mm"
    return ""
