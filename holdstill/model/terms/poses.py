"""The head's pose during each train, and its prior in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from holdstill.model.batches import picked, summed
from holdstill.model.equation import Signal
from holdstill.model.lines import Lines
from holdstill.model.maths.solvers import BlockTridiagonal
from holdstill.model.term import Block, Derivative, Slot, Term, Weights

_DAMPING = 0.05  # per mm^2 and deg^2: a step of some mm is allowed where the data say nothing
_UNABSORBED = 0.3  # the share of a pose's curvature that is left once the head has adapted to it
_HELD = 1e9  # a damping that lets nothing move
_WALK = 0.04  # mm and deg that a quiet head drifts in a second
_SOME_STEP = 1e-5  # mm^2 and deg^2, for trains at one time
_PACE, _BRIEF_S = (0.1, 0.22, 0.36, 0.22, 0.1), 0.25  # weighs the steps around one: a move lasts a few such times
_OF_PACE, _OF_STEP = 0.3, 0.1  # the shares of those squares by which a step's variance grows
_OF_OTHER_AXES = 0.3  # the share of that growth which all six parameters have in common
# Six times the nominal 0.5. The model's errors are alike from sample to sample, so the data claim more than they know.
_STIFFNESS = 3.0
_ZERO = 1e-4  # per mm^2 and deg^2: any one pose of the head may serve as zero


class Timeline(NamedTuple):
    """The trains in time order: their indices into a flattened (slice, shot), and their times. Both are (train,).

    `stride` is how many trains there are in `_BRIEF_S`, and at least one.
    """

    order: Tensor
    times_s: Tensor
    stride: int = 1

    @classmethod
    def of(cls, times_s: Sequence[np.ndarray], device: torch.device) -> Timeline:
        """From each slice's times, (shot,)."""
        n_shots, all_s = max(map(len, times_s)), np.concatenate(times_s)
        trains = np.concatenate([n * n_shots + np.arange(len(own)) for n, own in enumerate(times_s)])
        order = torch.tensor(trains[np.argsort(all_s, kind="stable")], device=device)
        stride = int(np.clip(_BRIEF_S * len(all_s) / max(np.ptp(all_s), 1e-3), 1, len(times_s)))
        return cls(order, torch.tensor(np.sort(all_s) - all_s.min(), dtype=torch.float32, device=device), stride)

    def in_time(self, values: Tensor) -> Tensor:
        """From (slice, shot, ...) to (train, ...)."""
        return values.flatten(0, 1)[self.order]

    def by_slice(self, values: Tensor, shape: torch.Size) -> Tensor:
        """The way back, to a `shape` that begins with (slice, shot). The padding gets zeros."""
        flat = values.new_zeros(shape[0] * shape[1], *values.shape[1:])
        return flat.index_copy_(0, self.order, values).unflatten(0, shape[:2])


