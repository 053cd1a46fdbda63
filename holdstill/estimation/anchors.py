"""In-plane poses: which shots share one, and which is zero."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from holdstill.model.batches import picked
from holdstill.model.maths.warp import compose, invert, warp
from holdstill.model.model import Model
from holdstill.model.terms.poses import Poses

SAME_POSE = 0.09  # mm and deg; shots this near are fitted as one, which is faster and pools their evidence


def with_anchors(poses: Poses, known: Sequence[int], near: float = 0.0) -> Poses:
    """For a lone slice. Each of the `known` shots is an anchor, unless it lies `near` one before it in that list.

    Every other shot follows the last known one before it in time, or failing that, the first.
    """
    values, leaders, anchors = poses.values[0].cpu(), list[int](), dict[int, int]()
    for shot in known:
        close = (n for n, leader in enumerate(leaders) if (values[shot] - values[leader]).abs().max() < near)
        anchors[shot] = next(close, len(leaders))
        leaders += [shot] * (anchors[shot] == len(leaders))
    by_shot = [
        anchors[max((each for each in known if each <= shot), default=min(known))] for shot in range(len(values))
    ]
    return Poses(
        poses.values[:, [leaders[each] for each in by_shot]], poses.anchors.new_tensor([by_shot]), len(leaders)
    )


def in_reference_pose(model: Model, pose: Tensor | None = None) -> Model:
    """The same slice images with this pose (slice, 3) as zero, by default that of the centre shots."""
    pose = picked(model.poses.values, model.lines.centre_shots) if pose is None else pose
    head = replace(model.head, values=warp(model.head.values, pose, model.lines.grid.pixel_mm))
    return model.changed(head, replace(model.poses, values=compose(model.poses.values, invert(pose)[:, None])))


def after_a_level(model: Model) -> Model:
    """A lone slice `in_reference_pose`. An anchor without lines at this level takes the pose of the shot before it."""
    model, lines = in_reference_pose(model), model.lines
    seen = lines.by_shot(lines.measured)[0] > 0
    in_time = torch.arange(len(seen), device=lines.device)
    sources = torch.where(seen, in_time, seen.int().argmax()).cummax(0).values
    has_lines = (model.poses.anchors[0, :, None] == model.poses.anchors[0, seen]).any(1)
    return model.changed(replace(model.poses, values=model.poses.values[:, torch.where(has_lines, in_time, sources)]))
