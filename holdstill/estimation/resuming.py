"""Go on from an estimate that was made while the scan was still arriving."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from holdstill.estimation.measurements import COARSE_MM, Measurements
from holdstill.model.batches import padded
from holdstill.model.model import Model
from holdstill.model.terms.volume import Volume


def resumed(fresh: Model, measurements: Measurements, earlier: Model, to_new_coils: Tensor) -> Model:
    """`fresh`, a `first_volume`, with the head, the coils and the poses that `earlier` found from the first trains.

    `to_new_coils` is complex (slice, new coil, old coil). A new train starts in the pose of the one before it.
    """
    old, volume, timeline = cast(Volume, earlier.head), cast(Volume, fresh.head), fresh.poses.timeline
    lines = measurements.lines.only(measurements.central).at(COARSE_MM, fresh.lines.n_coils)
    assert timeline
    if lines.grid != earlier.lines.grid:
        return fresh
    head = replace(
        Volume.empty(lines, volume.prior.layout, old.outlines, fresh.spread), values=old.values, voxels=old.voxels
    )

    every = earlier.sensitivities.of_all_coils() @ to_new_coils.mT[:, None]
    sensitivities = replace(fresh.sensitivities, values=every[..., : lines.n_coils].contiguous(), mean=every)

    shape = fresh.poses.values.shape
    known = timeline.in_time(padded(earlier.lines.by_shot(earlier.lines.measured), *shape[:2]) > 0)
    sources = torch.where(known, torch.arange(len(known), device=known.device), known.int().argmax()).cummax(0).values
    poses = timeline.by_slice(timeline.in_time(padded(earlier.poses.values, *shape[:2]))[sources], shape)
    return fresh.changed(head, sensitivities, replace(fresh.poses, values=poses), lines=lines)