@dataclass(frozen=True, eq=False)
class Poses(Term):
    """`values` are (slice, shot, parameter) in mm and deg: six as in `maths.rigid`, or three in-plane.

    A change is (slice, anchor, parameter).

    Attributes
    ----------
    anchors
        Integer (slice, shot), below `n_anchors`. Trains with one anchor have one pose, and are encoded together.
    timeline
        With one, the prior is a random walk whose steps may be about as large as those already found near them, and
        each train must be its own anchor. Without, there is no prior.
    slack
        Widens every step of that walk, in mm and deg, while the poses are still far off.
    held
        Boolean (slice, anchor): those that a step must not move.
    curvatures
        (slice, anchor, parameter, parameter): the data's normal matrix for each pose alone, at the last step.
    trust
        The model's. The steps to and from a train that fits badly are as much wider, or it could never come to fit.
    """

    name: ClassVar[str] = "poses"
    shapes_operator: ClassVar[bool] = True
    anchors: Tensor
    n_anchors: int
    timeline: Timeline | None = None
    slack: float = 0.0
    held: Tensor | None = None
    curvatures: Tensor | None = None
    trust: Tensor | None = None

    @classmethod
    def each_its_own(cls, values: Tensor, timeline: Timeline | None = None) -> Poses:
        """Every train is an anchor."""
        anchors = torch.arange(values.shape[1], device=values.device).expand(len(values), -1)
        return cls(values.clone(), anchors, values.shape[1], timeline)

    def of_anchors(self) -> Tensor:
        """(slice, anchor, parameter)."""
        places = self.anchors[..., None].expand_as(self.values)
        return torch.zeros_like(self.values[:, : self.n_anchors]).scatter_(1, places, self.values)

    def offset(self) -> Tensor:
        return self.of_anchors()

    def moved(self, change: Tensor) -> Poses:
        return replace(self, values=self.values + picked(change, self.anchors))

    def informed(self, curvature: Sequence[Tensor]) -> Poses:
        return replace(self, curvatures=curvature[0])

    def derivative(self, signal: Signal) -> Derivative:
        changes, frames = signal.cut.pose_derivatives(signal.head)
        # The signal may have pooled these anchors.
        frames = picked(
            frames, self.anchors.new_zeros(len(frames), self.n_anchors).scatter_(1, self.anchors, signal.anchors)
        )
        columns = torch.stack([signal.encode(change) for change in changes], dim=2)
        anchors = picked(self.anchors, signal.lines.shots)
        members = (anchors[..., None] == torch.arange(self.n_anchors, device=anchors.device)).float()

        def curvature(weights: Weights) -> tuple[Tensor]:
            return (frames.mT @ summed(weights.products(columns), anchors, self.n_anchors) @ frames,)

        return Derivative(
            Slot.COLUMNS,
            lambda change: members @ (frames @ change[..., None])[..., 0],
            lambda overlaps: ((members.mT @ overlaps)[:, :, None] @ frames)[:, :, 0],
            curvature,
            columns,
        )

    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        damping = torch.full_like(curvature[0][..., 0], _DAMPING)
        damping = damping if self.held is None else damping + _HELD * self.held[..., None]
        own, timeline, shape = _UNABSORBED * curvature[0] + torch.diag_embed(damping), self.timeline, damping.shape
        if timeline is None:
            inverses = torch.linalg.inv_ex(own).inverse
            return Block(torch.zeros_like, lambda forces: (inverses * forces[:, :, None]).sum(3), damping)

        stiffness = _STIFFNESS / self.step_variances()
        ends = torch.nn.functional.pad(stiffness, (0, 0, 1, 1)).double()
        diagonal = timeline.in_time(own) + torch.diag_embed(ends[1:] + ends[:-1] + _ZERO)
        matrix = BlockTridiagonal(diagonal, torch.diag_embed(-ends[1:-1]))

        def prior(poses: Tensor) -> Tensor:
            pulls = torch.nn.functional.pad(stiffness * timeline.in_time(poses).diff(dim=0), (0, 0, 1, 1))
            return _ZERO * poses - timeline.by_slice(pulls.diff(dim=0), shape)

        return Block(prior, lambda forces: timeline.by_slice(matrix.solve(timeline.in_time(forces)), shape), damping)

    def velocities(self) -> Tensor:
        """(slice, shot, parameter), per s: the harmonic mean of the paces before and after, or zero if they disagree.

        So a jump between two trains is not taken for a move inside either.
        """
        assert self.timeline
        both = torch.column_stack([self.timeline.times_s, self.timeline.in_time(self.values)])
        places = torch.arange(len(both), device=both.device)
        steps = (both[(places + side * self.timeline.stride).clamp(0, len(both) - 1)] - both for side in (-1, 1))
        before, after = (each[:, 1:] / each[:, :1].abs().clamp(min=_BRIEF_S / 2) for each in steps)
        means = 2 * (-before * after).relu() / (before.abs() + after.abs() + 1e-9) * after.sign()
        return self.timeline.by_slice(means, self.values.shape)

    def step_variances(self) -> Tensor:
        """(train - 1, parameter): of the walk, from each train to the next in time."""
        assert self.timeline
        steps, stride = self.timeline.in_time(self.values).diff(dim=0), self.timeline.stride
        near = torch.nn.functional.pad(steps, (0, 0, len(_PACE) * stride // 2, (len(_PACE) * stride - 1) // 2))
        strides = near.unfold(0, len(_PACE) * stride, 1).unflatten(2, (-1, stride)).sum(3)
        pace = sum(weight * each for weight, each in zip(_PACE, strides.unbind(2), strict=True))
        found = _OF_PACE / stride * pace * pace + _OF_STEP * steps.square()
        found = found.lerp(found.mean(1, keepdim=True), _OF_OTHER_AXES)
        usual = _WALK**2 * self.timeline.times_s.diff()[:, None] + self.slack**2 + _SOME_STEP
        if self.trust is not None:
            usual = usual / self.timeline.in_time(self.trust).unfold(0, 2, 1).amin(1, keepdim=True)
        return usual + found


def extent(poses: Tensor) -> Tensor:
    """How far nearly all poses (slice, shot, parameter) lie from their mean, in mm or deg."""
    poses = poses.flatten(0, 1)
    distances = (poses - poses.mean(0)).abs().amax(1).sort().values
    return distances[round(0.95 * (len(distances) - 1))]
