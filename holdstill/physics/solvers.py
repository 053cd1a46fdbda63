"""Conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor


def conjugate_gradients(
    normal: Callable[[Tensor], Tensor], right_hand_side: Tensor, precondition: Callable[[Tensor], Tensor], n_steps: int
) -> Tensor:
    """Solve normal(x) = right_hand_side from zero, for a positive definite `normal`.

    The number of steps is fixed, so a GPU never has to wait for the host to read a residual.
    """
    solution, residual = torch.zeros_like(right_hand_side), right_hand_side.clone()
    direction = precondition(residual)
    progress = inner(residual, direction)
    for step in range(n_steps):
        curved = normal(direction)
        length = progress / inner(direction, curved).clamp(min=1e-30)
        solution.addcmul_(direction, length)
        if step + 1 < n_steps:
            eased = precondition(residual.addcmul_(curved, -length))
            previous, progress = progress, inner(residual, eased)
            direction = torch.addcmul(eased, direction, progress / previous.clamp(min=1e-30))
    return solution


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The real part of the inner product."""
    return torch.vdot(left.flatten(), right.flatten()).real
