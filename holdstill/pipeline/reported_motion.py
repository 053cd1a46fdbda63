"""A solved stack's motion as it is reported: in patient coordinates, with the pose that each image shows."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from holdstill.data import SliceResult
from holdstill.estimation.course import Course
from holdstill.estimation.stack import StackFit
from holdstill.estimation.through_plane import Heights, widened_gaps_mm
from holdstill.model.terms.volume import Volume
from holdstill.raw.stacks import StackPlan


def with_motion(results: list[SliceResult], stack: StackFit, plan: StackPlan, trains: Tensor) -> list[SliceResult]:
    """`trains` are the `shown_trains`. An ARC image shows the pose of its own centre shot."""
    model, lines = stack.model, stack.measurements.lines
    n_shots, course = lines.trains.shape[1], Course.of(model, lines)
    labels = torch.stack([lines.present, lines.shots, model.curve.echoes, course.delays_s], 2)
    both = course.of_trains, torch.cat([labels, course.of_echoes], 2)
    moving = []
    for number, (poses, echoes) in enumerate(zip(*(each.cpu().double().numpy() for each in both), strict=True)):
        reliable = [shot.reliable for shot in results[number].shots]
        motion = plan.in_patient(number, poses[: len(reliable)], reliable)
        echo_motion = plan.echoes_in_patient(number, echoes[echoes[:, 0] > 0, 1:], reliable)
        moving.append(replace(results[number], motion=motion, echo_motion=echo_motion))

    centres = lines.centre_shots + n_shots * torch.arange(len(results), device=lines.device)
    trains = torch.where(lines.trains.new_tensor([each.shows_correction for each in results]), trains, centres)
    shown = Heights.of(model, model.poses.values.flatten(0, 1)[trains, None])
    gaps_mm = widened_gaps_mm(shown, cast(Volume, model.head).heights_mm, plan.layout.thickness_mm).tolist()
    return [
        replace(result, pose=moving[train // n_shots].motion[train % n_shots], unseen_mm=round(gap_mm, 2))
        for result, train, gap_mm in zip(moving, trains.tolist(), gaps_mm, strict=True)
    ]
