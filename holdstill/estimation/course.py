"""The head's pose at every echo of a stack, and at the middle of every train, as they are reported."""

from __future__ import annotations

from typing import NamedTuple, cast

import torch
from torch import Tensor

from holdstill.model.batches import picked, summed
from holdstill.model.lines import Lines
from holdstill.model.maths.rigid import moved_in_plane
from holdstill.model.model import Model
from holdstill.model.terms.line_motion import PHASE_RAD, LineMotion
from holdstill.model.terms.volume import Volume


class Course(NamedTuple):
    """Poses as in `maths.rigid`: (slice, shot, 6), and (slice, line, 6) with (slice, line) times from those middles."""

    of_trains: Tensor
    of_echoes: Tensor
    delays_s: Tensor

    @classmethod
    def of(cls, model: Model, lines: Lines) -> Course:
        """`lines` are all of k-space."""
        curve, present, n_shots = model.curve, lines.present, lines.trains.shape[1]
        moves = [each.of_lines(lines)[..., :PHASE_RAD] for each in model.terms.values() if isinstance(each, LineMotion)]
        since_s = (curve.echoes + 1) * curve.spacings_s[:, None]
        of_echoes = moved_in_plane(_through_plane(model, lines, since_s), sum(moves[1:], moves[0]))

        middles = lines.by_shot(present * curve.echoes) / lines.by_shot(present).clamp(min=1)
        places = curve.echoes - picked(middles, lines.shots)
        nearness = (present * (places.abs() + 0.01) ** -8)[..., None]  # the one or two echoes at the middle
        sums, totals = (summed(each, lines.shots, n_shots) for each in (of_echoes * nearness, nearness))
        of_trains = torch.where(totals > 0, sums / totals, model.poses.values)
        return cls(of_trains, of_echoes, places * curve.spacings_s[:, None])


def _through_plane(model: Model, lines: Lines, since_s: Tensor) -> Tensor:
    """A train shows the cut that it excited. From there the head went on toward the cut of the next train in time."""
    poses, timeline, heights_mm = model.poses.values, model.poses.timeline, cast(Volume, model.head).heights_mm
    assert timeline
    both = torch.column_stack([timeline.times_s, timeline.in_time(poses)])
    steps = picked(timeline.by_slice(both.diff(dim=0, append=both[-1:]), poses.shape), lines.shots)
    shares = (since_s / steps[..., 0].clamp(min=1e-3)).clamp(max=1)
    normal_mm, about_read, about_phase = (steps[..., 3:6] * shares[..., None]).unbind(2)
    # In-plane, the slice's own tissue stays where its lines say that it was.
    read_mm, phase_mm = (torch.deg2rad(each) * heights_mm[:, None] for each in (-about_phase, about_read))
    changes = read_mm, phase_mm, normal_mm, about_read, about_phase, torch.zeros_like(normal_mm)
    return picked(poses, lines.shots) + torch.stack(changes, 2)
