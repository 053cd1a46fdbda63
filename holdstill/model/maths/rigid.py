"""Rigid poses in three dimensions, and what they mean for one slice.

A pose is (..., 6): a shift in mm and a rotation vector in degrees, along (read, phase, normal), which are
right-handed. It takes the head's point p to R p + shift in the scanner.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from holdstill.model.maths.warp import compose


def rotations(poses: Tensor) -> Tensor:
    """The matrices R, (..., 3, 3), by Rodrigues' formula."""
    matrix = _cross_matrices(torch.deg2rad(poses[..., 3:]))
    cycles = torch.linalg.vector_norm(poses[..., 3:], dim=-1)[..., None, None] / 180
    return _identity(matrix) + torch.sinc(cycles) * matrix + torch.sinc(cycles / 2).square() / 2 * matrix @ matrix


def head_frame_jacobians(poses: Tensor) -> Tensor:
    """(..., 6, 6): from a small change of each pose to the same move, made in the head's own frame."""
    matrix = _cross_matrices(torch.deg2rad(poses[..., 3:]))
    jacobians = poses.new_zeros(*poses.shape, 6)
    jacobians[..., :3, :3] = rotations(poses).mT
    jacobians[..., 3:, 3:] = _identity(matrix) - matrix / 2 + matrix @ matrix / 6
    return jacobians


def decompose(poses: Tensor, heights_mm: Tensor) -> tuple[Tensor, Tensor]:
    """What a slice at this height in the scanner sees: a tilted cut through the head, moved in-plane.

    Returns the cuts (..., 3), as the height in mm at the head's axis and the slopes along read and phase; and the
    in-plane poses (..., 3), as (read_mm, phase_mm, rotation_deg). `Cuts` adds the tilt's foreshortening.
    """
    matrix = rotations(poses)
    cuts = (
        torch.stack([heights_mm - poses[..., 2], -matrix[..., 2, 0], -matrix[..., 2, 1]], dim=-1) / matrix[..., 2, 2:]
    )
    flat = matrix[..., :2, :2] + matrix[..., :2, 2:] * cuts[..., None, 1:]
    angle_rad = torch.atan2(flat[..., 1, 0] - flat[..., 0, 1], flat[..., 0, 0] + flat[..., 1, 1])
    shifts_mm = poses[..., :2] + matrix[..., :2, 2] * cuts[..., :1]
    return cuts, torch.cat([shifts_mm, torch.rad2deg(angle_rad)[..., None]], dim=-1)


def moved_in_plane(poses: Tensor, moves: Tensor) -> Tensor:
    """The poses, of 6 or 3 parameters, after further `moves` (..., 3) in the scanner's plane."""
    if poses.shape[-1] == 3:
        return compose(moves, poses)
    further = torch.cat([moves[..., :2], moves.new_zeros(*moves.shape[:-1], 3), moves[..., 2:]], dim=-1)
    outer = rotations(further)
    shifts_mm, matrix = (outer @ poses[..., :3, None])[..., 0] + further[..., :3], outer @ rotations(poses)
    sines = (matrix - matrix.mT)[..., [2, 0, 1], [1, 2, 0]] / 2
    angle_rad = torch.atan2(sines.norm(dim=-1), (matrix.diagonal(dim1=-2, dim2=-1).sum(-1) - 1) / 2)
    return torch.cat([shifts_mm, torch.rad2deg(sines / torch.sinc(angle_rad / math.pi)[..., None])], dim=-1)


def _cross_matrices(vectors: Tensor) -> Tensor:
    return torch.linalg.cross(
        _identity(vectors).expand(*vectors.shape, 3), vectors[..., None, :].expand(*vectors.shape, 3)
    )


def _identity(like: Tensor) -> Tensor:
    return torch.eye(3, dtype=like.dtype, device=like.device)
