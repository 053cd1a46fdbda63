"""One Gauss-Newton step on the objective: the weighted squares of the residual, plus each term's prior.

All the terms that are free move together. Fitted in turn, the poses would stall where the head can absorb their error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from holdstill.estimation.jacobian import Jacobian
from holdstill.model.batches import in_turn
from holdstill.model.error import ErrorModel, LocalWeights
from holdstill.model.maths.fourier import power
from holdstill.model.maths.solvers import conjugate_gradients
from holdstill.model.model import Model
from holdstill.model.pooling import pooled
from holdstill.model.term import Weights


@dataclass(frozen=True, eq=False)
class _Batch:
    """`jacobian` is None for want of room."""

    model: Model
    stand_in: Model
    weigh: LocalWeights
    curvatures: list[tuple[Tensor, ...]]
    jacobian: Jacobian | None


class NormalEquations:
    """Around `model`, for the terms named in `free`. Their changes lie in one real vector (system, size).

    If it `pools`, trains in like poses share an anchor in the Jacobian.

    Attributes
    ----------
    changes
        Those of the last step, which may be another's on the same lines. What a step leaves undone lies mostly in the
        direction that it took, so the next one begins there.
    """

    def __init__(
        self,
        model: Model,
        errors: ErrorModel,
        free: Sequence[str],
        changes: dict[str, Tensor] | None = None,
        *,
        pools: bool = False,
    ) -> None:
        self.changes = changes or {}
        self._model = model = model.renewed()
        self._names, self._terms = tuple(free), [model.terms[name] for name in free]
        self._offsets = [term.offset() for term in self._terms]
        self._n_systems = 1 if model.head.joins_slices else len(model.trust)
        # Complex numbers must begin at even places, so they come first, and each system's size is even.
        self._order = sorted(range(len(free)), key=lambda number: not self._offsets[number].is_complex())
        self._sizes = [self._offsets[number].nbytes // 4 // self._n_systems for number in self._order]
        self._padding = model.trust.new_zeros(self._n_systems, sum(self._sizes) % 2)
        noise = errors.noise(model.lines, model.squares) if errors.annealed else 1.0

        def linearise(batch: Model) -> _Batch:
            lines, stand_in = batch.lines, pooled(batch) if pools else batch
            jacobian: Jacobian | None = (first := Jacobian(batch, free, stand_in))
            by_sample = errors.weights(lines, noise) * lines.by_line(batch.trust) * power(batch.line_multiplier)
            weights = Weights.of(first.signal, by_sample)
            curvatures = [each.curvature(weights) for each in first.derivatives]
            if all(term.has_detail for term in self._terms):  # these need nothing that the curvature has worked out
                jacobian = Jacobian(batch, free, stand_in) if batch.keeps else None
            return _Batch(batch, stand_in, LocalWeights(lines, by_sample, batch.local_trust), curvatures, jacobian)

        self._batches: list[_Batch] = model.spread(linearise, model.batches)
        by_term = zip(*(batch.curvatures for batch in self._batches), strict=True)
        self._curvatures = [[torch.cat(each) for each in zip(*parts, strict=True)] for parts in by_term]
        self._blocks = [term.block(model.lines, own) for term, own in zip(self._terms, self._curvatures, strict=True)]

    def step(self, most_iterations: int, least_gain: float | None = None) -> Model:
        """The model that solves them, until an iteration lowers the objective by under `least_gain` for each sample."""
        forces = self._back(lambda batch, *_: batch.model.residual / batch.stand_in.line_multiplier)
        pulls = zip(forces, self._blocks, self._offsets, strict=True)
        gradient = self._flat([force.sub_(block.gradient(offset)) for force, block, offset in pulls])
        lines, least = self._model.lines, None
        if least_gain is not None:
            least = least_gain * lines.n_coils * lines.measured.reshape(self._n_systems, -1).sum(1, keepdim=True)
        hints = [self.changes.get(name) for name in self._names]
        hint = None if any(each is None for each in hints) else self._flat(cast(list[Tensor], hints))
        changes = self._split(
            conjugate_gradients(self._normal, gradient, self._precondition, most_iterations, least, hint)
        )
        self.changes = dict(zip(self._names, changes, strict=True))
        moves = zip(self._terms, changes, self._curvatures, strict=True)
        return self._model.changed(*(term.moved(change).informed(curvature) for term, change, curvature in moves))

    def _flat(self, parts: Sequence[Tensor]) -> Tensor:
        reals = [torch.view_as_real(part.resolve_conj()) if part.is_complex() else part for part in parts]
        flat = [reals[number].reshape(self._n_systems, -1) for number in self._order]
        return flat[0] if len(flat) == 1 else torch.cat([*flat, self._padding], dim=1)

    def _split(self, vector: Tensor) -> list[Tensor]:
        parts = dict(zip(self._order, vector[:, : sum(self._sizes)].split(self._sizes, dim=1), strict=True))
        return [
            (torch.view_as_complex(parts[n].unflatten(1, (-1, 2))) if like.is_complex() else parts[n]).reshape(
                like.shape
            )
            for n, like in enumerate(self._offsets)
        ]

    def _back(self, data_of: Callable[[_Batch, Jacobian, int], Tensor]) -> list[Tensor]:
        """The adjoint of the Jacobian, applied to each batch's weighted data."""

        def back(number: int) -> list[Tensor]:
            batch = self._batches[number]
            jacobian = batch.jacobian or Jacobian(batch.model, self._names, batch.stand_in)
            return jacobian.adjoint(batch.weigh(data_of(batch, jacobian, number)))

        by_term = zip(*self._model.spread(back, range(len(self._batches))), strict=True)
        return [term.collect(parts) for term, parts in zip(self._terms, by_term, strict=True)]

    def _normal(self, vector: Tensor) -> Tensor:
        changes = self._split(vector)
        shares = [term.share_out(change, self._model.ranges) for term, change in zip(self._terms, changes, strict=True)]
        parts = self._back(lambda _, jacobian, n: jacobian([each[n] for each in shares]))
        for part, block, change in zip(parts, self._blocks, changes, strict=True):
            part += block.prior(change)
            if block.damping is not None:
                part.addcmul_(block.damping, change)
        return self._flat(parts)

    def _precondition(self, gradient: Tensor) -> Tensor:
        pairs = list(zip(self._blocks, self._split(gradient), strict=True))
        spread = self._model.spread if len(self._batches) > 1 and len(pairs) > 2 else in_turn
        # The head and the sensitivities come first, and take longest.
        halves = spread(lambda some: [block.preconditioner(own) for block, own in some], (pairs[::2], pairs[1::2]))
        return self._flat([halves[number % 2][number // 2] for number in range(len(pairs))])
