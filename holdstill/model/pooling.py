"""Work in proportion to the spread of the poses: trains that saw nearly the same share an anchor.

The pooled model stands in for the Jacobian alone. The residual stays exact, so a fit still ends where the lines are
explained with each train in its own pose.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from holdstill.model.batches import padded, picked
from holdstill.model.equation import Signal
from holdstill.model.lines import Lines
from holdstill.model.maths.warp import compose, invert
from holdstill.model.model import Model
from holdstill.model.term import Block, Derivative
from holdstill.model.terms.line_motion import N_QUANTITIES, LineMotion
from holdstill.model.terms.poses import Poses

_SHIFT_MM = 0.5  # a shift from the anchor takes the coils along, which changes the signal by a few per cent
_WARPED_DEG, _UNSEEN_DEG_PER_MM = 0.7, 0.08  # a rotation that `LineWarp` makes well, and one that pixels hardly show
_FEWEST_SAVED = 5  # anchors; for fewer, the rougher Jacobian costs more than they do


@dataclass(frozen=True, eq=False)
class FromAnchor(LineMotion):
    """`values` are (slice, shot, 3): each train's in-plane move from its anchor. They are never fitted."""

    name: ClassVar[str] = "from_anchor"

    def of_lines(self, lines: Lines) -> Tensor:
        return padded(picked(self.values, lines.shots), *lines.shots.shape, N_QUANTITIES)

    def derivative(self, signal: Signal) -> Derivative:
        raise NotImplementedError("they follow from the poses")

    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        raise NotImplementedError("they follow from the poses")


def pooled(batch: Model) -> Model:
    """The batch itself if little would be saved, as on a GPU, whose cost is in the launches."""
    lines, poses = batch.lines, batch.poses
    if lines.device.type != "cpu" or poses.n_anchors < poses.values.shape[1]:
        return batch
    through_plane, in_plane = batch.head.likeness(lines.grid, poses.values)
    unseen_deg = _UNSEEN_DEG_PER_MM * min(lines.grid.pixel_mm)
    # Warping a train's lines one by one costs less than an anchor only if they are few.
    warps = lines.offsets.shape[1] * batch.sensitivities.values.shape[2] < poses.n_anchors * lines.grid.matrix[0] / 2
    scales = in_plane.new_tensor([_SHIFT_MM, _SHIFT_MM, max(unseen_deg, _WARPED_DEG * warps)])
    others = [each for term in batch.terms.values() if (each := term.of_trains()) is not None]
    counts = lines.by_shot(lines.present)
    anchors = _clusters(torch.cat([through_plane, in_plane / scales, *others], 2).numpy(), counts.numpy() > 0)
    if anchors is None:
        return batch

    means = torch.nn.functional.one_hot(anchors).mT * (counts[:, None] + 1e-6)
    means /= means.sum(2, keepdim=True)
    together = Poses(picked(means @ poses.values, anchors), anchors, means.shape[1])
    moves = compose(in_plane, invert(batch.head.likeness(lines.grid, together.values)[1]))
    moves[..., 2] *= moves[..., 2].abs() > (unseen_deg / 2 if warps else torch.inf)
    return batch.within_reach(*(term.pooled(means) for term in batch.terms.values()), together, FromAnchor(moves))


def _clusters(places: np.ndarray, counted: np.ndarray) -> Tensor | None:
    """Integer (slice, shot): anchors such that each `counted` train lies within 1 of its anchor's first train.

    `places` are (slice, shot, axis). Each new anchor is the train that lies furthest from the others (Gonzalez, 1985).
    """
    slices, n_shots = np.arange(len(places)), places.shape[1]
    squares = np.square(places[:, :, None] - places[:, None]).sum(3) * counted[:, None]
    squares[:, np.arange(n_shots), np.arange(n_shots)] = -1
    leaders = np.where(counted, np.sqrt(squares + 1).sum(2), np.inf).argmin(1)
    anchors, nearest = np.zeros(counted.shape, np.int64), squares[slices, leaders]
    for number in range(1, n_shots - _FEWEST_SAVED + 1):
        if nearest.max() < 1:
            return torch.from_numpy(anchors)
        own = squares[slices, nearest.argmax(1)]
        anchors[own < nearest], nearest = number, np.minimum(own, nearest)
    return None
