"""How well the stack's data pin down each pose, and each slice's view."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from holdstill.data import HEAD_RADIUS_MM, Grid
from holdstill.model.maths.cut import as_image, heights_mm
from holdstill.model.maths.warp import is_slight
from holdstill.search.stack.prior import MotionPrior, falloff
from holdstill.search.stack.problem import Stack

RING_RADII_PER_MM = (0.0, 0.02, 0.05, 0.1, 0.17, 0.27, 0.4, 0.7)
POINTS = (7, 7)  # in the plane, at which the cuts' heights are compared
_CLOSE = 0.07  # slice thicknesses
_CLOSE_IN_PLANE_MM = 0.4
_TRAINS_POOLED = 8  # on either side in time
_NEIGHBOURS = 2  # slices on either side that tell of a view
_ROUGHNESS = 0.01  # share of the signal's variance that no neighbour shares


def pose_deviations(stack: Stack, poses: Tensor, curvatures: Tensor) -> Tensor:
    """(slice, shot): the largest standard deviation of a pose's parameters, in mm or deg.

    Each train near in time tells of the pose as well as its own data allow, less how far the head may have walked.
    """
    own = 2 * curvatures.flatten(0, 1)[stack.order].double() + 1e-2 * torch.eye(6, device=stack.device)
    variances = torch.linalg.inv_ex(own).inverse.diagonal(dim1=1, dim2=2).float()
    steps = MotionPrior(stack, poses, 0.0).step_variances
    later, earlier = variances, variances
    for _ in range(_TRAINS_POOLED):
        later = torch.cat([1 / (1 / variances[:-1] + 1 / (later[1:] + steps)), variances[-1:]])
        earlier = torch.cat([variances[:1], 1 / (1 / variances[1:] + 1 / (earlier[:-1] + steps))])
    deviations = stack.by_slice((1 / later + 1 / earlier - 1 / variances).rsqrt().amax(1))
    return deviations.masked_fill(~stack.trains, torch.inf)


def heights_at_points(stack: Stack, poses: Tensor, support: Tensor) -> tuple[Tensor, Tensor]:
    """Where each cut lies along the stack, (slice, shot, point) in mm; and each point's share of its slice's head."""
    points = Grid(POINTS, stack.problems[0].grid.fov_mm)
    in_head = torch.nn.functional.adaptive_avg_pool2d(support.square(), POINTS).flatten(1)
    return as_image(heights_mm(points, stack.decompose(poses)[0])).flatten(2), in_head / in_head.sum(1, keepdim=True)


def is_calm(stack: Stack, poses: Tensor, support: Tensor) -> bool:
    """Whether in nearly all slices the trains lay so close to the view that their fine detail is as good as its own."""

    def usual_mm(squares: Tensor) -> Tensor:
        return ((squares * stack.trains).sum(1) / stack.trains.sum(1)).sqrt().quantile(0.9)

    centres = torch.arange(len(poses), device=stack.device), stack.centre_shots, None
    (heights, in_head), shifts_mm = heights_at_points(stack, poses, support), stack.decompose(poses)[1][..., :2]
    through_mm = usual_mm(((heights - heights[centres]).square() @ in_head[..., None])[..., 0])
    along_mm = usual_mm((shifts_mm - shifts_mm[centres]).square().sum(2))
    close = (through_mm < _CLOSE * stack.layout.thickness_mm) & (along_mm < _CLOSE_IN_PLANE_MM)
    return bool(close & is_slight(3 * poses[..., 5]))


def typical_shots(stack: Stack, poses: Tensor, support: Tensor) -> Tensor:
    """(slice,): the shot that lay nearest to the mean of its slice's shots, in the plane and through it."""
    heights, in_head = heights_at_points(stack, poses, support)
    places = torch.cat([heights * in_head[:, None].sqrt(), stack.decompose(poses)[1]], 2)
    mean = (places * stack.trains[..., None]).sum(1, keepdim=True) / stack.trains.sum(1)[:, None, None]
    return (places - mean).square().sum(2).masked_fill(~stack.trains, torch.inf).argmin(1)


def unseen_shares(stack: Stack, index: int, shot: int, heights: Tensor, placed: Tensor) -> Tensor:
    """(shot, point, ring): the share of each shot's signal that stays unknown in what `shot` saw of slice `index`.

    The lines of one shot are measured by that shot of this slice and of its neighbours, at other heights than the
    view's. The volume's prior tells how well such samples along the stack predict the one that is wanted.

    Parameters
    ----------
    heights
        From `heights_at_points`.
    placed
        Boolean (slice, shot): the trains whose data are in the volume.
    """
    near = slice(max(index - _NEIGHBOURS, 0), index + _NEIGHBOURS + 1)
    offsets_mm = (heights[near] - heights[index, shot]).permute(1, 2, 0)
    along = torch.linspace(0, 1.5 / stack.layout.thickness_mm, 96, device=stack.device)
    spectra = falloff(along[:, None], along.new_tensor(RING_RADII_PER_MM), stack.layout.thickness_mm)
    spectra[0] /= 2
    spectra /= spectra.sum(0)

    def correlations(gaps_mm: Tensor) -> Tensor:
        return (torch.cos(2 * torch.pi * gaps_mm[..., None] * along) @ spectra).movedim(-1, 2)

    noise = torch.diag_embed(torch.where(placed[near].T, _ROUGHNESS, 1e6))[:, None, None]
    among, with_view = correlations(offsets_mm[..., None] - offsets_mm[..., None, :]) + noise, correlations(offsets_mm)
    explained = (with_view * torch.linalg.solve_ex(among, with_view).result).sum(-1)
    return (1 / (1 + _ROUGHNESS) - explained).clamp(min=0)


def speeds_mm_per_s(stack: Stack, poses: Tensor) -> Tensor:
    """(slice, shot): how fast the head's surface moved during each train, from the trains before and after it."""
    scales = poses.new_tensor([1.0] * 3 + [math.radians(HEAD_RADIUS_MM)] * 3)
    steps_mm = (poses.flatten(0, 1)[stack.order].diff(dim=0) * scales).norm(dim=1)
    between = steps_mm / stack.times_s.diff().clamp(min=0.1)
    speeds = torch.cat([between[:1], (between[:-1] + between[1:]) / 2, between[-1:]])
    return stack.by_slice(speeds)
