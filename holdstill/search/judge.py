"""The one place that decides a slice's status, and says why."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from holdstill.data import Search, Shot, SliceResult, Status, poses_of
from holdstill.model.maths.fourier import regrid
from holdstill.model.maths.warp import compose, invert
from holdstill.search.fit import Record, SliceFit
from holdstill.search.misfit import residual_fraction
from holdstill.search.problem import MIDDLE_MM, Estimate, Problem
from holdstill.search.remaining_error import RemainingError, remaining_error
from holdstill.settings import Settings

_STILL = 0.12  # mm and deg
_SLIGHT = 0.5
_AUDIBLE = 0.5  # a sample's signal energy, over all coils, against one coil's noise
_MOST_LEFT_OUT = 0.2  # share of the lines
_CLEARLY = 1.4  # a ratio of estimated errors that is beyond the estimate's own doubt
_HARMLESS = 0.035  # an error that is no reason to scan again, however clean a still scan would be
SUSPECT_MISFIT = 1.1  # worth a restart, though it may yet pass
SURE_DEVIATION = 0.15  # mm and deg: 0.5 is then more than three deviations


@dataclass(frozen=True, eq=False)
class Finding:
    """What became of a slice. `image` is float32 on the output grid, or None if ARC's is the one to read."""

    status: Status
    reason: str
    shots: tuple[Shot, ...]
    residual_fraction: float
    image: np.ndarray | None = None
    error: RemainingError | None = None
    arc_share: float = 0.0

    def result(self, arc_image: np.ndarray, search: Search) -> SliceResult:
        """Raises `FloatingPointError` rather than pass on what is not finite."""
        image = arc_image if self.image is None else self.image + np.float32(self.arc_share) * (arc_image - self.image)
        errors = (round(self.error.corrected, 5), round(self.error.still, 5)) if self.error else (None, None)
        numbers = image, poses_of(self.shots), self.residual_fraction, errors[0] or 0
        if not all(np.isfinite(each).all() for each in numbers):
            raise FloatingPointError("the corrected image is not finite")
        result = SliceResult(self.status, self.reason, image, arc_image, self.shots, self.residual_fraction)
        return replace(result, error_fraction=errors[0], still_error_fraction=errors[1], search=search)


def judge(fit: SliceFit, final: Estimate, settings: Settings) -> Finding:
    """The status of `final`, which is the fit's image after mending."""
    problem, record = fit.problem, fit.record
    fraction = residual_fraction(fit.view, final, problem.discarded_energy)
    error = remaining_error(fit)
    status, reason, keep_arc = _decide(fit, error, fraction, settings)

    trusted = record.sure - set(record.spoiled) if status != "rejected" else set()
    from_centre = compose(final.poses.double(), invert(final.poses[problem.centre_shot].double()))
    poses = from_centre.round(decimals=4).add(0).tolist()  # adding 0 turns -0.0 into 0.0
    shots = tuple(
        Shot(read, phase, turn, shot in trusted, round(record.misfits[shot], 3) or None, shot in record.used)
        for shot, (read, phase, turn) in enumerate(poses)
    )
    if keep_arc and not (status == "rejected" and settings.rejected_image == "corrected"):
        return Finding(status, reason, shots, fraction, None, error)
    # Detail finer than any that was measured could only be invented.
    magnitude = regrid(problem.on_raw_scale(final) * fit.view.band(), problem.grid, problem.output).abs()
    image = (magnitude.double() * problem.unit).float().cpu().numpy()
    arc_is_sound = not (record.spoiled or record.unplaced or problem.spiky_shots)
    return Finding(status, reason, shots, fraction, image, error, error.arc_share * arc_is_sound)


def _decide(fit: SliceFit, error: RemainingError, fraction: float, settings: Settings) -> tuple[Status, str, bool]:
    """The status, its reason, and whether the ARC image is the one to read. The first rule that applies wins."""
    problem, record, largest = fit.problem, fit.record, _largest_motion(fit)
    misfits = [record.misfits[shot] for shot in (*record.used, *record.spoiled)]
    if max(misfits) > SUSPECT_MISFIT and is_still_but_unusual(largest, misfits, settings.reject_misfit):
        return "still", "", True
    if reason := objection(problem, fit.estimate, record, settings.reject_misfit):
        return "rejected", reason, True
    if (through := fit.through_plane) and through.distance_mm > through.reach_mm:
        return "rejected", "the head moved too far through the plane for so thin a stack to confirm it", True

    no_better = error.corrected > _CLEARLY * error.uncorrected
    # Motion that changes the data less than the errors there anyway, such as the turn of a round phantom, is none.
    anyway = max(error.still, error.corrected) if largest < _SLIGHT else error.still / _CLEARLY
    slight = is_still(largest) or error.motion < anyway / _CLEARLY
    if slight and not (record.spoiled or problem.spiky_shots):
        reason = _hidden_motion(fit)
        return "rejected" if reason else "still", reason, bool(reason)
    loss_db = 20 * math.log10(error.corrected / error.still)
    if error.corrected > _HARMLESS and loss_db > settings.reject_loss_db:
        return (
            "rejected",
            f"an error of about {error.corrected:.0%} would remain, {loss_db:.0f} dB above a still scan's",
            True,
        )
    if no_better and not (record.spoiled or problem.spiky_shots):
        return "rejected", "the head moved, and the corrected image would be no better than ARC's", True
    if settings.reject_fraction is not None and fraction > settings.reject_fraction:
        return "rejected", too_much_residual(fraction, settings.reject_fraction), True
    return "corrected", _remarks(problem, record), False


