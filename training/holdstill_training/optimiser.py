"""Adam, with the option of orthogonal updates for convolution kernels (Muon: Jordan et al. 2024)."""

from __future__ import annotations

import torch
from torch import Tensor

_MOMENTUM = 0.93
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # Jordan et al.'s coefficients


class Optimiser(torch.optim.Adam):
    """With `orthogonal`, each kernel moves equally fast in all its directions, which small batches on a CPU repay."""

    def __init__(self, network: torch.nn.Module, *, orthogonal: bool) -> None:
        super().__init__(network.parameters(), betas=(0.9, 0.99), fused=True)
        self._kernels = [each for each in network.parameters() if each.ndim == 4 and orthogonal]

    @torch.no_grad()
    def advance(self, learning_rate: float) -> None:
        """One step from the gradients, which are then cleared."""
        for kernel in self._kernels:
            if kernel.grad is not None:
                velocity = (
                    self.state[kernel]
                    .setdefault("velocity", torch.zeros_like(kernel))
                    .lerp_(kernel.grad, 1 - _MOMENTUM)
                )
                self.state[kernel].setdefault("step", kernel.new_zeros(()))  # Adam's loader asks every state for one
                direction = _orthogonalised(kernel.grad.lerp(velocity, _MOMENTUM).flatten(1))
                # As large as a step of Adam's usually is, so that one learning rate serves both.
                kernel.sub_(direction.view_as(kernel), alpha=0.2 * max(direction.shape) ** 0.5 * learning_rate)
                kernel.grad = None
        self.param_groups[0]["lr"] = learning_rate
        self.step()
        self.zero_grad()


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with all its singular values brought near one."""
    linear, cubic, quintic = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
