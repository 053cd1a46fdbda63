"""How well an estimate explains each shot, measured against the noise."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.model.maths.fourier import power
from holdstill.search.problem import MIDDLE_MM, Estimate, View

# Shares of the signal's amplitude that a rigid model with smooth maps may miss in a good scan. Measured k-space
# leaves 3 to 5 % at low frequencies, and more in fine detail; anatomy from another plane leaves 20 % or more.
COARSE_ERROR = 0.06
FINE_ERROR = 0.15
_BRIGHT_CENTRE_PER_MM = 0.015
_USUAL_COLUMNS = 7 / 8  # the rest of a readout has room for the eyes and a few vessels


def shot_misfits(view: View, residual: Tensor, model_error: float) -> Tensor:
    """(shot,): the squared residual over what noise and model error leave; zero for shots not in the view."""
    squares = power(residual).mean(1, keepdim=True)
    # Where there is least signal the residual is noise, which a noise scan can understate.
    quiet = (view.measured > 0) & (view.energy <= view.energy[view.measured > 0].median()) & (view.energy < 1)
    noise = squares[quiet].median().nan_to_num(1).clamp(1, 2) if quiet.any() else 1
    return view.by_shot(squares / (noise + model_error**2 * view.energy)) / view.by_shot(view.measured).clamp(min=1)


def coarse_misfits(view: View, estimate: Estimate) -> list[float]:
    """`shot_misfits` for a view of the low frequencies, where poses are decided."""
    return shot_misfits(view, view.residual(estimate), COARSE_ERROR).tolist()


def fine_misfits(view: View, estimate: Estimate) -> list[float]:
    """`shot_misfits` for the whole of k-space."""
    view = view.within_grid(estimate)
    return shot_misfits(view, view.residual(estimate), FINE_ERROR).tolist()


def without_worst_columns(view: View, residual: Tensor) -> Tensor:
    """`residual` as it would be if the few read positions that fit worst were like the others."""
    weighted = residual * (1 + COARSE_ERROR**2 * view.energy).rsqrt()
    energies = power(torch.fft.ifft(weighted)).sum((0, 1))
    kept = energies <= energies.quantile(_USUAL_COLUMNS)
    return torch.fft.fft(torch.fft.ifft(residual) * kept) * view.measured / _USUAL_COLUMNS**0.5


def unexplained_energies(view: View, residual: Tensor) -> Tensor:
    """(2,): the residual's energy beyond the noise's, and the signal's, between the centre of k-space and 4 mm.

    There the coils see each sample several times over, so an image cannot absorb a wrong pose.
    """
    radii = view.radii_per_mm()
    band = view.measured * ((radii > _BRIGHT_CENTRE_PER_MM) & (radii < 0.5 / MIDDLE_MM))
    return torch.stack([((power(each) - 1) * band).sum() for each in (residual, view.data)])


def residual_fraction(view: View, estimate: Estimate, discarded_energy: float) -> float:
    """The paper's data-consistency loss over the measured energy. What compression discarded counts as unexplained."""
    residual = view.residual(estimate)
    discarded = discarded_energy * len(view.data)
    return (float(power(residual).sum()) + discarded) / (float(power(view.data).sum()) + discarded)
