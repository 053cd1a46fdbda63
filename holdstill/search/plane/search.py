"""From one slice's whitened lines to its poses in the plane, and the least-squares image at those poses."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from statistics import median

from holdstill.search import judge
from holdstill.search.correlation import coarseness
from holdstill.search.fit import Record, SliceFit
from holdstill.search.joint import converge, fit_image, seen_from
from holdstill.search.mending import Mender, hold_to_data, least_squares, mended
from holdstill.search.misfit import fine_misfits
from holdstill.search.plane.certainty import pose_deviations
from holdstill.search.plane.gauge import settle_gauge
from holdstill.search.plane.periphery import add_periphery
from holdstill.search.plane.start import find_start, inherit
from holdstill.search.problem import FINE_MM, MIDDLE_MM, Estimate, Problem

_SAME_POSE = 0.09  # mm and deg within which successive shots are fitted as one
_MOST_REFINEMENTS = 5
_COARSE = 2.5
_LOOSE = 0.1  # a deviation, in mm or deg, that is worth the network's help


def search_plane(problem: Problem, mend: Mender, reject_misfit: float) -> SliceFit:
    """The central shots from the data alone, then the peripheral ones against the network's prediction."""
    start = find_start(problem, reject_misfit)
    # A peripheral shot may reach into the middle of k-space, but its misfit means nothing until it has been placed.
    misfits = tuple(misfit * (shot in start.shots + start.spoiled) for shot, misfit in enumerate(start.misfits))
    record = Record(misfits, tuple(start.shots), tuple(start.spoiled))
    estimate = seen_from(problem.centre_shot, problem.view(MIDDLE_MM), _merged(start.estimate, start.shots))
    estimate = inherit(estimate, start.shots)
    if judge.objection(problem, estimate, record, reject_misfit):  # nothing later would lift it
        view = problem.view().only(record.used)
        return SliceFit(problem, view, *fit_image(view, estimate, 4), record)

    estimate, deviations = _polish(problem, estimate, start.shots)
    record = replace(record, sure=_sure(start.shots, deviations))
    fit = add_periphery(least_squares(problem, estimate, record), mend)
    if coarseness(problem.grid) > _COARSE and len(fit.record.used) > len(record.used):
        # The match is only as sharp as the pixels. But in so small a k-space the coils tie the bands together.
        used, view = list(fit.record.used), fit.view
        estimate = converge(view, fit.estimate, tolerance=0.05, most_steps=4, n_iterations=30)
        estimate = inherit(seen_from(problem.centre_shot, view, estimate), used)
        deviations = pose_deviations(view, estimate, problem.centre_shot).tolist()
        fit = least_squares(problem, estimate, replace(fit.record, sure=_sure(used, deviations)))
    fit = _without_a_lone_misfit(fit, reject_misfit)
    if max(deviations[shot] for shot in start.shots) > _LOOSE and not judge.is_still(fit.estimate.poses):
        return _through_the_network(fit, mend)
    return fit


def _sure(shots: list[int], deviations: list[float]) -> frozenset[int]:
    return frozenset(shot for shot in shots if deviations[shot] < judge.SURE_DEVIATION)


def _merged(estimate: Estimate, shots: list[int]) -> Estimate:
    """Shots of one pose are fitted as one, which is faster and pools their evidence."""
    groups, poses, members = list(estimate.groups), estimate.poses.cpu().clone(), {shots[0]: [shots[0]]}
    for previous, shot in pairwise(shots):
        leader = groups[previous]
        groups[shot] = leader if (poses[shot] - poses[members[leader]].mean(0)).abs().max() < _SAME_POSE else shot
        members.setdefault(groups[shot], []).append(shot)
    for shared in members.values():
        poses[shared] = poses[shared].mean(0)
    return replace(estimate, poses=poses.to(estimate.poses.device), groups=tuple(groups))


def _polish(problem: Problem, estimate: Estimate, shots: list[int]) -> tuple[Estimate, list[float]]:
    """The poses as exactly as the data alone give them, and their `pose_deviations`."""
    view = problem.view(MIDDLE_MM).only(shots)
    if not judge.is_still(estimate.poses):
        # Motion that neighbouring lines share is the slowest to converge, and more poses have more such modes.
        n_poses = len({estimate.groups[shot] for shot in shots})
        estimate = settle_gauge(view, estimate) if n_poses > 2 else estimate  # with two poses it gains under 0.1 dB
        estimate = converge(view, estimate, tolerance=0.06, most_steps=4, n_iterations=min(14 * n_poses, 150))
        view = problem.view(FINE_MM).only(shots)
        estimate = converge(
            view, fit_image(view, estimate, 6)[0], tolerance=0.1, most_steps=3, n_iterations=min(4 + 5 * n_poses, 50)
        )
        estimate = inherit(seen_from(problem.centre_shot, view, estimate), shots)
    return estimate, pose_deviations(view, estimate, problem.centre_shot).tolist()


def _without_a_lone_misfit(fit: SliceFit, reject_misfit: float) -> SliceFit:
    """Record the misfits over all of k-space, and leave out the shot that alone is unexplained there, if any is."""
    whole, record = fit.problem.view(), fit.record
    misfits = fine_misfits(whole, fit.estimate)
    worst = max(record.used, key=misfits.__getitem__)
    if misfits[worst] > max(reject_misfit, 1.3 * median(misfits[shot] for shot in record.used)):
        used = tuple(shot for shot in record.used if shot != worst)
        record = replace(record, used=used, spoiled=tuple(sorted([*record.spoiled, worst])))
        fit = least_squares(fit.problem, fit.estimate, record, afresh=True)
        misfits = fine_misfits(whole, fit.estimate)
    return replace(fit, record=replace(record, misfits=tuple(map(max, record.misfits, misfits))))


def _through_the_network(fit: SliceFit, mend: Mender) -> SliceFit:
    """Descend the paper's Eq. 7. Where the data leave poses loose, the network knows what a head looks like."""
    for _ in range(_MOST_REFINEMENTS):
        moved = seen_from(fit.problem.centre_shot, fit.view, hold_to_data(fit.view, mended(fit, mend), poses=True))
        if (moved.poses - fit.estimate.poses)[fit.view.shots].abs().max() < 0.02:
            break
        fit = least_squares(fit.problem, moved, fit.record)
    return fit
