"""The search of the `hybrid` and `physics` methods, from whitened lines to a judged image."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from holdstill.data import Shot, Status
from holdstill.physics.fourier import centred, to_image, to_kspace
from holdstill.search import judge
from holdstill.search.gauss_newton import Linearisation
from holdstill.search.joint import converge, fit_image, on_view, seen_from
from holdstill.search.mending import Mender, hold_to_data, reconstruct
from holdstill.search.misfit import FINE_ERROR, residual_fraction, shot_misfits
from holdstill.search.periphery import place
from holdstill.search.prior import head_prior, shading
from holdstill.search.problem import Estimate, Problem, View
from holdstill.search.start import MIDDLE_MM, find_start, inherit
from holdstill.settings import Settings

_FINE_MM = 2.0
_SAME_POSE = 0.09  # mm and deg within which successive shots are fitted as one
_MOST_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Finding:
    """What a search made of a slice. `image` is complex (phase, read), coils combined, and only when corrected."""

    status: Status
    reason: str
    shots: tuple[Shot, ...]
    residual_fraction: float
    image: Tensor | None = None


def search(problem: Problem, mend: Mender, settings: Settings) -> Finding:
    """Find the poses, reconstruct, and judge."""
    start, whole = find_start(problem, settings.reject_misfit), problem.view()
    record = judge.Record(list(start.misfits), start.shots, list(start.spoiled))
    estimate = _merged(start.estimate, start.shots)
    record.sure = _pinned_down(problem.view(MIDDLE_MM).only(start.shots), estimate)
    if reason := judge.objection(problem, record, settings):
        return _finding(whole, fit_image(whole.only(record.used), inherit(estimate, record.used), 4)[0], record, "rejected", reason)

    if not judge.is_still(estimate, record.used):
        view = problem.view(_FINE_MM).only(record.used)
        estimate = converge(view, fit_image(view, estimate, 6)[0], tolerance=0.06, most_steps=3, n_iterations=14)
        estimate = seen_from(problem.centre_shot, view, estimate)
        record.sure = _pinned_down(view, estimate)
    solved, mended = _place_periphery(whole, inherit(estimate, record.used), mend, record)
    if judge.is_still(solved, record.used) and not record.spoiled and not judge.hides_motion(whole, record):
        return _finding(whole, solved, record, "still", "", judge_used=True)

    if mended is None:
        solved, mended = reconstruct(whole.only(record.used), solved, mend)
    if record.leave_out_spikes(shot_misfits(whole, whole.residual(solved), FINE_ERROR).tolist(), settings.reject_misfit):
        solved, mended = reconstruct(whole.only(record.used), replace(solved, image=estimate.image), mend)
        fine = shot_misfits(whole, whole.residual(solved), FINE_ERROR).tolist()
    else:
        fine = shot_misfits(whole, whole.residual(solved), FINE_ERROR).tolist()
    record.misfits = [max(pair) for pair in zip(record.misfits, fine, strict=True)]
    if reason := judge.objection(problem, record, settings):
        return _finding(whole, solved, record, "rejected", reason)

    view = whole.only(record.used)
    final = hold_to_data(view, mended)
    finding = _finding(whole, final, record, "corrected", judge.remarks(record))
    if settings.reject_fraction is not None and finding.residual_fraction > settings.reject_fraction:
        return replace(finding, status="rejected", reason=judge.too_much_residual(finding.residual_fraction, settings))
    return replace(finding, image=_within_measured_band(view, final.image * shading(final)))


def _merged(estimate: Estimate, shots: list[int]) -> Estimate:
    """Shots of one pose are fitted as one, which is faster and pools their evidence."""
    groups, poses, members = list(estimate.groups), estimate.poses.cpu().clone(), {shots[0]: [shots[0]]}
    for previous, shot in zip(shots, shots[1:], strict=False):  # noqa: RUF007
        leader = groups[previous]
        groups[shot] = leader if (poses[shot] - poses[members[leader]].mean(0)).abs().max() < _SAME_POSE else shot
        members.setdefault(groups[shot], []).append(shot)
    for shared in members.values():
        poses[shared] = poses[shared].mean(0)
    return replace(estimate, poses=poses.to(estimate.poses.device), groups=tuple(groups))


def _pinned_down(view: View, estimate: Estimate) -> set[int]:
    """The shots whose poses this view determines well."""
    equations = Linearisation(view, estimate, head_prior(view, estimate), view.weights(), poses=True, maps=False)
    deviations = dict(zip(equations.leaders.tolist(), judge.pose_deviations(view, equations), strict=True))
    return {shot for shot in view.shots.unique().tolist() if judge.is_sure(deviations[estimate.groups[shot]])}


def _place_periphery(whole: View, estimate: Estimate, mend: Mender, record: judge.Record) -> tuple[Estimate, Estimate | None]:
    """Add the remaining shots to `record`, band by band. Also returns the mended image, if it is still current."""
    waiting = [shot for shot in range(whole.n_shots) if shot not in record.used + record.spoiled]
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        estimate, mended = reconstruct(whole.only(record.used), estimate, mend)
        if not waiting:
            return estimate, mended
        placings = place(whole, mended, record.used, waiting)
        # A doubtful shot gets a better prediction once the sure ones are in.
        chosen = [shot for shot in waiting if placings[shot].reliable and rounds_left]
        chosen = chosen or [shot for shot in waiting if placings[shot].usable]
        poses, groups = estimate.poses.clone(), list(estimate.groups)
        for shot in chosen:
            poses[shot], leader = placings[shot].pose, placings[shot].leader
            sharing = [each for each in chosen if placings[each].leader == leader]
            groups[shot] = leader if leader in record.used else sharing[0]
        record.sure |= {shot for shot in chosen if placings[shot].reliable}
        record.used, waiting = sorted(record.used + chosen), [shot for shot in waiting if shot not in chosen]
        estimate = inherit(replace(estimate, poses=poses, groups=tuple(groups)), record.used)
        if not chosen:
            return estimate, mended
        if not waiting or not any(placings[shot].reliable for shot in chosen):
            break
    return estimate, None


def _finding(whole: View, estimate: Estimate, record: judge.Record, status: Status, reason: str, judge_used: bool = False) -> Finding:
    view = whole.only(record.used)
    fraction = residual_fraction(view, view.residual(on_view(view, estimate)))
    trusted = record.sure - set(record.spoiled) if status != "rejected" else set()
    shots = tuple(
        Shot(*(round(value, 4) + 0 for value in pose), shot in trusted, round(misfit, 3) or None, shot in record.used or judge_used)
        for shot, (pose, misfit) in enumerate(zip(estimate.poses.tolist(), record.misfits, strict=True))
    )
    return Finding(status, reason, shots, fraction)


def _within_measured_band(view: View, image: Tensor) -> Tensor:
    """Detail finer than any that was measured could only be invented."""
    rows, columns = (centred(n, image.device).abs() for n in view.grid.matrix)
    widest = columns[torch.fft.fftshift(view.measured.amax((0, 1))) > 0].max()
    return to_image(to_kspace(image) * ((rows <= view.offsets.abs().max() + 4)[:, None] & (columns <= widest + 2)))
