"""h: tissue that moves between slices has had too little or too much time to recover.

How much follows from the poses and the timing, but for the tissue's T1 and the widths of the pulses. So it is worked
out for a few kinds of spins, and the data choose the mixture.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from holdstill.data import StackLayout
from holdstill.model.equation import Signal
from holdstill.model.lines import Lines
from holdstill.model.maths.recovery import Spins, magnetisations
from holdstill.model.maths.rigid import decompose
from holdstill.model.term import Block, Derivative, Slot, Term, alike_in_all_slices
from holdstill.model.terms.poses import Poses

_TISSUE_T1_S, _FLUID_T1_S = 1.0, 4.0
_WIDTHS = ((1.1, 1.3), (1.5, 2.0))  # narrow and wide pulses, as in `Spins`
_KINDS = [Spins(t1_s, *widths) for t1_s in (_TISSUE_T1_S, _FLUID_T1_S) for widths in _WIDTHS]
_USUAL = (0.5, 0.5, 0.0, 0.0)  # the mixture of those kinds before the data
_SPREAD, _AMONG_SLICES = 0.03, 0.01  # of a share in the mixture: for the stack, and for a slice about that
_UNABSORBED = 0.3  # the share of the curvature that is left once the head has adapted
_TINY = 1e-8  # an inversion can leave h at zero
_N_POINTS = 11  # along each side of the field of view
_ALIKE = 0.05  # of the signal, as a root mean square: trains whose histories differ by less may share an anchor
_LEAST_STEADY = 0.3  # of the full magnetisation: an inversion may leave the tissue none


class Recoveries(NamedTuple):
    """At points (phase, read) that span the field of view.

    Attributes
    ----------
    shares
        (slice, shot, kind, *points): how much more magnetisation each train found than in a head at rest, as a share of
        the tissue's.
    of_fluid
        (slice, shot, *points): the same for fluid, beyond what the tissue's share would give it.
    """

    shares: Tensor
    of_fluid: Tensor

    @classmethod
    def of(cls, poses: Poses, layout: StackLayout, fov_mm: tuple[float, float]) -> Recoveries:
        assert poses.timeline
        timeline, values = poses.timeline, poses.values
        known = torch.column_stack([timeline.times_s, timeline.order // values.shape[1], timeline.in_time(values)])
        times_s, slices, *parameters = known.cpu().numpy().T
        at_rest_mm = layout.heights_mm[slices.astype(int)]
        phase_mm, read_mm = np.meshgrid(*(np.linspace(-0.5, 0.5, _N_POINTS) * each for each in fov_mm), indexing="ij")

        def heights(delay_s: float) -> np.ndarray:
            """(train, point), with a last point that never moves."""
            then = np.stack([np.interp(times_s - delay_s, times_s, each) for each in parameters], 1)
            cuts = decompose(torch.from_numpy(then), torch.from_numpy(at_rest_mm))[0].numpy()
            heights_mm = cuts @ np.stack([np.ones(read_mm.size), read_mm.ravel(), phase_mm.ravel()])
            return np.c_[heights_mm, at_rest_mm] / layout.thickness_mm

        inversions = (layout.inversion_s, heights(layout.inversion_s)) if layout.inversion_s else None
        found = magnetisations(_KINDS, times_s, heights(0), inversions)
        changes, steady = found[..., :-1] - found[..., -1:], np.median(found[..., -1], 0).reshape(2, -1).mean(1)
        usual = np.copysign(max(abs(steady[0]), _LEAST_STEADY), steady[0])
        shares = timeline.by_slice(values.new_tensor(changes / usual), values.shape).unflatten(3, read_mm.shape)
        tissue, fluid = shares.unflatten(2, (2, -1)).mean(3).unbind(2)
        return cls(shares, fluid - tissue * float(steady[1] / usual))


@dataclass(frozen=True, eq=False)
class SpinHistory(Term):
    """`values`, (slice, kind), are the mixture of the `Recoveries.shares` in `shares`. Each train is its own anchor."""

    name: ClassVar[str] = "spin_history"
    shares: Tensor

    @classmethod
    def usual(cls, recoveries: Recoveries) -> SpinHistory:
        shares = recoveries.shares
        return cls(shares.new_tensor(_USUAL).repeat(len(shares), 1), shares)

    def offset(self) -> Tensor:
        return self.values - self.values.new_tensor(_USUAL)

    @property
    def mixture(self) -> Tensor:
        """h less one, (slice, shot, *points)."""
        return (self.values[:, None, :, None, None] * self.shares).sum(2)

    def of_trains(self) -> Tensor:
        return likeness(self.mixture, 1.0)

    def pooled(self, means: Tensor) -> SpinHistory:
        return replace(self, shares=torch.einsum("sat,st...->sa...", means, self.shares))

    def image_multiplier(self, lines: Lines, anchors: Tensor) -> Tensor:
        return on_pixels(1 + self.mixture, lines.grid.matrix) + 0j

    def derivative(self, signal: Signal) -> Derivative:
        # With so few parameters, columns cost less than the slot of the image multiplier.
        own = self.image_multiplier(signal.lines, signal.anchors).real
        others = signal.excited(signal.tissue) * (own / (own.square() + _TINY))
        changes = (on_pixels(each, signal.lines.grid.matrix) + 0j for each in self.shares.unbind(2))
        columns = torch.stack([signal.operator(change.mul_(others)) for change in changes], dim=2)
        return Derivative(
            Slot.COLUMNS,
            lambda change: change[:, None].expand(-1, columns.shape[1], -1),
            lambda overlaps: overlaps.sum(1),
            lambda weights: (weights.products(columns).sum(1),),
            columns,
        )

    def block(self, lines: Lines, curvature: Sequence[Tensor]) -> Block:
        return alike_in_all_slices(_UNABSORBED * curvature[0], _SPREAD, _AMONG_SLICES)


def likeness(shares: Tensor, energy: float) -> Tensor:
    """`Term.of_trains` for `shares` (slice, shot, *points) of an image with this share of the head's energy."""
    inside = shares[..., 2:-2:2, 2:-2:2].flatten(2)
    return inside * (energy / inside.shape[2]) ** 0.5 / _ALIKE


def on_pixels(values: Tensor, matrix: tuple[int, int]) -> Tensor:
    """From the points of `Recoveries` to real (..., phase, read), with the centre at index 0."""
    return _interpolation(matrix[0], values.device) @ values @ _interpolation(matrix[1], values.device).T


def at_points(images: Tensor) -> Tensor:
    """The adjoint of `on_pixels`."""
    return _interpolation(images.shape[-2], images.device).T @ (
        images @ _interpolation(images.shape[-1], images.device)
    )


def mean_squares(values: Tensor, outlines: Tensor) -> Tensor:
    """Of (slice, ..., *points) over the head. `outlines` are (slice, phase, read), with the centre at index 0."""
    in_head = at_points(outlines.square()).view(len(values), *[1] * (values.ndim - 3), _N_POINTS, _N_POINTS)
    return (values.square() * in_head).sum((-2, -1)) / in_head.sum((-2, -1))


@lru_cache(maxsize=32)
def _interpolation(n_pixels: int, device: torch.device) -> Tensor:
    """(pixel, point): linear."""
    places = (torch.fft.fftfreq(n_pixels, device=device)[:, None] + 0.5) * (_N_POINTS - 1)
    return (1 - (places - torch.arange(_N_POINTS, device=device)).abs()).relu()
