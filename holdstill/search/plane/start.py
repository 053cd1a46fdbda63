"""The poses of the shots that reach the middle of k-space: coarse to fine, with restarts when the residual asks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from holdstill.search.correlation import Candidates, back_project, correlate
from holdstill.search.joint import converge, first_guess, fit_image, seen_from
from holdstill.search.judge import SUSPECT_MISFIT, is_still_but_unusual
from holdstill.search.misfit import coarse_misfits
from holdstill.search.problem import COARSE_MM, MIDDLE_MM, Estimate, Problem

_THOROUGH = 40  # iterations
_HARMLESS_RAD = 0.05
_AS_GOOD = 1.05  # a ratio of misfits


@dataclass(frozen=True, eq=False)
class Start:
    """`estimate` is fitted to `shots`; no pose explains `spoiled`. `misfits` has an entry for every shot."""

    estimate: Estimate
    shots: list[int]
    spoiled: list[int]
    misfits: list[float]

    @property
    def worst(self) -> float:
        return max(self.misfits[shot] for shot in self.shots)


def find_start(problem: Problem, reject_misfit: float) -> Start:
    """Shots that only hold the periphery are in neither of the result's lists."""
    shots = problem.central_shots()
    best = _descend(problem, shots, (COARSE_MM,))
    if best.worst > SUSPECT_MISFIT and is_still_but_unusual(
        best.estimate.poses[shots], [best.misfits[s] for s in shots], reject_misfit
    ):
        return best
    if best.worst > min(SUSPECT_MISFIT, reject_misfit):
        best = min(best, _descend(problem, shots, (16.0, 11.0, COARSE_MM)), key=lambda start: start.worst)
    if best.worst > min(SUSPECT_MISFIT, reject_misfit):
        best = _without_the_worst(problem, best, reject_misfit)
    return _with_fresh_gains(problem, best)


def inherit(estimate: Estimate, known: Sequence[int]) -> Estimate:
    """Give every other shot the pose of the last known one before it, or failing that, of the first."""
    sources = [max((each for each in known if each <= shot), default=known[0]) for shot in range(len(estimate.poses))]
    return replace(estimate, poses=estimate.poses[sources])


def _descend(problem: Problem, shots: list[int], levels_mm: tuple[float, ...]) -> Start:
    estimate = None
    for pixel_mm in levels_mm:
        view = problem.view(pixel_mm).only(shots)
        estimate = (
            first_guess(view, problem.reference(pixel_mm)) if estimate is None else fit_image(view, estimate, 6)[0]
        )
        estimate = converge(view, estimate, tolerance=0.15, most_steps=20, n_iterations=15, anneal=True)
        estimate = inherit(seen_from(problem.centre_shot, view, estimate), view.shots.unique().tolist())
    assert estimate is not None
    return _settle(problem, estimate, shots)


def _settle(problem: Problem, estimate: Estimate, shots: list[int]) -> Start:
    whole = problem.view(MIDDLE_MM)
    view = whole.only(shots)
    estimate = converge(view, fit_image(view, estimate, 6)[0], tolerance=0.05, most_steps=8, n_iterations=18)
    if max(coarse_misfits(view, estimate)) > SUSPECT_MISFIT:
        # The bright centre of k-space has the least weight, and is fitted last. In a phantom it is so bright that
        # an unfinished fit there would pass for motion.
        estimate = fit_image(view, estimate, _THOROUGH)[0]
    return Start(seen_from(problem.centre_shot, view, estimate), shots, [], coarse_misfits(whole, estimate))


def _with_fresh_gains(problem: Problem, start: Start) -> Start:
    """Large phases are fitted again from zero, now that the poses are known.

    Wrong poses and bad shots drag them. Their smooth part shifts and blurs the image, and never comes back by itself.
    """
    estimate = start.estimate
    if problem.view(MIDDLE_MM).only(start.shots).gains(estimate).angle().abs().max() < _HARMLESS_RAD:
        return start
    fresh = _settle(problem, replace(estimate, gain_terms=torch.zeros_like(estimate.gain_terms)), start.shots)
    return replace(fresh, spoiled=start.spoiled) if fresh.worst < _AS_GOOD * start.worst else start


def _without_the_worst(problem: Problem, start: Start, reject_misfit: float) -> Start:
    """Fit the better shots alone, since a bad one drags all poses off; then look for the others afresh."""
    view, trimmed = problem.view(MIDDLE_MM), start
    while trimmed.worst > SUSPECT_MISFIT and (room := len(trimmed.shots) - max((len(start.shots) + 1) // 2, 2)) > 0:
        ranked = sorted(trimmed.shots, key=lambda shot: -trimmed.misfits[shot])
        worst = [shot for shot in ranked if trimmed.misfits[shot] > 0.8 * trimmed.worst][:room]
        trimmed = _settle(problem, trimmed.estimate, [shot for shot in trimmed.shots if shot not in worst])
    dropped = [shot for shot in start.shots if shot not in trimmed.shots]
    if not dropped:
        return start

    poses = trimmed.estimate.poses.clone()
    candidates = Candidates.around(poses[trimmed.shots].mean(0), (24, 24, 24), (1, 1, 1))
    spectra = torch.stack([back_project(view, trimmed.estimate, [shot]) for shot in dropped])
    for shot, scores in zip(dropped, correlate(view, trimmed.estimate.image, spectra, candidates), strict=True):
        poses[shot] = candidates.pose(int(scores.argmax()))
    rejoined = _settle(problem, replace(trimmed.estimate, poses=poses), start.shots)
    best = min(start, rejoined, key=lambda each: each.worst)
    if best.worst <= reject_misfit or trimmed.worst > reject_misfit:
        return best

    # Some were dropped only because the bad ones had dragged them.
    kept = trimmed
    for shot in sorted(dropped, key=lambda shot: rejoined.misfits[shot])[:-1]:
        trial = _settle(problem, replace(trimmed.estimate, poses=poses), sorted([*kept.shots, shot]))
        if trial.worst > min(reject_misfit, 1.3 * max(kept.worst, 0.8)):
            break
        kept = trial
    return replace(kept, spoiled=[shot for shot in dropped if shot not in kept.shots])
