"""The poses of a lone slice's central shots. It has few data, so it restarts when the residual asks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from holdstill.estimation.anchors import in_reference_pose, with_anchors
from holdstill.estimation.correlation import Candidates, back_projections, correlate
from holdstill.estimation.gauss_newton import NormalEquations
from holdstill.estimation.levels import Level, run
from holdstill.estimation.measurements import MIDDLE_MM, Measurements
from holdstill.estimation.misfits import SUSPECT_MISFIT, is_still_but_unusual, largest_motion, shot_misfits
from holdstill.estimation.schedules import SLICE_RESTART, SLICE_SETTLING, SLICE_START
from holdstill.estimation.start import first_images
from holdstill.model.error import COARSE_TOLERANCE, EXACT
from holdstill.model.model import Model
from holdstill.model.terms.head import Head

_THOROUGH = 40  # iterations
_NEARLY_AS_BAD = 0.8  # of the worst misfit: such shots are dropped together
_REACH, _STEP = 24.0, 1.0  # mm and deg, of the search for a lost shot; at this level a peak is several steps wide
_DRAGGING = 1.3  # a shot may rejoin if the worst misfit grows by less than this factor
_GOOD = 0.8  # the least misfit from which that growth is counted


@dataclass(frozen=True, eq=False)
class Start:
    """`model` is fitted to `shots`, and no pose explains `outliers`. `misfits` has an entry for every shot."""

    model: Model
    shots: list[int]
    outliers: list[int]
    misfits: list[float]

    @property
    def worst(self) -> float:
        return max(self.misfits[shot] for shot in self.shots)


def marked(measurements: Measurements, shots: Sequence[int]) -> Tensor:
    """Boolean (1, shot)."""
    return measurements.central.new_tensor([[shot in shots for shot in range(measurements.central.shape[1])]])


def find_start(measurements: Measurements, reject_misfit: float, poses: Tensor | None = None) -> Start:
    """From rest, or from these `poses` (shot, 3). Peripheral shots are in neither of the result's lists."""
    shots, limit = torch.nonzero(measurements.central[0])[:, 0].tolist(), min(SUSPECT_MISFIT, reject_misfit)
    best = _descend(measurements, shots, SLICE_START, poses)
    if is_still_but_unusual(largest_motion(best.model), [best.misfits[shot] for shot in shots], reject_misfit):
        return best
    if best.worst > limit:
        best = min(best, _descend(measurements, shots, SLICE_RESTART, poses), key=lambda start: start.worst)
    return _without_the_worst(measurements, best, reject_misfit) if best.worst > limit else best


def _descend(measurements: Measurements, shots: list[int], schedule: Sequence[Level], poses: Tensor | None) -> Start:
    assert schedule[0].pixel_mm
    model = first_images(measurements, schedule[0].pixel_mm, measurements.central)
    start = model.poses if poses is None else replace(model.poses, values=poses[None])
    # A prior about zero would let the sensitivities fade around a small head, and the image grow without bound there.
    model = model.changed(with_anchors(start, shots), model.sensitivities.as_mean())
    return _settle(measurements, run(schedule, model, measurements.lines.only(measurements.central)), shots)


def _settle(measurements: Measurements, model: Model, shots: list[int]) -> Start:
    model = run(SLICE_SETTLING, model, measurements.lines.only(marked(measurements, shots)))
    if shot_misfits(model.lines, model.squares, COARSE_TOLERANCE).max() > SUSPECT_MISFIT:
        # The bright centre of k-space has the least weight, and is fitted last. In a phantom it is so bright that
        # an unfinished fit there would pass for motion.
        model = NormalEquations(model, EXACT, [Head.name]).step(_THOROUGH)
    every = model.changed(lines=measurements.lines.at(MIDDLE_MM))
    return Start(
        in_reference_pose(model), shots, [], shot_misfits(every.lines, every.squares, COARSE_TOLERANCE)[0].tolist()
    )


def _without_the_worst(measurements: Measurements, start: Start, reject_misfit: float) -> Start:
    """Fit the better shots alone, since a bad one drags all poses off; then look for the others afresh."""
    trimmed = start
    while trimmed.worst > SUSPECT_MISFIT and (room := len(trimmed.shots) - max((len(start.shots) + 1) // 2, 2)) > 0:
        ranked = sorted(trimmed.shots, key=lambda shot: -trimmed.misfits[shot])
        worst = [shot for shot in ranked if trimmed.misfits[shot] > _NEARLY_AS_BAD * trimmed.worst][:room]
        trimmed = _settle(measurements, trimmed.model, [shot for shot in trimmed.shots if shot not in worst])
    if not (dropped := [shot for shot in start.shots if shot not in trimmed.shots]):
        return start

    model = _found_again(trimmed.model.changed(lines=measurements.lines.at(MIDDLE_MM)), trimmed.shots, dropped)
    rejoined = _settle(measurements, model, start.shots)
    best = min(start, rejoined, key=lambda each: each.worst)
    if best.worst > reject_misfit:  # a shot that lay far off met the coils where the others cannot tell of them
        afresh = _descend(measurements, start.shots, SLICE_START, model.poses.values[0])
        best = min(best, afresh, key=lambda each: each.worst)
    if best.worst <= reject_misfit or trimmed.worst > reject_misfit:
        return best

    # Some were dropped only because the bad ones had dragged them.
    kept = trimmed
    for shot in sorted(dropped, key=lambda shot: rejoined.misfits[shot])[:-1]:
        trial = _settle(measurements, model, sorted([*kept.shots, shot]))
        if trial.worst > min(reject_misfit, _DRAGGING * max(kept.worst, _GOOD)):
            break
        kept = trial
    return replace(kept, outliers=[shot for shot in dropped if shot not in kept.shots])


def _found_again(model: Model, kept: list[int], dropped: list[int]) -> Model:
    """With the dropped shots where they match the image best."""
    poses = model.poses.values.clone()
    candidates = Candidates.around(poses[0, kept].mean(0), (_REACH,) * 3, (_STEP,) * 3)
    scores = correlate(model.lines.grid, model.head.values[0], back_projections(model)[0, dropped], candidates)
    poses[0, dropped] = torch.stack([candidates.pose(int(each.argmax())) for each in scores])
    return model.changed(with_anchors(replace(model.poses, values=poses), sorted(kept + dropped)))