def _largest_motion(fit: SliceFit) -> Tensor:
    """In mm or deg."""
    return fit.estimate.poses.abs().max().clamp(min=fit.through_plane.distance_mm if fit.through_plane else 0)


def is_still(poses: Tensor) -> bool:
    """Whether these shots moved too little to matter."""
    return bool(poses.abs().max() < _STILL)


def is_still_but_unusual(poses: Tensor, misfits: Sequence[float], reject_misfit: float) -> bool:
    """Whether the model fails all shots alike without moving any, as it does when the head folds over."""
    return bool(poses.abs().max() < 2 * _STILL) and max(misfits) < min(1.5 * min(misfits), 2 * reject_misfit)


def _hidden_motion(fit: SliceFit) -> str:
    """Names the shots with signal in them that do not match the others' pose. Mere noise cannot matter."""
    view = fit.problem.view()
    signal = view.by_shot(view.energy * view.measured) * view.data.shape[1] / view.by_shot(view.measured).clamp(min=1)
    shots = [shot for shot in fit.record.unplaced if signal[shot] > _AUDIBLE]
    return f"the head seems to have moved in {_listed(shots)}, and no pose was found" if shots else ""


def objection(problem: Problem, estimate: Estimate, record: Record, reject_misfit: float) -> str:
    """Why the data do not bear out these poses; empty if they do."""
    unexplained = [shot for shot in record.used if not record.misfits[shot] <= reject_misfit]
    if unexplained:
        worst = max(record.misfits[shot] for shot in unexplained)
        return (
            f"no rigid motion explains {_listed(sorted([*unexplained, *record.spoiled]))} "
            f"(misfit {worst:.1f}, limit {reject_misfit:g})"
        )
    if problem.centre_shot in record.spoiled:
        return f"no rigid motion explains {_listed(record.spoiled)}, and the centre of k-space is there"
    lost = float(torch.isin(problem.shots, problem.shots.new_tensor(record.spoiled)).float().mean())
    if lost > _MOST_LEFT_OUT:
        return (
            f"no rigid motion explains {_listed(record.spoiled)}, and too little is left ({1 - lost:.0%} of the lines)"
        )
    central = [shot for shot in problem.central_shots() if shot in record.used]
    if not is_still(estimate.poses[central]) and _has_separate_bands(problem, estimate, central):
        return "the head moved, and the shots hold separate bands of k-space, so no correction can be verified"
    return ""


def _has_separate_bands(problem: Problem, estimate: Estimate, shots: list[int]) -> bool:
    """Motion between shots that each own a band of k-space shows only at their one seam, which cannot confirm it."""
    view = problem.view(MIDDLE_MM).only(shots)
    leaders, groups = view.grouping(estimate)
    by_row = groups[view.offsets.argsort()]
    return len(leaders) > 1 and int((by_row[1:] != by_row[:-1]).sum()) < len(leaders) + 1


def too_much_residual(fraction: float, limit: float) -> str:
    """The reason for a rejection by the paper's rule."""
    return f"the residual is {fraction:.1%} of the energy, above the limit of {limit:.1%}"


def _remarks(problem: Problem, record: Record) -> str:
    """What a reader of a corrected image should know."""
    remarks = {
        "left out, as no rigid motion explains it: ": record.spoiled,
        "left out, as no pose was found, so fine detail is missing: ": record.unplaced,
        "spikes were removed from ": problem.spiky_shots,
        "the data do not pin down the pose of ": [shot for shot in record.used if shot not in record.sure],
    }
    return "; ".join(text + _listed(shots) for text, shots in remarks.items() if shots)


def _listed(shots: Sequence[int]) -> str:
    return f"shot{'s' * (len(shots) > 1)} {', '.join(map(str, shots))}"
