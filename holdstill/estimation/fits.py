"""What motion estimation hands on: slices with in-plane motion alone, and their least-squares images."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

from torch import Tensor

from holdstill.estimation.gauss_newton import NormalEquations
from holdstill.estimation.measurements import Measurements
from holdstill.model.batches import picked
from holdstill.model.error import EXACT, FITTED
from holdstill.model.lines import Lines
from holdstill.model.model import Model
from holdstill.model.outline import LOOSE_OUTLINE
from holdstill.model.term import Weights
from holdstill.model.terms.head import Head
from holdstill.model.terms.poses import Poses
from holdstill.model.terms.slice_images import SliceImages

# From slices' least-squares images to what the network, or total variation, makes of them: (slice, phase, read).
Denoise = Callable[[Model], Tensor]
_MOST_ITERATIONS, _LEAST_GAIN = 24, 0.01  # of the objective, for each sample; gaps in k-space are what takes long
_LEFT_OPEN = 0.02  # the share of the signal's energy by which the data may still correct a denoised image
_HOLDING_ITERATIONS = 3  # with so tight a prior the equations are nearly diagonal
_EDGE = 0.501  # cycles in a pixel: the edge of the grid's k-space, and a little for rounding


@dataclass(frozen=True, eq=False)
class ThroughPlane:
    """What a stack knows of its slices beyond their planes. The tensors are (slice,) unless it says otherwise.

    Attributes
    ----------
    distances_mm, reach_mm
        How far the furthest train's cut lay from the slice in its reference pose, as a root mean square over the head;
        and how far it may lie for the other slices to confirm it.
    taken_out
        Complex, as the lines: what the trains saw differently, which was taken out of the data.
    unseen
        Real (slice, line, 1, read): the share of each sample's signal that no train measured near enough to the slice.
    unseen_by_all
        As in `through_plane.py`, over the head.
    unexplained_share
        The ratio of `misfits.unexplained_energies` in the stack's median slice.
    smears_mm
        How far the head strayed inside most of the slice's trains, as a root mean square.
    trains
        (slice, shot, 3): the mean squares of each train's spin history and of the fluid that missed its inversion, as
        shares of the signal; and the square of how far it went through-plane, in slice spacings.
    """

    distances_mm: Tensor
    reach_mm: float
    taken_out: Tensor
    unseen: Tensor
    unseen_by_all: Tensor
    unexplained_share: Tensor
    smears_mm: Tensor
    trains: Tensor


@dataclass(frozen=True, eq=False)
class SliceFits:
    """A batch of slices, each in its reference pose. The tensors are (slice, shot).

    Attributes
    ----------
    model
        The used shots at full size, as they would be had none of them left the plane, and their `least_squares`.
    misfits
        As in `misfits.py`; zero where none was measured.
    used, outliers
        The shots that are in the image, and those that no pose explains. The rest could not be placed.
    sure, deviations
        Those whose pose the data pin down, and each pose's standard deviation in mm or deg.
    """

    measurements: Measurements
    model: Model
    misfits: Tensor
    used: Tensor
    outliers: Tensor
    sure: Tensor
    deviations: Tensor
    through_plane: ThroughPlane | None = None

    @property
    def unplaced(self) -> Tensor:
        return self.measurements.lines.trains & ~self.used & ~self.outliers


def within_grid(lines: Lines, poses: Poses) -> Lines:
    """Without the samples that a rotation brings in from beyond the grid's k-space, which the shears would wrap."""
    sources, (phase_mm, read_mm) = lines.sources_per_mm(picked(poses.values[..., 2], lines.shots)), lines.grid.pixel_mm
    return lines.where((sources.real.abs() * read_mm < _EDGE) & (sources.imag.abs() * phase_mm < _EDGE))


def least_squares(model: Model) -> Model:
    """The regularised least-squares images, at fixed poses and sensitivities."""
    return NormalEquations(model, EXACT, [Head.name], pools=True).step(_MOST_ITERATIONS, _LEAST_GAIN)


def without_smoothing(model: Model) -> Model:
    """The same with so wide a prior that the noise stays, in the air too."""
    model = least_squares(model.changed(replace(SliceImages.showing(model.head.values), share=LOOSE_OUTLINE**-2)))
    return model.changed(SliceImages.showing(model.head.values))


def held_to_data(model: Model, denoised: Tensor, *, with_motion: bool = False) -> Model:
    """The same solve with `denoised` as the prior's mean: it gets back what the data show clearly and it lacks.

    `with_motion`, the poses and gains take a step too, on Eq. 7 of Singh et al. with the network's output held fixed.
    """
    model = model.changed(replace(SliceImages.showing(denoised), mean=denoised, share=_LEFT_OPEN))
    free = [Head.name, *([Poses.name, model.gains.name] if with_motion else [])]
    equations = NormalEquations(model, FITTED if with_motion else EXACT, free, pools=not with_motion)
    model = equations.step(_HOLDING_ITERATIONS)
    return model.changed(SliceImages.showing(model.head.values))


def transfer(model: Model) -> Tensor:
    """`SliceImages.transfer` of the least-squares solve."""
    signal, weights = model.signal(), EXACT.weights(model.lines) * model.line_multiplier.abs().square()
    return cast(SliceImages, model.renewed().head).transfer(signal, Weights.of(signal, weights))
