"""What is known of each shot of a slice, as plain numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from holdstill.estimation.fits import SliceFits
from holdstill.estimation.measurements import MIDDLE_MM
from holdstill.estimation.misfits import STILL
from holdstill.model.batches import picked
from holdstill.model.maths.warp import compose, invert

_MOST_LEFT_OUT = 0.2  # share of the lines
_TREMOR = 0.06  # mm and deg inside the median train, which no slow motion leaves once its drift is known


@dataclass(frozen=True, eq=False)
class Record:
    """The tuples are of shots, as in `SliceFits` and `Measurements`.

    Attributes
    ----------
    poses, from_centre
        (shot, 3): in-plane, from the reference pose and from the centre shot's.
    lost_share
        Of the lines, those of the outliers.
    separate_bands
        Whether the central poses each own a band of k-space, so that the image can absorb much of their error.
    alone
        Whether the slice was solved by itself.
    excursion
        The largest of `Curve.excursions`.
    tremor
        Whether the head shook during most trains.
    distance_mm, reach_mm
        As in `ThroughPlane`; zero for a lone slice.
    """

    poses: np.ndarray
    from_centre: np.ndarray
    misfits: list[float]
    used: tuple[int, ...]
    outliers: tuple[int, ...]
    unplaced: tuple[int, ...]
    sure: tuple[int, ...]
    spiky: tuple[int, ...]
    central: tuple[int, ...]
    centre_shot: int
    lost_share: float
    separate_bands: bool
    alone: bool
    excursion: float
    tremor: bool
    distance_mm: float
    reach_mm: float

    @property
    def largest(self) -> float:
        """The largest motion of any kind, in mm or deg."""
        return max(float(abs(self.poses).max()), self.excursion, self.distance_mm)


def records(fits: SliceFits) -> list[Record]:
    """One for each slice."""
    lines, poses, through = fits.measurements.lines, fits.model.poses, fits.through_plane
    central, own = fits.measurements.central & fits.used, poses.values.double()
    middle = (lines.offsets.abs() / lines.grid.fov_mm[0] < 0.5 / MIDDLE_MM) & (lines.only(central).present > 0)
    marks = {"used": fits.used, "outliers": fits.outliers, "unplaced": fits.unplaced, "sure": fits.sure}
    marks |= {"spiky": fits.measurements.spiky, "central": central}

    # Each of these makes the host wait for a GPU, so they are few and whole.
    both = torch.stack([own, compose(own, invert(picked(own, lines.centre_shots))[:, None])], 1).cpu().numpy()
    masks, misfits = torch.stack(list(marks.values()), 1).cpu().numpy(), fits.misfits.tolist()
    by_line = torch.stack([lines.offsets, picked(poses.anchors, lines.shots), middle], 1).cpu().numpy()
    n_shots, centres = torch.stack([lines.trains.sum(1), lines.centre_shots]).tolist()
    lost_shares = ((lines.by_shot(lines.present) * fits.outliers).sum(1) / lines.present.sum(1)).tolist()
    inside = fits.model.curve.excursions(fits.model.lines)
    usual = torch.where(fits.used, fits.model.curve.bends(fits.model.lines), torch.nan).nanmedian(1).values
    excursions, bends = torch.stack([inside.amax(1), usual]).tolist()
    distances_mm = through.distances_mm.tolist() if through else [0.0] * len(own)
    return [
        Record(
            poses=both[n, 0, :count],
            from_centre=both[n, 1, :count],
            misfits=misfits[n][:count],
            **{name: tuple(np.flatnonzero(mask).tolist()) for name, mask in zip(marks, masks[n], strict=True)},
            centre_shot=centres[n],
            lost_share=lost_shares[n],
            separate_bands=_has_separate_bands(*by_line[n][:2, by_line[n, 2] > 0]),
            alone=through is None,
            excursion=excursions[n],
            tremor=bends[n] > _TREMOR,
            distance_mm=distances_mm[n],
            reach_mm=through.reach_mm if through else 0.0,
        )
        for n, count in enumerate(n_shots)
    ]


def objection(record: Record, reject_misfit: float) -> str:
    """Why the data do not bear out these poses; empty if they do."""
    if unexplained := [shot for shot in record.used if not record.misfits[shot] <= reject_misfit]:
        worst, shots = max(record.misfits[shot] for shot in unexplained), sorted([*unexplained, *record.outliers])
        return f"no rigid motion explains {listed(shots)} (misfit {worst:.1f}, limit {reject_misfit:g})"
    if record.centre_shot in record.outliers:
        return f"no rigid motion explains {listed(record.outliers)}, and the centre of k-space is there"
    if record.lost_share > _MOST_LEFT_OUT:
        left = f"{1 - record.lost_share:.0%} of the lines"
        return f"no rigid motion explains {listed(record.outliers)}, and too little is left ({left})"
    if record.alone and record.separate_bands and abs(record.poses[list(record.central)]).max() >= STILL:
        return "the head moved, and the shots hold separate bands of k-space, so no correction can be verified"
    return ""


def listed(shots: Sequence[int]) -> str:
    """Such as "shots 2, 5"."""
    return f"shot{'s' * (len(shots) > 1)} {', '.join(map(str, shots))}"


def _has_separate_bands(offsets: np.ndarray, anchors: np.ndarray) -> bool:
    n_poses = len(np.unique(anchors))
    return n_poses > 1 and int(np.count_nonzero(np.diff(anchors[np.argsort(offsets, kind="stable")]))) <= n_poses
