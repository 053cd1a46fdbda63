"""Line the slices up with each other after a large move.

All the trains of one slice can move together, with the slice's part of the volume, at almost no cost in the data.
Conjugate gradients hardly see that direction, so after a large move each slice keeps a zero of its own. But the head
was in one place at a time, and trains that follow one another belong to different slices.
"""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.model.maths.rigid import head_frame_jacobians
from holdstill.search.stack.problem import Stack

_N_ROUNDS = 20
_EVEN = 0.05  # a step, in mm or deg, below which all count alike


def aligned(stack: Stack, poses: Tensor, included: Tensor) -> Tensor:
    """The poses (slice, shot, 6), with each slice's zero chosen so that the `included` trains travel least far."""
    trains = stack.order[included.flatten()[stack.order]]
    slices, n_slices = trains // stack.n_shots, len(poses)
    incidence = torch.nn.functional.one_hot(slices, n_slices).float().diff(dim=0)
    frames, ridge = head_frame_jacobians(poses), 1e-3 * torch.eye(n_slices, device=poses.device)
    to_pose = torch.linalg.inv_ex(frames).inverse
    for _ in range(_N_ROUNDS):  # least absolute steps, by reweighting: a true move is one large step, and stays
        steps = (frames.flatten(0, 1)[trains[1:]] @ poses.flatten(0, 1)[trains].diff(dim=0)[..., None])[..., 0]
        weighted = incidence.T / steps.norm(dim=1).clamp(min=_EVEN)
        zeros = torch.linalg.solve_ex(weighted @ incidence + ridge, -weighted @ steps).result
        poses = poses + (to_pose @ (zeros - zeros.mean(0))[:, None, :, None])[..., 0]
    return poses
