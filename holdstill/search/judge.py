"""When a slice is still, when it is rejected, and which poses can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from statistics import median

import torch
from torch import Tensor

from holdstill.data import Shot, Status
from holdstill.physics.fourier import power
from holdstill.search.problem import Estimate, Problem, View
from holdstill.settings import Settings

_STILL = 0.12  # mm and deg
_SLIGHT = 0.5
_AUDIBLE = 0.5  # a sample's signal energy, over all coils, against one coil's noise
_MOST_LEFT_OUT = 0.2  # share of the lines
SURE_DEVIATION = 0.15  # mm and deg: 0.5 is then more than three deviations


@dataclass(frozen=True, eq=False)
class Finding:
    """What a search made of a slice. `image` is complex (phase, read), coils combined, and only when corrected."""

    status: Status
    reason: str
    shots: tuple[Shot, ...]
    residual_fraction: float
    image: Tensor | None = None


@dataclass
class Record:
    """What is known of each shot. Those neither `used` nor `spoiled` could not be placed."""

    misfits: list[float]
    used: list[int]
    spoiled: list[int]
    spiky: list[int]
    sure: set[int] = field(default_factory=set)

    def leave_out_worst(self, fine_misfits: list[float], reject_misfit: float) -> bool:
        """Mark as spoiled the shot that alone is unexplained far from the centre of k-space, if there is one."""
        worst = max(self.used, key=lambda shot: fine_misfits[shot])
        if fine_misfits[worst] <= max(reject_misfit, 1.3 * median(fine_misfits[shot] for shot in self.used)):
            return False
        self.used, self.spoiled = [shot for shot in self.used if shot != worst], sorted([*self.spoiled, worst])
        return True


def is_still(poses: Tensor) -> bool:
    """Whether these shots moved too little to matter."""
    return bool(poses.abs().max() < _STILL)


def is_still_but_unusual(poses: Tensor, misfits: list[float], reject_misfit: float) -> bool:
    """Whether the model fails all shots alike without moving any, as it does when the head folds over."""
    return bool(poses.abs().max() < 2 * _STILL) and max(misfits) < min(1.5 * min(misfits), 2 * reject_misfit)


def is_lost_in_model_error(view: View, estimate: Estimate) -> bool:
    """Whether a slight motion changes the data less than the model misses anyway. ARC is then the better image."""
    if estimate.poses.abs().max() > _SLIGHT:
        return False
    view, unmoved = view.within_grid(estimate), replace(estimate, poses=torch.zeros_like(estimate.poses))
    residual = view.residual(estimate)
    unexplained = power(residual).sum() - view.measured.sum() * residual.shape[1]
    return bool(power(residual - view.residual(unmoved)).sum() < unexplained)


def hidden_motion(view: View, record: Record) -> str:
    """Names the shots with signal in them that do not match the others' pose. Mere noise cannot matter."""
    signal = view.by_shot(view.energy * view.measured) * view.data.shape[1] / view.by_shot(view.measured).clamp(min=1)
    shots = [shot for shot, each in enumerate(signal.tolist()) if shot not in record.used and each > _AUDIBLE]
    return f"the head seems to have moved in {_listed(shots)}, and no pose was found" if shots else ""


def objection(problem: Problem, record: Record, settings: Settings) -> str:
    """Why the slice must be rejected; empty if it need not be."""
    unexplained = [shot for shot in record.used if not record.misfits[shot] <= settings.reject_misfit]
    if unexplained:
        worst = max(record.misfits[shot] for shot in unexplained)
        return (
            f"no rigid motion explains {_listed(sorted(unexplained + record.spoiled))} "
            f"(misfit {worst:.1f}, limit {settings.reject_misfit:g})"
        )
    if problem.centre_shot in record.spoiled:
        return f"no rigid motion explains {_listed(record.spoiled)}, and the centre of k-space is there"
    lost = float(torch.isin(problem.shots, problem.shots.new_tensor(record.spoiled)).float().mean())
    if lost > _MOST_LEFT_OUT:
        return (
            f"no rigid motion explains {_listed(record.spoiled)}, and too little is left ({1 - lost:.0%} of the lines)"
        )
    return ""


def band_objection(view: View, estimate: Estimate) -> str:
    """Motion between shots that each own a band of k-space shows only at their one seam, which cannot confirm it."""
    leaders, groups = view.grouping(estimate)
    by_row = groups[view.offsets.argsort()]
    if len(leaders) > 1 and int((by_row[1:] != by_row[:-1]).sum()) < len(leaders) + 1:
        return "the head moved, and the shots hold separate bands of k-space, so no correction can be verified"
    return ""


def too_much_residual(fraction: float, limit: float) -> str:
    """The reason for a rejection by the paper's rule."""
    return f"the residual is {fraction:.1%} of the energy, above the limit of {limit:.1%}"


def remarks(record: Record) -> str:
    """What a reader of a corrected image should know."""
    unplaced = [shot for shot in range(len(record.misfits)) if shot not in record.used + record.spoiled]
    parts = [f"left out, as no rigid motion explains it: {_listed(record.spoiled)}"] if record.spoiled else []
    parts += [f"left out, as no pose was found, so fine detail is missing: {_listed(unplaced)}"] if unplaced else []
    parts += [f"spikes were removed from {_listed(record.spiky)}"] if record.spiky else []
    if unsure := [shot for shot in record.used if shot not in record.sure]:
        parts.append(f"the data do not pin down the pose of {_listed(unsure)}")
    return "; ".join(parts)


def _listed(shots: list[int]) -> str:
    return f"shot{'s' * (len(shots) > 1)} {', '.join(map(str, shots))}"
