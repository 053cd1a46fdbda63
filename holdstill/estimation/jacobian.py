"""The model of one batch, linearised: the terms' derivatives, joined around the fused operator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from holdstill.model.batches import padded
from holdstill.model.model import Model
from holdstill.model.term import Derivative, Slot


class Jacobian:
    """For the terms with these `names`. The lines' multiplier g is left out, as the weights have it.

    `stand_in` is the batch as `pooled` gives it. Each train still has a pose of its own to change.
    """

    def __init__(self, batch: Model, names: Sequence[str], stand_in: Model | None = None) -> None:
        stand_in = stand_in or batch
        self.signal, terms = stand_in.signal(), stand_in.terms | {batch.poses.name: batch.poses}
        self.derivatives = [terms[name].derivative(self.signal) for name in names]
        self._slots = {each.slot for each in self.derivatives}
        columns = [each.columns for each in self.derivatives if each.columns is not None]
        self._n_shared = max(each.n_line_columns for each in self.derivatives)
        if self._n_shared > 2:
            columns.append(self.signal.line_columns)
        elif self._n_shared:
            columns.append(torch.stack([self.signal.prediction, 1j * self.signal.prediction], dim=2))
        self._columns = [
            torch.view_as_real(each).flatten(3).flatten(0, 1) for each in columns
        ]  # (line, column, sample)

    def __call__(self, changes: Sequence[Tensor]) -> Tensor:
        """The change of the lines, (slice, line, coil, read), for a change of each term."""
        signal, operator, given = self.signal, self.signal.operator, {slot: list[Tensor]() for slot in Slot}
        for derivative, change in zip(self.derivatives, changes, strict=True):
            given[derivative.slot].append(derivative.forward(change))

        profiles = None
        if cuts := given[Slot.CUT] + [signal.tissue * each for each in given[Slot.IMAGE_MULTIPLIER]]:
            excited = reduce(partial(_in_place, torch.add), cuts).to(torch.complex64)
            if signal.image_multiplier is not None:
                excited = _in_place(torch.mul, excited, signal.image_multiplier)
            profiles = operator.mixed(operator.patches(excited), operator.taps)
        for taps in given[Slot.TAPS]:
            profiles = operator.mixed(signal.patches, taps, profiles)
        data = torch.zeros_like(signal.lines.data) if profiles is None else operator.read_out(profiles)
        if given[Slot.LINE]:
            shared = [padded(each, *each.shape[:2], self._n_shared) for each in given[Slot.LINE]]
            given[Slot.COLUMNS].append(sum(shared[1:], shared[0]))
        for amounts, columns in zip(given[Slot.COLUMNS], self._columns, strict=True):
            torch.view_as_real(data).view(len(columns), 1, -1).baddbmm_(amounts.flatten(0, 1)[:, None], columns)
        return data

    def adjoint(self, data: Tensor) -> list[Any]:
        """Each term's part, as its `collect` takes it."""
        signal, operator, back = self.signal, self.signal.operator, dict[Slot, Tensor]()
        if self._slots - {Slot.COLUMNS, Slot.LINE}:
            profiles, multiplier = operator.profiles(data), signal.image_multiplier
            if self._slots & {Slot.CUT, Slot.IMAGE_MULTIPLIER}:
                shared = signal.head.ndim == 4 and multiplier is None and signal.image_addend is None
                images = operator.images_of(profiles, shared=shared)
                back[Slot.CUT] = images if multiplier is None else images.mul_(multiplier.conj())
            if Slot.IMAGE_MULTIPLIER in self._slots:
                back[Slot.IMAGE_MULTIPLIER] = back[Slot.CUT] * signal.tissue.conj()
            if Slot.TAPS in self._slots:
                back[Slot.TAPS] = operator.taps_of(signal.patches, profiles)
        flat = torch.view_as_real(data).flatten(2).flatten(0, 1)[:, None]
        overlaps = [torch.bmm(flat, columns.mT).view(*data.shape[:2], -1) for columns in self._columns]

        def part(each: Derivative) -> Tensor:
            if each.slot is Slot.LINE:
                return overlaps[-1][..., : each.n_line_columns]
            return overlaps.pop(0) if each.slot is Slot.COLUMNS else back[each.slot]

        return [each.adjoint(part(each)) for each in self.derivatives]


def _in_place(operation: Callable[..., Tensor], change: Tensor, other: Tensor) -> Tensor:
    """`change` is the Jacobian's own, and is overwritten if it is large enough."""
    return operation(change, other, out=change if change.shape == other.shape else None)
