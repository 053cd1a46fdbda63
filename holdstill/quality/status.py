"""The one place that decides a slice's status, and says why."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from holdstill.data import Search, Shot, SliceResult, Status, poses_of
from holdstill.estimation.misfits import STILL, is_still_but_unusual
from holdstill.quality.record import Record
from holdstill.quality.remaining_error import RemainingError
from holdstill.settings import Settings

PAPER_REJECT_FRACTION = 0.05  # of the measured energy, as Singh et al. have it
_SLIGHT = 0.5  # mm and deg: motion that may be lost among the other errors
_MOST_LEFT_OUT = 0.2  # share of the lines
_CLEARLY = 1.4  # a ratio of estimated errors that is beyond the estimate's own doubt
_HARMLESS = 0.035  # an error that is no reason to scan again, however clean a still scan would be


@dataclass(frozen=True, eq=False)
class Finding:
    """What became of a slice. `arc_share` is ARC's weight in the image to read."""

    status: Status
    reason: str
    shots: tuple[Shot, ...]
    residual_fraction: float
    arc_share: float
    error: RemainingError | None = None

    def result(self, corrected: np.ndarray, arc_image: np.ndarray, search: Search) -> SliceResult:
        """Raises `FloatingPointError` rather than pass on what is not finite."""
        image = arc_image if self.arc_share == 1 else corrected + np.float32(self.arc_share) * (arc_image - corrected)
        errors = (round(self.error.corrected, 5), round(self.error.still, 5)) if self.error else (None, None)
        numbers = image, poses_of(self.shots), self.residual_fraction, errors[0] or 0
        if not all(np.isfinite(each).all() for each in numbers):
            raise FloatingPointError("the corrected image is not finite")
        result = SliceResult(self.status, self.reason, image, arc_image, self.shots, self.residual_fraction)
        return replace(result, error_fraction=errors[0], still_error_fraction=errors[1], search=search)


def judge(record: Record, error: RemainingError, fraction: float, settings: Settings) -> Finding:
    """`fraction` is the residual of the final image."""
    error = error.with_separate_bands() if record.separate_bands else error
    status, reason, keep_arc = _decide(record, error, fraction, settings)
    trusted = set(record.sure) - set(record.outliers) if status != "rejected" else set()
    poses = (record.from_centre.round(4) + 0).tolist()  # adding 0 turns -0.0 into 0.0
    shots = tuple(
        Shot(read, phase, rotation, shot in trusted, round(record.misfits[shot], 3) or None, shot in record.used)
        for shot, (read, phase, rotation) in enumerate(poses)
    )
    arc_is_sound = status != "rejected" and not (record.outliers or record.unplaced or record.spiky)
    shows_arc = keep_arc and not (status == "rejected" and settings.rejected_image == "corrected")
    return Finding(status, reason, shots, fraction, 1.0 if shows_arc else error.arc_share * arc_is_sound, error)


def judge_as_published(shots: tuple[Shot, ...], fraction: float, settings: Settings) -> Finding:
    """By the residual alone."""
    if not fraction <= (limit := settings.reject_fraction or PAPER_REJECT_FRACTION):
        return Finding(
            "rejected", _too_much_residual(fraction, limit), shots, fraction, settings.rejected_image == "arc"
        )
    still = bool(abs(poses_of(shots)).max() < STILL)
    return Finding("still" if still else "corrected", "", shots, fraction, still)


def _decide(record: Record, error: RemainingError, fraction: float, settings: Settings) -> tuple[Status, str, bool]:
    """The status, its reason, and whether the ARC image is the one to read. The first rule that applies wins."""
    largest = max(float(abs(record.poses).max()), record.excursion, record.distance_mm)  # in mm or deg
    if is_still_but_unusual(
        largest, [record.misfits[shot] for shot in record.used + record.outliers], settings.reject_misfit
    ):
        return "still", "", True
    if reason := objection(record, settings.reject_misfit):
        return "rejected", reason, True
    if record.distance_mm > record.reach_mm:
        return "rejected", "the head moved too far through-plane for so thin a stack to confirm it", True

    no_better = error.corrected > _CLEARLY * error.uncorrected
    # Motion that changes the data less than the errors there anyway, such as the rotation of a round phantom, is none.
    anyway = max(error.still, error.corrected) if largest < _SLIGHT else error.still / _CLEARLY
    slight = largest < STILL or error.motion < anyway / _CLEARLY
    if slight and not (record.outliers or record.spiky):
        hidden = [shot for shot in record.unplaced if shot in record.audible]
        reason = f"the head seems to have moved in {_listed(hidden)}, and no pose was found" if hidden else ""
        return "rejected" if reason else "still", reason, bool(reason)
    loss_db = 20 * math.log10(error.corrected / error.still)
    if error.corrected > _HARMLESS and loss_db > settings.reject_loss_db:
        return (
            "rejected",
            f"an error of about {error.corrected:.0%} would remain, {loss_db:.0f} dB above a still scan's",
            True,
        )
    if no_better and not (record.outliers or record.spiky):
        return "rejected", "the head moved, and the corrected image would be no better than ARC's", True
    if settings.reject_fraction is not None and fraction > settings.reject_fraction:
        return "rejected", _too_much_residual(fraction, settings.reject_fraction), True
    return "corrected", _remarks(record), False


def objection(record: Record, reject_misfit: float) -> str:
    """Why the data do not bear out these poses; empty if they do."""
    if unexplained := [shot for shot in record.used if not record.misfits[shot] <= reject_misfit]:
        worst, shots = max(record.misfits[shot] for shot in unexplained), sorted([*unexplained, *record.outliers])
        return f"no rigid motion explains {_listed(shots)} (misfit {worst:.1f}, limit {reject_misfit:g})"
    if record.centre_shot in record.outliers:
        return f"no rigid motion explains {_listed(record.outliers)}, and the centre of k-space is there"
    if record.lost_share > _MOST_LEFT_OUT:
        left = f"{1 - record.lost_share:.0%} of the lines"
        return f"no rigid motion explains {_listed(record.outliers)}, and too little is left ({left})"
    if record.alone and record.separate_bands and abs(record.poses[list(record.central)]).max() >= STILL:
        return "the head moved, and the shots hold separate bands of k-space, so no correction can be verified"
    return ""


def _too_much_residual(fraction: float, limit: float) -> str:
    """The reason for a rejection by the paper's rule."""
    return f"the residual is {fraction:.1%} of the energy, above the limit of {limit:.1%}"


def _remarks(record: Record) -> str:
    """What a reader of a corrected image should know."""
    remarks = {
        "left out, as no rigid motion explains it: ": record.outliers,
        "left out, as no pose was found, so fine detail is missing: ": record.unplaced,
        "spikes were removed from ": record.spiky,
        "the data do not pin down the pose of ": [shot for shot in record.used if shot not in record.sure],
    }
    return "; ".join(text + _listed(shots) for text, shots in remarks.items() if shots)


def _listed(shots: Sequence[int]) -> str:
    return f"shot{'s' * (len(shots) > 1)} {', '.join(map(str, shots))}"
