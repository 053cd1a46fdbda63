"""What the two forms of the head share: `volume.py` for a stack, and `slice_images.py` for slices by themselves."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.batches import Batched
from holdstill.model.equation import Cut, Signal
from holdstill.model.kernels.transform import can_transform
from holdstill.model.lines import Lines
from holdstill.model.maths.foreshortening import Strains
from holdstill.model.maths.fourier import fft, ifft, power
from holdstill.model.outline import typical
from holdstill.model.term import Term, Weights
from holdstill.model.terms.sensitivities import Sensitivities

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(frozen=True, eq=False)
class Reach(Batched):
    """All that the host must know of the poses to build the operator, so that it waits for a GPU only once.

    Attributes
    ----------
    n_planes
        For each slice, how many planes of the volume its cuts touch.
    slight, strains
        Whether two shears do for the rotations, and which parts of the tilts' foreshortening matter.
    """

    n_planes: list[int]
    slight: bool
    strains: Strains

    def bytes_a_pixel(self, lines: Lines) -> int:
        """What is held for each anchor: h and b; and without kernels real weights and stretches, and three shears."""
        if can_transform(lines.device, *lines.grid.matrix):
            return 2 * 8
        return 2 * 8 + 4 * (max(self.n_planes) + sum(self.strains) + 3 * self.strains.skew) + 3 * 8


@dataclass(frozen=True, eq=False)
class Head(Term):
    """The tissue. Its prior is Gaussian, with the data's own spectrum, and mostly inside the head's outline."""

    name: ClassVar[str] = "head"
    has_detail: ClassVar[bool] = True
    joins_slices: ClassVar[bool]  # or each slice of a batch is a problem of its own

    @property
    @abstractmethod
    def pixels(self) -> Tensor:
        """What `Cut` takes."""

    @abstractmethod
    def reach(self, grid: Grid, poses: Tensor) -> Reach:
        """For the anchors' poses, (slice, anchor, parameter)."""

    @abstractmethod
    def cut(self, grid: Grid, poses: Tensor, reach: Reach) -> Cut:
        """At these poses."""

    @abstractmethod
    def likeness(self, grid: Grid, poses: Tensor) -> tuple[Tensor, Tensor]:
        """For poses (slice, n, parameter): places (slice, n, axis) whose cuts are alike within 1; in-plane poses."""

    def renewed(self, lines: Lines, sensitivities: Sensitivities) -> Self:
        """With the prior for the next step."""
        return self


def coverage(signal: Signal, weights: Weights, envelope: Tensor) -> Tensor:
    """Real (slice, phase, read), centred: the diagonal of an image's normal matrix in k-space, inside the head.

    That is the sampling, widened by the spectrum of the sensitivities and the `envelope` (slice, phase, read). The far
    tails matter: without them a sample just outside the data seems free, and conjugate gradients stall.
    """
    coils = signal.coil_sensitivities() * envelope[:, None].to(torch.complex64)
    kernel = power(fft(coils)).sum(1)
    kernel *= typical(power(coils).sum(1), signal.centre_images) / kernel.sum((1, 2), keepdim=True).clamp(min=1e-30)
    return ifft(fft(weights.in_kspace) * fft(kernel).conj()).real.clamp(min=0) * kernel[0].numel() ** 0.5
