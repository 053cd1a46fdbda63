"""The search of the `hybrid` and `physics` methods, from whitened lines to a judged image."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from holdstill.data import Shot, Status
from holdstill.physics.fourier import centred, to_image, to_kspace
from holdstill.search import judge
from holdstill.search.certainty import pose_deviations
from holdstill.search.gauge import settle_gauge
from holdstill.search.joint import converge, fit_image, seen_from
from holdstill.search.judge import Finding
from holdstill.search.mending import Mender, Reconstruction, hold_to_data, reconstruct
from holdstill.search.misfit import fine_misfits, residual_fraction
from holdstill.search.periphery import place
from holdstill.search.problem import Estimate, Problem, View
from holdstill.search.start import MIDDLE_MM, find_start, inherit
from holdstill.settings import Settings

_FINE_MM = 2.0
_SAME_POSE = 0.09  # mm and deg within which successive shots are fitted as one
_MOST_ROUNDS = 4
_MOST_REFINEMENTS = 5
_LOOSE = 0.1  # a deviation, in mm or deg, that is worth the network's help


def search(problem: Problem, mend: Mender, settings: Settings) -> Finding:
    """Find the poses, reconstruct, and judge."""
    start, whole = find_start(problem, settings.reject_misfit), problem.view()
    record = judge.Record(list(start.misfits), start.shots, list(start.spoiled), problem.spiky_shots)
    estimate = seen_from(problem.centre_shot, problem.view(MIDDLE_MM), _merged(start.estimate, start.shots))
    estimate = inherit(estimate, start.shots)
    reason = "" if start.unusual else judge.objection(problem, record, settings)
    if not (reason or start.unusual or judge.is_still(estimate.poses)):
        reason = judge.band_objection(problem.view(MIDDLE_MM).only(record.used), estimate)
    if reason or start.unusual:
        solved = fit_image(whole.only(record.used), estimate, 4)[0]
        return _finding(problem, solved, record, "rejected" if reason else "still", reason)

    estimate, deviations = _polish(problem, estimate, record.used)
    record.sure = {shot for shot in record.used if deviations[shot] < judge.SURE_DEVIATION}
    solved, mended = _place_periphery(whole, estimate, mend, record)

    misfits = fine_misfits(whole, solved)
    left_out = record.leave_out_worst(misfits, settings.reject_misfit)
    still = judge.is_still(solved.poses) or judge.is_lost_in_model_error(whole.only(record.used), solved)
    if still and not (record.spoiled or record.spiky):
        if reason := judge.hidden_motion(whole, record):
            return _finding(problem, solved, record, "rejected", reason)
        record.used = list(range(whole.n_shots))  # as they are in the ARC image
        return _finding(problem, solved, record, "still", "")
    view = whole.only(record.used)
    if left_out or judge.is_still(solved.poses):
        solved, mended = reconstruct(view, replace(solved, image=estimate.image), mend)
        misfits = fine_misfits(whole, solved)
    record.misfits = [max(pair) for pair in zip(record.misfits, misfits, strict=True)]
    if reason := judge.objection(problem, record, settings):
        return _finding(problem, solved, record, "rejected", reason)

    if max(deviations[shot] for shot in start.shots) > _LOOSE:
        solved, mended = _through_the_network(view, (solved, mended), mend, problem.centre_shot)
    final = hold_to_data(view, mended(), poses=False)
    finding, limit = _finding(problem, final, record, "corrected", judge.remarks(record)), settings.reject_fraction
    if limit is not None and finding.residual_fraction > limit:
        return replace(finding, status="rejected", reason=judge.too_much_residual(finding.residual_fraction, limit))
    return replace(finding, image=_within_measured_band(view, problem.on_raw_scale(final)))


def _polish(problem: Problem, estimate: Estimate, shots: list[int]) -> tuple[Estimate, list[float]]:
    """The poses as exactly as the data alone give them, and their `pose_deviations`."""
    view = problem.view(MIDDLE_MM).only(shots)
    if not judge.is_still(estimate.poses):
        # Motion that neighbouring lines share is the slowest to converge, and more poses have more such modes.
        n_poses = len({estimate.groups[shot] for shot in shots})
        estimate = settle_gauge(view, estimate) if n_poses > 2 else estimate  # with two poses it gains under 0.1 dB
        estimate = converge(view, estimate, tolerance=0.06, most_steps=4, n_iterations=min(10 + 6 * n_poses, 150))
        view = problem.view(_FINE_MM).only(shots)
        estimate = converge(
            view, fit_image(view, estimate, 6)[0], tolerance=0.1, most_steps=3, n_iterations=min(8 + 2 * n_poses, 30)
        )
        estimate = inherit(seen_from(problem.centre_shot, view, estimate), shots)
    return estimate, pose_deviations(view, estimate, problem.centre_shot).tolist()


def _through_the_network(view: View, current: Reconstruction, mend: Mender, centre_shot: int) -> Reconstruction:
    """Descend the paper's Eq. 7. Where the data leave poses loose, the network knows what a head looks like."""
    for _ in range(_MOST_REFINEMENTS):
        solved, mended = current
        moved = seen_from(centre_shot, view, hold_to_data(view, mended(), poses=True))
        if (moved.poses - solved.poses)[view.shots].abs().max() < 0.02:
            break
        current = reconstruct(view, moved, mend)
    return current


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


