"""What every term of the signal equation has: its parameters, their prior, and its part of the Jacobian."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from holdstill.data import SliceData
from holdstill.model.batches import Batched, Slices
from holdstill.model.equation import Signal
from holdstill.model.lines import Lines

if TYPE_CHECKING:
    from typing_extensions import Self


class Slot(Enum):
    """Where a change of a term's parameters enters the equation, and so what `Derivative.forward` gives.

    CUT
        The change of the cuts, or of what is added to them: (slice, anchor or 1, phase, read), centre at index 0.
    IMAGE_MULTIPLIER
        The change of the logarithm of `Term.image_multiplier`, in that form too.
    TAPS
        The change of the operator's taps.
    COLUMNS
        Real (slice, line, column): how much of each of `Derivative.columns` a line gains.
    LINE
        The same for the first few of `Signal.line_columns`, which several terms share.
    """

    CUT = auto()
    IMAGE_MULTIPLIER = auto()
    TAPS = auto()
    COLUMNS = auto()
    LINE = auto()


class Weights(NamedTuple):
    """Inverse variances of the samples, (slice, line, 1, read), and the same as `Signal.laid_in_kspace` has them."""

    by_sample: Tensor
    in_kspace: Tensor

    @classmethod
    def of(cls, signal: Signal, by_sample: Tensor) -> Weights:
        return cls(by_sample, signal.laid_in_kspace(by_sample))

    def products(self, columns: Tensor) -> Tensor:
        """Real (slice, line, column, column): each line's normal matrix for `Derivative.columns`."""
        parts = torch.view_as_real(columns)
        return (parts * self.by_sample[:, :, None, ..., None]).flatten(3) @ parts.flatten(3).mT


class Derivative(NamedTuple):
    """A term's part of the Jacobian, for one batch of slices.

    Attributes
    ----------
    forward, adjoint
        From a change of the batch's parameters to a new tensor in the slot, and back.
        The adjoint is over the real numbers.
    curvature
        A cheap stand-in for the data's normal matrix, as tensors (slice, ...). `Term.block` gets those of all slices.
    columns
        For `Slot.COLUMNS`: complex (slice, line, column, coil, read).
    n_line_columns
        For `Slot.LINE`.
    """

    slot: Slot
    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Any]
    curvature: Callable[[Weights], tuple[Tensor, ...]]
    columns: Tensor | None = None
    n_line_columns: int = 0


class Block(NamedTuple):
    """A term's own part of the normal equations. Both functions take and give a change of its parameters.

    Attributes
    ----------
    prior
        The prior's precision matrix.
    preconditioner
        About the inverse of the data's normal matrix, the prior and the damping together.
    damping
        The inverse variance of one step. It holds back what the data hardly see, and biases nothing.
    at_mean
        The prior's gradient where the term's `offset` is zero, if a part of the prior has another mean.
    """

    prior: Callable[[Tensor], Tensor]
    preconditioner: Callable[[Tensor], Tensor]
    damping: Tensor | None = None
    at_mean: Tensor | None = None

    def gradient(self, offset: Tensor) -> Tensor:
        """The prior's."""
        return self.prior(offset) if self.at_mean is None else self.prior(offset) + self.at_mean


def alike_in_all_slices(normal: Tensor, spread: float, among_slices: float) -> Block:
    """For real (slice, parameter) that have this `spread` in common. `normal` is (slice, parameter, parameter)."""
    own, identity = among_slices**-2, torch.eye(normal.shape[1], device=normal.device)
    common = own**2 / (spread**-2 + len(normal) * own)
    precision = own * torch.eye(len(normal), dtype=torch.float64, device=normal.device) - common
    alone = torch.linalg.inv_ex(normal.double() + own * identity).inverse
    coupling = torch.linalg.inv_ex(identity.double() / common - alone.sum(0)).inverse  # Woodbury's identity
    inverse = torch.einsum("sij,jk,tkl->sitl", alone, coupling, alone)
    inverse.diagonal(dim1=0, dim2=2).add_(alone.movedim(0, 2))
    inverse = inverse.flatten(2).float()
    return Block(precision.float().matmul, lambda forces: inverse @ forces.flatten())


@dataclass(frozen=True, eq=False)
class Term(Batched, ABC):
    """`values` (slice, ...) are its parameters, real or complex. A term must define `derivative` and `block`.

    Its objective is `offset` times its prior's precision times `offset`, beside the data's sum of weighted squares.
    """

    name: ClassVar[str]
    shapes_operator: ClassVar[bool] = False  # whether a change of its values calls for a new `Operator`
    has_detail: ClassVar[bool] = False  # whether it is an image, which each finer level has to solve first
    values: Tensor

    @classmethod
    def of(cls, data: SliceData, device: torch.device) -> Self:
        """For a term in `model.MULTIPLIERS`: a batch of this one slice, whose lines are in the order of `Lines`."""
        raise NotImplementedError

    @classmethod
    def is_needed(cls, data: SliceData) -> bool:
        """A stack leaves out a term that none of its slices needs."""
        return True

    def on_level(self, lines: Lines, outlines: Tensor) -> Self:
        """The same for lines of another resolution. The head's `outlines` (slice, phase, read) are on the old grid."""
        return self

    def image_addend(self, lines: Lines) -> Tensor | None:
        """What it adds to `Signal.image_addend`, if anything."""
        return None

    def image_multiplier(self, lines: Lines, anchors: Tensor) -> Tensor | None:
        """Its factor in `Signal.image_multiplier`, if it has one. It must be smooth: pose steps ignore its slope."""
        return None

    def line_multiplier(self, lines: Lines) -> Tensor | None:
        """Its factor in g, complex (slice, line, 1, read or 1), if it has one."""
        return None

    def line_moves(self, lines: Lines) -> Tensor | None:
        """What it adds to the `moves` of `LineWarp`, (slice, line, 3), if anything."""
        return None

    def of_trains(self) -> Tensor | None:
        """(slice, shot, axis), if its part in the image differs by train. Trains within 1 may share an anchor."""
        return None

    def pooled(self, means: Tensor) -> Self:
        """For fewer anchors, each of which is this mean (slice, anchor, shot) of the trains."""
        return self

    @abstractmethod
    def derivative(self, signal: Signal) -> Derivative:
        """At these values, for a batch."""

    @abstractmethod
    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        """For all slices."""

    def offset(self) -> Tensor:
        """The parameters less the prior's mean, in the form of a change."""
        return self.values

    def moved(self, change: Tensor) -> Self:
        """After a step."""
        return replace(self, values=self.values + change)

    def informed(self, curvature: Sequence[Tensor]) -> Self:
        """With whatever it keeps of that step's `Derivative.curvature`."""
        return self

    def share_out(self, change: Tensor, batches: Sequence[Slices]) -> list[Tensor]:
        """What each batch's `Derivative.forward` takes. Only a term that joins the slices needs more than this."""
        return [change[each] for each in batches]

    def collect(self, parts: Sequence[Any]) -> Tensor:
        """The adjoint of `share_out`."""
        return parts[0] if len(parts) == 1 else torch.cat(list(parts))
