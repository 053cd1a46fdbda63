"""How wrong a slice's image may still be. A small residual does not tell: a model can fit what nothing measured."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from holdstill.estimation.fits import SliceFits
from holdstill.estimation.misfits import unexplained_energies
from holdstill.model.maths.fourier import power
from holdstill.model.model import Model
from holdstill.model.outline import outline, shading
from holdstill.model.terms.drift import Drift
from holdstill.model.terms.poses import Poses

# How much of each energy ends up as error in the image, from a regression that docs/results.md describes.
_GAPS, _UNSEEN, _LEFT_OUT, _UNEXPLAINED, _UNEXPLAINED_IN_STACK, _SIGNAL = 0.44, 0.056, 0.004, 0.14, 0.25, 7e-5
_STILL_NOISE, _STILL_SIGNAL = 1.2, 1.6e-4  # a living head that lies still has pulsing vessels and turning eyes
_INSIDE_TRAINS = 0.2  # of the energy that a smear inside the trains moves
_LEFT_IN_BANDS = 0.4  # of the change that the motion made; simulated T1 stacks keep a quarter to two thirds of it
_NOISE_LEFT = 0.25  # the share of the noise that denoising leaves


@dataclass(frozen=True)
class RemainingError:
    """Root mean squares in the head, over the image's.

    Attributes
    ----------
    corrected, still
        The error to expect of the corrected image, and of ARC had the head not moved.
    unexplained
        The part of `corrected` that comes from what the model does not describe in this slice, such as pulsation.
    motion, gains
        By how much the motion that was found, and the gains of echoes and trains, changed the data.
    """

    corrected: float
    still: float
    unexplained: float
    motion: float
    gains: float

    @property
    def uncorrected(self) -> float:
        return math.hypot(self.still, self.motion, self.gains)

    def with_separate_bands(self) -> RemainingError:
        """Where shots own bands of k-space, the residual does not show what is left of the motion."""
        return replace(self, corrected=math.hypot(self.corrected, _LEFT_IN_BANDS * self.motion))

    @property
    def arc_share(self) -> float:
        """ARC's weight in the best mean of the two images. It assumes less, so it counts where little moved."""
        own = self.unexplained**2 + _STILL_SIGNAL + _NOISE_LEFT * (self.still**2 - _STILL_SIGNAL)
        return own / (self.unexplained**2 + self.uncorrected**2)


def remaining_errors(fits: SliceFits, transfer: Tensor) -> list[RemainingError]:
    """Add up noise and gaps in k-space, what no train saw of each slice, and what the model does not explain."""
    model, whole, through, images = fits.model, fits.measurements.lines, fits.through_plane, fits.model.head.values
    gain, band = shading(model.sensitivities.squared(whole.grid.matrix), images), fits.measurements.band()
    head = outline(images, gain, whole.grid) > 0.5
    signal = (power(images * gain) * head).sum((1, 2)).clamp(min=1)
    # Whitened, a magnitude's noise has half a unit of variance in each pixel, and more as rows are left out.
    noise = 0.5 * head.float().mean((1, 2)) * band.sum((1, 2)) * band.any(2).sum(1) / whole.present.sum(1)
    energies = whole.energy * whole.measured * whole.row_shares() * whole.n_coils
    energy = _GAPS * (whole.spectrum * (1 - transfer) * band).sum((1, 2))
    energy += _LEFT_OUT * (whole.by_shot(energies) * ~fits.used).sum(1)
    unexplained, measured = unexplained_energies(model).unbind(1)
    own = unexplained.clamp(min=0) / measured.clamp(min=1)

    at_rest = Poses(torch.zeros_like(model.poses.values), torch.zeros_like(model.poses.anchors), 1)
    motion = _change_by(
        model,
        model.without(Drift.name).changed(at_rest, replace(model.curve, values=0 * model.curve.values)).prediction,
    )
    # An estimation that went astray may fit one slice by chance, but not the whole stack.
    pooled = through.unexplained_share if through else own
    if through:
        blurring = (2 * torch.pi * through.smears_mm.view(-1, 1, 1, 1) * whole.radii_per_mm()).square().clamp(max=2) / 2
        energy += _UNSEEN * through.unseen + _INSIDE_TRAINS * (energies * blurring).sum((1, 2, 3))
        motion += through.taken_out
    gains = _change_by(
        model,
        model.prediction
        * model.gains.only_decay().line_multiplier(model.lines)
        / model.gains.line_multiplier(model.lines),
    )
    squares = (
        energy / signal + _UNEXPLAINED * own + _UNEXPLAINED_IN_STACK * pooled + _SIGNAL,
        _STILL_NOISE * noise / signal + _STILL_SIGNAL,
        (_UNEXPLAINED + _UNEXPLAINED_IN_STACK) * own,
        motion / signal,
        gains / signal,
    )
    return [RemainingError(*each) for each in torch.stack(squares, 1).sqrt().tolist()]


def residual_fractions(fits: SliceFits, final: Model) -> list[float]:
    """The paper's data-consistency loss over the measured energy. What compression discarded counts as unexplained."""
    lines = final.lines
    discarded = lines.energy.new_tensor(fits.measurements.discarded_energies) * lines.present.sum(1)
    unexplained, measured = (power(each).sum((1, 2, 3)) for each in (final.residual, lines.data * lines.measured))
    return ((unexplained + discarded) / (measured + discarded)).tolist()


def _change_by(model: Model, other_prediction: Tensor) -> Tensor:
    return (power(model.prediction - other_prediction) * model.lines.measured).sum((1, 2, 3))
