"""The model: some lines, and a value for every term of their signal equation."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from holdstill.model.batches import Batched, Slices, Spread, batch_ranges, in_turn, picked, spare_bytes
from holdstill.model.compiled_operator import fastest_operator
from holdstill.model.equation import Signal
from holdstill.model.error import FITTED, LocalWeights
from holdstill.model.lines import Lines
from holdstill.model.maths.fourier import power
from holdstill.model.operator import Operator
from holdstill.model.term import Term
from holdstill.model.terms.curve import Curve
from holdstill.model.terms.gains import Gains
from holdstill.model.terms.head import Head, Reach
from holdstill.model.terms.low_gain import LowGain
from holdstill.model.terms.poses import Poses
from holdstill.model.terms.sensitivities import Sensitivities

# The terms beside the head, the poses and the sensitivities. A new one goes here.
MULTIPLIERS: list[type[Term]] = [Gains, LowGain, Curve]

_Made = TypeVar("_Made")
_KEPT_BYTES = 1 << 30  # of operators, on a CPU; beyond it they are made afresh for each use, at half the time again


@dataclass(frozen=True, eq=False)
class Model(Batched):
    """It keeps what it has worked out, and `changed` hands on what still holds.

    Attributes
    ----------
    trust, local_trust
        (slice, shot) and (slice, shot, cell), as in `error.py`. None stands for ones.
    spread
        Shares the batches among the cores.
    keeps
        Whether there is room to keep the operator.
    given
        The terms that come from elsewhere, and that no step moves.
    """

    lines: Lines
    terms: dict[str, Term]
    trust: Tensor
    spread: Spread = in_turn
    keeps: bool = True
    local_trust: Tensor | None = None
    given: tuple[str, ...] = ()
    _known: dict[str, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, lines: Lines, *terms: Term, spread: Spread = in_turn) -> Model:
        """With full trust in every train."""
        return cls(
            lines, {term.name: term for term in terms}, torch.ones_like(lines.trains, dtype=torch.float32), spread
        )

    @property
    def head(self) -> Head:
        return cast(Head, self.terms[Head.name])

    @property
    def poses(self) -> Poses:
        return cast(Poses, self.terms[Poses.name])

    @property
    def sensitivities(self) -> Sensitivities:
        return cast(Sensitivities, self.terms[Sensitivities.name])

    @property
    def gains(self) -> Gains:
        return cast(Gains, self.terms[Gains.name])

    @property
    def curve(self) -> Curve:
        return cast(Curve, self.terms[Curve.name])

    def changed(self, *terms: Term, **others: Any) -> Model:
        """With these in place of the terms of the same name, and with other `lines` or `trust`."""
        other = replace(self, terms=self.terms | {term.name: term for term in terms}, **others)
        kept = {name: other.terms[name].values is term.values for name, term in self.terms.items()}
        same_operator = all(kept.get(name) for name, term in other.terms.items() if term.shapes_operator)
        if other.lines.offsets is self.lines.offsets and same_operator:
            same_signal = all(kept.values()) and len(kept) == len(other.terms)
            other._known.update(
                {name: each for name, each in self._known.items() if same_signal or name != "prediction"}
            )
        return other

    def within_reach(self, *terms: Term) -> Model:
        """`changed`, for poses that lie among the present ones."""
        other = self.changed(*terms)
        other._known["reach"] = self.reach
        return other

    def without(self, *names: str) -> Model:
        """With those terms left out."""
        return replace(self, terms={name: term for name, term in self.terms.items() if name not in names})

    def take(self, slices: Slices) -> Model:
        """Some of the slices, to be worked on by one thread."""
        part = replace(super().take(slices), spread=in_turn)
        part._known["reach"] = self.reach.take(slices)
        return part

    def trusting(self, trust: Tensor, local_trust: Tensor | None) -> Model:
        """With another trust, which leaves all that has been worked out as it is."""
        other = self.changed(replace(self.poses, trust=trust), trust=trust, local_trust=local_trust)
        if "_batches" in vars(self):
            vars(other)["_batches"] = [
                each.trusting(trust[own], None if local_trust is None else local_trust[own])
                for each, own in zip(self._batches, self.ranges, strict=True)
            ]
        return other

    def renewed(self) -> Model:
        """With the head's prior for the next step."""
        head = self.head.renewed(self.lines, self.sensitivities)
        return self if head is self.head else self.changed(head)

    @property
    def reach(self) -> Reach:
        if "reach" not in self._known:
            self._known["reach"] = self.head.reach(self.lines.grid, self.poses.of_anchors())
        return self._known["reach"]

    @cached_property
    def ranges(self) -> list[slice]:
        """The slices of each batch."""
        pixels = self.poses.n_anchors * math.prod(self.lines.grid.matrix)
        return batch_ranges(len(self.trust), pixels, self.lines.device)

    @cached_property
    def _batches(self) -> list[Model]:
        device, batches = self.lines.device, []
        room = spare_bytes(device) if device.type == "cuda" else _KEPT_BYTES
        for slices in self.ranges:
            part = self.take(slices)
            room -= (
                part.poses.values[..., 0].numel()
                * math.prod(self.lines.grid.matrix)
                * part.reach.bytes_a_pixel(self.lines)
            )
            batches.append(replace(part, keeps=room > 0))
            batches[-1]._known.update(part._known)
        return batches

    @property
    def batches(self) -> list[Model]:
        """`signal`, `prediction` and `residual` are for one batch at a time."""
        return [self] if len(self.ranges) == 1 else self._batches

    def signal(self) -> Signal:
        """A new one, since its stages take much memory."""
        lines, anchors, sensitivities = self.lines, self.poses.anchors, self.sensitivities.values
        cut = self._kept("cut", lambda: self.head.cut(lines.grid, self.poses.of_anchors(), self.reach))

        def operator() -> Operator:
            of_lines = picked(anchors, lines.shots)
            moves = _combined(torch.add, [term.line_moves(lines) for term in self.terms.values()])
            return fastest_operator(lines.grid, sensitivities)(
                lines.grid, lines.offsets, of_lines, cut.in_plane, sensitivities, moves, slight=self.reach.slight
            )

        multiplier = _combined(torch.mul, [term.image_multiplier(lines, anchors) for term in self.terms.values()])
        addend = _combined(torch.add, [term.image_addend(lines) for term in self.terms.values()])
        make_operator = partial(self._kept, "operator", operator)
        return Signal(lines, anchors, cut, make_operator, self.head.pixels, sensitivities, multiplier, addend)

    def _kept(self, name: str, make: Callable[[], _Made]) -> _Made:
        made = self._known.get(name) or make()
        if self.keeps:
            self._known[name] = made
        return made

    @cached_property
    def line_multiplier(self) -> Tensor:
        """g: complex (slice, line, 1, 1)."""
        multiplier = _combined(torch.mul, [term.line_multiplier(self.lines) for term in self.terms.values()])
        return torch.ones_like(self.lines.data[:, :, :1, :1]) if multiplier is None else multiplier

    @property
    def prediction(self) -> Tensor:
        """Complex (slice, line, coil, read): the lines that the model gives."""
        if "prediction" not in self._known:
            self._known["prediction"] = self.signal().prediction.mul_(self.line_multiplier)
        return self._known["prediction"]

    @property
    def residual(self) -> Tensor:
        """What the model does not explain of the samples that count."""
        return (self.lines.data - self.prediction).mul_(self.lines.measured)

    @cached_property
    def squares(self) -> Tensor:
        """The residual of all batches, as `error.py` takes it."""
        return torch.cat(self.spread(lambda batch: power(batch.residual).mean(2, keepdim=True), self.batches))

    def trusted_squares(self) -> Tensor:
        """The same without what the local trust leaves out."""
        if self.local_trust is None:
            return self.squares

        def squares(batch: Model) -> Tensor:
            weights = FITTED.weights(batch.lines)
            weighted = LocalWeights(batch.lines, weights, batch.local_trust, 0.5)(batch.residual)
            return power(weighted).mean(2, keepdim=True) * FITTED.variances(batch.lines).square()

        return torch.cat(self.spread(squares, self.batches))


def _combined(operation: Callable[[Tensor, Tensor], Tensor], factors: list[Tensor | None]) -> Tensor | None:
    given = [each for each in factors if each is not None]
    return reduce(operation, given) if given else None
