"""Adam, with the option of orthogonal updates for convolution kernels (Muon: Jordan et al. 2024)."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.recon.networks.paper import CodedConvolution, PaperNetwork

_MOMENTUM = 0.93
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # Jordan et al.'s coefficients


class Optimiser(torch.optim.Adam):
    """With `orthogonal`, each kernel moves equally fast in all its directions, which small batches on a CPU repay."""

    def __init__(self, network: torch.nn.Module, *, orthogonal: bool) -> None:
        super().__init__(network.parameters(), betas=(0.9, 0.99), fused=True)
        self._kernels = _kernels(network) if orthogonal else {}

    @torch.no_grad()
    def advance(self, learning_rate: float) -> None:
        """One step from the gradients, which are then cleared."""
        for kernel, n_biases in self._kernels.items():
            if kernel.grad is not None:
                velocity = (
                    self.state[kernel]
                    .setdefault("velocity", torch.zeros_like(kernel))
                    .lerp_(kernel.grad, 1 - _MOMENTUM)
                )
                self.state[kernel].setdefault("step", kernel.new_zeros(()))  # Adam's loader asks every state for one
                kernel.sub_(_direction(kernel.grad.lerp(velocity, _MOMENTUM), n_biases), alpha=learning_rate)
                kernel.grad = None
        self.param_groups[0]["lr"] = learning_rate
        self.step()
        self.zero_grad()


def _kernels(network: torch.nn.Module) -> dict[Tensor, int]:
    """Every kernel, with the number of biases that are stored at the end of its rows."""
    kernels: dict[Tensor, int] = {each: 0 for each in network.parameters() if each.ndim == 4}
    for module in network.modules():
        if isinstance(module, CodedConvolution):
            kernels |= dict.fromkeys(module.parameters(recurse=False), module.n_out)
    if isinstance(network, PaperNetwork):  # Adam's steps at such a rate would soon shut its ReLUs
        kernels |= {each: 0 for each in network.hypernetwork.parameters() if each.ndim == 2}
    return kernels


def _direction(gradient: Tensor, n_biases: int) -> Tensor:
    """As large as a step of Adam's usually is, so that one learning rate serves both."""
    if not n_biases:
        matrix = gradient.flatten(1)
        return 0.2 * max(matrix.shape) ** 0.5 * _orthogonalised(matrix).view_as(gradient)
    rows = torch.atleast_2d(gradient)
    by_output = torch.cat([rows[:, :-n_biases].unflatten(1, (n_biases, -1)), rows[:, -n_biases:, None]], dim=2)
    # A code adds up all the rows' steps.
    steps = _direction(by_output.transpose(0, 1).contiguous(), 0).transpose(0, 1) / len(rows) ** 0.5
    return torch.cat([steps[..., :-1].flatten(1), steps[..., -1]], dim=1).view_as(gradient)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with all its singular values brought near one."""
    linear, cubic, quintic = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
