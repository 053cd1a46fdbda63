"""b: fluid recovers slowly, so its spin history is another than the tissue's. In FLAIR it can miss its inversion.

It is then nulled in the head, and no multiplier could give it back. So each slice has an image of its fluid, which only
those trains see whose history calls for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from holdstill.model.batches import picked
from holdstill.model.equation import Signal
from holdstill.model.lines import Lines
from holdstill.model.maths.cut import as_cut, as_image
from holdstill.model.maths.fourier import fft, ifft, mirrored, resize
from holdstill.model.outline import on_matrix
from holdstill.model.term import Block, Derivative, Slot, Term, Weights
from holdstill.model.terms.head import coverage
from holdstill.model.terms.spin_history import likeness, mean_squares, on_pixels

# The energy of the fluid's image over the head's. Unless it is nulled, the head has it, and h does for most of it.
_NULLED_ENERGY, _ENERGY = 1.0, 0.15
_UNABSORBED = 0.5  # the share of the curvature that is left once the head has adapted


@dataclass(frozen=True, eq=False)
class Fluid(Term):
    """The image is the real part of `outlines * F^-1(deviations * values)`, for values of unit variance.

    Attributes
    ----------
    shares
        `Recoveries.of_fluid`. Each train is its own anchor.
    outlines, deviations
        Real (slice, phase, read), with the centre at index 0 as in `values`.
    nulled
        Whether the sequence has an inversion.
    """

    name: ClassVar[str] = "fluid"
    has_detail: ClassVar[bool] = True
    shares: Tensor
    outlines: Tensor
    deviations: Tensor
    nulled: bool

    @classmethod
    def empty(cls, shares: Tensor, lines: Lines, outlines: Tensor, *, nulled: bool) -> Fluid:
        """`outlines` are centred."""
        return cls(torch.zeros_like(lines.spectrum) + 0j, shares, outlines, outlines, nulled).on_level(lines, outlines)

    def on_level(self, lines: Lines, outlines: Tensor) -> Fluid:
        outlines = as_cut(on_matrix(outlines, lines.grid.matrix))
        energy = _NULLED_ENERGY if self.nulled else _ENERGY
        variances = 2 * energy * as_cut(lines.spectrum) / outlines.square().mean((1, 2), keepdim=True)
        values = as_cut(resize(as_image(self.values), lines.grid.matrix))
        return replace(self, values=values, outlines=outlines, deviations=variances.sqrt())

    def of_trains(self) -> Tensor:
        return likeness(self.shares, _NULLED_ENERGY if self.nulled else _ENERGY)

    def pooled(self, means: Tensor) -> Fluid:
        return replace(self, shares=torch.einsum("sat,st...->sa...", means, self.shares))

    def image_addend(self, lines: Lines) -> Tensor:
        return self._images(self.values, on_pixels(self.shares, lines.grid.matrix) + 0j)

    def _images(self, values: Tensor, shares: Tensor) -> Tensor:
        return shares * (ifft(values * self.deviations).real * self.outlines + 0j)[:, None]

    def derivative(self, signal: Signal) -> Derivative:
        lines, shares = signal.lines, on_pixels(self.shares, signal.lines.grid.matrix) + 0j

        def curvature(weights: Weights) -> tuple[Tensor]:
            by_sample = weights.by_sample * lines.by_line(
                picked(mean_squares(self.shares, self.outlines), signal.anchors)
            )
            return (coverage(signal, Weights.of(signal, by_sample), as_image(self.outlines)),)

        return Derivative(
            Slot.CUT,
            lambda change: self._images(change, shares),
            lambda images: fft((images * shares).sum(1).real * self.outlines) * self.deviations,
            curvature,
        )

    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        seen = as_cut(curvature[0])
        seen = (seen + mirrored(seen)) / 2  # a real image has the same on both sides of k-space
        return Block(torch.clone, (1 / (1 + _UNABSORBED * self.deviations.square() * seen)).mul)
