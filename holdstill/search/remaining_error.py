"""How wrong a slice's image may still be. A small residual does not tell: a model can fit what nothing measured."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from holdstill.model.maths.fourier import power
from holdstill.search.fit import SliceFit
from holdstill.search.misfit import unexplained_energies
from holdstill.search.prior import head_support, shading

# How much of each energy ends up as error in the image, from a regression that docs/results.md describes.
_GAPS, _UNSEEN, _LEFT_OUT, _UNEXPLAINED, _UNEXPLAINED_IN_STACK, _SIGNAL = 0.44, 0.056, 0.004, 0.14, 0.25, 7e-5
_STILL_NOISE, _STILL_SIGNAL = 1.2, 1.6e-4  # a living head that lies still has pulsing vessels and turning eyes
_INSIDE_TRAINS = 0.2
_NOISE_LEFT = 0.25  # the share of the noise that mending leaves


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

    @property
    def arc_share(self) -> float:
        """ARC's weight in the best mean of the two images. It assumes less, so it counts where little moved."""
        own = self.unexplained**2 + _STILL_SIGNAL + _NOISE_LEFT * (self.still**2 - _STILL_SIGNAL)
        return own / (self.unexplained**2 + self.uncorrected**2)


def remaining_error(fit: SliceFit) -> RemainingError:
    """Add up noise and gaps in k-space, what no train saw of this view, and what the model does not explain."""
    view, whole, estimate, through = fit.view, fit.problem.view(), fit.estimate, fit.through_plane
    head, band = head_support(view, estimate) > 0.5, whole.band()
    signal = max(float((power(estimate.image * shading(estimate)) * head).sum()), 1.0)
    # Whitened, a magnitude's noise has half a unit of variance in each pixel, and more as rows are left out.
    noise = 0.5 * float(head.float().mean() * band.sum() * band.any(1).sum()) / len(whole.offsets)
    gaps = float((view.spectrum * (1 - fit.transfer) * band).sum())
    energies = whole.energy * whole.measured * whole.row_shares() * whole.data.shape[1]
    left_out = float(whole.by_shot(energies)[[*fit.record.spoiled, *fit.record.unplaced]].sum())
    residual = fit.residual
    unexplained, measured = unexplained_energies(view, residual).tolist()
    own = max(unexplained, 0) / max(measured, 1)
    # A search that went astray may fit one slice by chance, but not the whole stack.
    pooled, unseen, taken_out = (
        (through.unexplained_share, through.unseen, through.taken_out) if through else (own, 0, 0)
    )

    energy = _GAPS * gaps + _UNSEEN * unseen + _LEFT_OUT * left_out
    if through:
        blurring = (2 * torch.pi * through.smear_mm * whole.radii_per_mm()).square().clamp(max=2) / 2
        energy += _INSIDE_TRAINS * float((energies * blurring).sum())
    corrected = energy / signal + _UNEXPLAINED * own + _UNEXPLAINED_IN_STACK * pooled + _SIGNAL
    terms = estimate.gain_terms
    unmoved = replace(estimate, poses=torch.zeros_like(estimate.poses), groups=(0,) * view.n_shots)
    even = replace(estimate, gain_terms=torch.where(view.gain_model.everywhere, terms, 0))
    in_plane = float(power(residual - view.residual(unmoved)).sum())
    gains = float(power((view.data * view.measured - residual) * (1 - view.gains(even) / view.gains(estimate))).sum())
    still, undescribed = _STILL_NOISE * noise / signal + _STILL_SIGNAL, (_UNEXPLAINED + _UNEXPLAINED_IN_STACK) * own
    return RemainingError(
        *map(math.sqrt, (corrected, still, undescribed, (in_plane + taken_out) / signal, gains / signal))
    )
