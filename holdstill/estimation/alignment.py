"""Each slice's zero pose in a stack: the one direction that conjugate gradients cannot find after a large move.

All the trains of one slice can move together, with its part of the volume, at almost no cost in the data. The cost of
staying there is local, so no preconditioner helps; a tighter prior on the motion would bias it.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from holdstill.estimation.gauss_newton import NormalEquations
from holdstill.model.error import ROUGH
from holdstill.model.maths.rigid import head_frame_jacobians
from holdstill.model.model import Model
from holdstill.model.terms.head import Head

_ASTRAY = 0.4  # mm and deg between the slices' zeros, beyond which a step is no longer linear
_N_ROUNDS = 20  # of reweighting, after which the zeros move by microns
_EVEN = 0.05  # mm and deg: a step below which all count alike
_RIDGE = 1e-3  # per mm^2, since all the zeros may move together
_HEAD_ITERATIONS = 10  # enough at the coarse levels to draw an outline from


def are_aligned(model: Model) -> bool:
    """Whether the slices of a stack agree on a zero pose."""
    return float((aligned_poses(model) - model.poses.values).abs().max()) <= _ASTRAY


def realigned(model: Model) -> Model:
    """Line up the slices of a stack after a large move, and solve the volume afresh."""
    if not are_aligned(model):
        # The old outline would hold each slice where it was.
        empty = replace(model.head, values=torch.zeros_like(model.head.values))
        head = empty.on_level(model.lines, torch.ones_like(model.lines.spectrum))
        model = model.changed(head, replace(model.poses, values=aligned_poses(model)))
        model = NormalEquations(model, ROUGH, [Head.name]).step(_HEAD_ITERATIONS)
    # The first sensitivities came from lines that moved, so those fitted since make the better mean.
    return model.changed(model.sensitivities.as_mean())


def aligned_poses(model: Model) -> Tensor:
    """With each slice's zero chosen so that the head travels least far: it was in one place at a time."""
    poses, timeline, lines = model.poses.values, model.poses.timeline, model.lines
    assert timeline
    trains = timeline.order[timeline.in_time(lines.by_shot(lines.measured) > 0)]
    incidence = torch.nn.functional.one_hot(trains // poses.shape[1], len(poses)).float().diff(dim=0)
    frames, ridge = head_frame_jacobians(poses), _RIDGE * torch.eye(len(poses), device=poses.device)
    to_pose = torch.linalg.inv_ex(frames).inverse
    for _ in range(_N_ROUNDS):  # least absolute steps, by reweighting: a true move is one large step, and stays
        steps = (frames.flatten(0, 1)[trains[1:]] @ poses.flatten(0, 1)[trains].diff(dim=0)[..., None])[..., 0]
        weighted = incidence.T / steps.norm(dim=1).clamp(min=_EVEN)
        zeros = torch.linalg.solve_ex(weighted @ incidence + ridge, -weighted @ steps).result
        poses = poses + (to_pose @ (zeros - zeros.mean(0))[:, None, :, None])[..., 0]
    return poses
