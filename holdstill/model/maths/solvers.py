"""Linear solvers."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

_ASKED_EVERY = 4  # iterations, at which the host waits for a GPU to say whether all systems have stopped


def conjugate_gradients(
    normal: Callable[[Tensor], Tensor],
    right_hand_side: Tensor,
    precondition: Callable[[Tensor], Tensor],
    most_iterations: int,
    least_gain: Tensor | None = None,
    hint: Tensor | None = None,
) -> Tensor:
    """Solve normal(x) = right_hand_side from zero, for a positive definite `normal`.

    Both are real (system, size), and the systems are independent. `precondition` must give a new tensor. With
    `least_gain`, (system, 1), each stops when an iteration lowers its objective by less than that. Without it a GPU
    never has to wait for the host. The solution is the best also along `hint`, which costs one more product (Saad et
    al., SIAM J Sci Comput 2000).
    """
    solution, residual = torch.zeros_like(right_hand_side), right_hand_side.clone()
    if hint is not None:
        curved_hint = normal(hint)
        scale = inner(hint, curved_hint).clamp(min=1e-30).rsqrt()
        hint, curved_hint = hint * scale, curved_hint.mul_(scale)
        length = inner(hint, residual)
        solution, residual = hint * length, residual.addcmul_(curved_hint, -length)

    def ease(residual: Tensor) -> Tensor:
        eased = precondition(residual)
        # The first product would be zero but for rounding, which would otherwise grow.
        return eased if hint is None else eased.addcmul_(hint, inner(hint, residual) - inner(curved_hint, eased))

    direction = ease(residual)
    progress, going = inner(residual, direction), torch.ones_like(right_hand_side[:, :1])
    for iteration in range(1, most_iterations + 1):
        curved = normal(direction)
        length = progress / inner(direction, curved).clamp(min=1e-30)
        length = length if least_gain is None else going * length
        solution.addcmul_(direction, length)
        if least_gain is not None:
            going = going * (length * progress > least_gain)
            if (going.device.type == "cpu" or iteration % _ASKED_EVERY == 0) and not going.any():
                break
        if iteration < most_iterations:
            eased = ease(residual.addcmul_(curved, length, value=-1))
            previous, progress = progress, inner(residual, eased)
            direction = eased.addcmul_(direction, progress / previous.clamp(min=1e-30))
    return solution


def inner(left: Tensor, right: Tensor) -> Tensor:
    """(system, 1): each real row's inner product. The complex `torch.vdot` can give 0 in conda's torch 2.4.0."""
    return torch.dot(left[0], right[0]).view(1, 1) if len(left) == 1 else (left * right).sum(1, keepdim=True)


def positive_inverse(matrices: Tensor) -> Tensor:
    """The inverses of positive definite (..., n, n)."""
    if matrices.device.type == "cpu":
        return torch.cholesky_inverse(torch.linalg.cholesky_ex(matrices).L)
    return inverse_without_waiting(matrices)


def inverse_without_waiting(matrices: Tensor) -> Tensor:
    """`cholesky_inverse` is less work, but makes the host wait for a GPU's error code."""
    factors = torch.linalg.cholesky_ex(matrices).L
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    halves = torch.linalg.solve_triangular(factors, identity, upper=False)
    return halves.mH @ halves


def dense_blocks(device: torch.device) -> int:
    """A GPU inverts a large matrix sooner than it launches the many small steps that would reduce it."""
    return 24 if device.type == "cpu" else 256


class BlockTridiagonal:
    """Solves a positive definite block tridiagonal system by cyclic reduction, until what is left can be inverted.

    Parameters
    ----------
    diagonal, upper
        (n, size, size), and the (n - 1, size, size) blocks that couple each unknown to the next.
    """

    def __init__(self, diagonal: Tensor, upper: Tensor) -> None:
        self._n, self._rounds = len(diagonal), []
        n_rounds = ((self._n - 1) // dense_blocks(diagonal.device)).bit_length()
        self._n_spare = n_spare = -self._n % (1 << n_rounds)
        identity = torch.eye(diagonal.shape[1], dtype=diagonal.dtype, device=diagonal.device)
        diagonal = torch.cat([diagonal, identity.expand(n_spare, -1, -1)])
        upper = torch.nn.functional.pad(upper, (0, 0, 0, 0, 0, n_spare + 1))
        for _ in range(n_rounds):  # eliminate the odd unknowns; the last one's block to the next is zero
            inverse = torch.linalg.inv_ex(diagonal[1::2]).inverse
            before, after = upper[::2] @ inverse, upper[1::2].mT @ inverse
            self._rounds.append((inverse, before, after))
            diagonal = diagonal[::2] - before @ upper[::2].mT - (after @ upper[1::2]).roll(1, 0)
            upper = -before @ upper[1::2]
        own, beside = (
            torch.diag_embed(each.movedim(0, 2), offset) for offset, each in enumerate((diagonal, upper[:-1]))
        )
        own, beside = (each.permute(2, 0, 3, 1).flatten(2).flatten(0, 1) for each in (own, beside))
        self._last = torch.linalg.inv_ex(own + beside + beside.T).inverse

    def solve(self, right_hand_side: Tensor) -> Tensor:
        """(n, size) to (n, size)."""
        values = right_hand_side.to(self._last.dtype)[..., None]
        values, odd = torch.nn.functional.pad(values, (0, 0, 0, 0, 0, self._n_spare)) if self._n_spare else values, []
        for _, before, after in self._rounds:
            odd.append(values[1::2])
            values = values[::2] - before @ odd[-1] - (after @ odd[-1]).roll(1, 0)
        values = (self._last @ values.flatten()).view_as(values)
        for (inverse, before, after), own in zip(self._rounds[::-1], odd[::-1], strict=True):
            between = inverse @ own - before.mT @ values - after.mT @ values.roll(-1, 0)
            values = torch.stack([values, between], dim=1).flatten(0, 1)
        return values[: self._n, :, 0].to(right_hand_side.dtype)