def _place_periphery(whole: View, estimate: Estimate, mend: Mender, record: judge.Record) -> Reconstruction:
    """Add the remaining shots to `record`, band by band. Returns what `reconstruct` makes of them all."""
    waiting = [shot for shot in range(whole.n_shots) if shot not in record.used + record.spoiled]
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        estimate, mended = reconstruct(whole.only(record.used), estimate, mend)
        if not waiting:
            return estimate, mended
        placings = place(whole, mended(), record.used, waiting)
        # A doubtful shot gets a better prediction once the sure ones are in.
        chosen = [shot for shot in waiting if placings[shot].reliable and rounds_left]
        chosen = chosen or [shot for shot in waiting if placings[shot].usable]
        poses, groups = estimate.poses.clone(), list(estimate.groups)
        for shot in chosen:
            poses[shot], leader = placings[shot].pose, placings[shot].leader
            sharing = [each for each in chosen if placings[each].leader == leader]
            groups[shot] = leader if leader in record.used else sharing[0]
        if record.sure >= set(record.used):  # else the prediction itself is in doubt
            record.sure |= {shot for shot in chosen if placings[shot].reliable}
        record.used, waiting = sorted(record.used + chosen), [shot for shot in waiting if shot not in chosen]
        estimate = inherit(replace(estimate, poses=poses, groups=tuple(groups)), record.used)
        if not chosen:
            return estimate, mended
        if not waiting or not any(placings[shot].reliable for shot in chosen):
            break
    # The image of a still head serves only for its residual, which settles long before the image does.
    return reconstruct(whole.only(record.used), estimate, mend, rough=judge.is_still(estimate.poses))


def _finding(problem: Problem, estimate: Estimate, record: judge.Record, status: Status, reason: str) -> Finding:
    fraction = residual_fraction(problem.view().only(record.used), estimate, problem.discarded_energy)
    trusted = record.sure - set(record.spoiled) if status != "rejected" else set()
    poses = estimate.poses.double().round(decimals=4).add(0).tolist()  # adding 0 turns -0.0 into 0.0
    shots = tuple(
        Shot(read, phase, turn, shot in trusted, round(record.misfits[shot], 3) or None, shot in record.used)
        for shot, (read, phase, turn) in enumerate(poses)
    )
    return Finding(status, reason, shots, fraction)


def _within_measured_band(view: View, image: Tensor) -> Tensor:
    """Detail finer than any that was measured could only be invented."""
    rows, columns = (centred(n, image.device).abs() for n in view.grid.matrix)
    widest = columns[torch.fft.fftshift(view.measured.amax((0, 1))) > 0].max()
    return to_image(to_kspace(image) * ((rows <= view.offsets.abs().max() + 4)[:, None] & (columns <= widest + 2)))
