"""When a slice is still, when it is rejected, and which poses can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, field
from statistics import median

import torch

from holdstill.search.gauss_newton import Linearisation
from holdstill.search.problem import Estimate, Problem, View
from holdstill.settings import Settings

_STILL = 0.12  # mm and deg
_MOST_LEFT_OUT = 0.2  # share of the lines
_SURE_DEVIATION = 0.04  # the image absorbs much of a pose's error, so real errors are several of these


@dataclass
class Record:
    """What is known of each shot. Those neither `used` nor `spoiled` could not be placed."""

    misfits: list[float]
    used: list[int]
    spoiled: list[int]
    sure: set[int] = field(default_factory=set)

    def leave_out_spikes(self, fine_misfits: list[float], reject_misfit: float) -> bool:
        """Mark as spoiled the shot that alone is unexplained far from the centre of k-space, if there is one."""
        worst = max(self.used, key=lambda shot: fine_misfits[shot])
        if fine_misfits[worst] <= max(reject_misfit, 1.3 * median(fine_misfits[shot] for shot in self.used)):
            return False
        self.used, self.spoiled = [shot for shot in self.used if shot != worst], sorted([*self.spoiled, worst])
        return True


def is_still(estimate: Estimate, shots: list[int]) -> bool:
    """Whether these shots moved too little to matter."""
    return bool(estimate.poses[shots].abs().max() < _STILL)


def hides_motion(view: View, record: Record) -> bool:
    """Whether a shot with signal in it failed to match the others' pose. One that holds only noise cannot matter."""
    excess = view.by_shot(view.energy * view.measured) * view.data.shape[1] / view.by_shot(view.measured).clamp(min=1)
    return any(each > 0.5 for shot, each in enumerate(excess.tolist()) if shot not in record.used)


def pose_deviations(view: View, equations: Linearisation) -> list[float]:
    """For each pose, the largest standard deviation of its parameters in mm or deg, were the image known.

    That is scaled by the redundancy of the data: with none, any pose fits.
    """
    n_terms = 3 * len(equations.leaders)
    curvature = equations.curvature[:n_terms, :n_terms]
    variances = torch.linalg.inv(curvature + 1e-3 * torch.eye(n_terms, device=curvature.device)).diagonal() / 2
    n_unknowns = (equations.transfer * equations.envelope.abs().gt(0.5 * equations.envelope.abs().median()).float().mean()).sum()
    redundancy = (1 - n_unknowns / (view.measured.sum() * view.data.shape[1])).clamp(min=0.01)
    return (variances.view(-1, 3).amax(1) / redundancy).sqrt().tolist()


def is_sure(deviation: float) -> bool:
    """Whether a pose with this `pose_deviations` is within 0.5."""
    return deviation < _SURE_DEVIATION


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
        return f"no rigid motion explains {_listed(record.spoiled)}, and the centre of k-space is in shot {problem.centre_shot}"
    lost = float(torch.isin(problem.shots, problem.shots.new_tensor(record.spoiled)).float().mean())
    if lost > _MOST_LEFT_OUT:
        return f"no rigid motion explains {_listed(record.spoiled)}, and too little is left without {lost:.0%} of the lines"
    return ""


def too_much_residual(fraction: float, settings: Settings) -> str:
    """The reason for a rejection by the paper's rule."""
    return f"the residual is {fraction:.1%} of the energy, above the limit of {settings.reject_fraction:.1%}"


def remarks(record: Record) -> str:
    """What a reader of a corrected image should know."""
    unplaced = [shot for shot in range(len(record.misfits)) if shot not in record.used + record.spoiled]
    parts = [f"left out, as no rigid motion explains it: {_listed(record.spoiled)}"] if record.spoiled else []
    parts += [f"left out, as no pose was found, so fine detail is missing: {_listed(unplaced)}"] if unplaced else []
    return "; ".join(parts)


def _listed(shots: list[int]) -> str:
    return f"shot{'s' * (len(shots) > 1)} {', '.join(map(str, shots))}"
