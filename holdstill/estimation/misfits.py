"""How well the model explains each shot. These misfits are the ones that are reported, and that make outliers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from holdstill.estimation.measurements import MIDDLE_MM
from holdstill.model.error import COARSE_TOLERANCE, FINE_TOLERANCE, FITTED, ErrorModel, quiet_noise
from holdstill.model.lines import Lines
from holdstill.model.maths.fourier import power
from holdstill.model.model import Model

SUSPECT_MISFIT = 1.1  # worth a restart, though it may yet pass
STILL = 0.12  # mm and deg: too little to show in an image
_ALIKE = 1.5  # a ratio of misfits within which the model fails all shots in the same way
_FORGIVEN = 4.0  # times `reject_misfit`; beyond it the columns are better filled in from the other shots
BRIGHT_CENTRE_PER_MM = 0.015  # inside it a few huge samples would decide any sum


def shot_misfits(lines: Lines, squares: Tensor, tolerance: ErrorModel) -> Tensor:
    """(slice, shot): about 1 or less for a good fit, and zero for a shot without data."""
    return tolerance.misfits(replace(lines, doubt=torch.zeros_like(lines.doubt)), squares, quiet_noise(lines, squares))


def stack_misfits(model: Model, reject_misfit: float) -> Tensor:
    """The larger of a shot's coarse and fine misfits. It is forgiven a slight excess that the local trust leaves out.

    A pulsing vessel or a turning eye leaves that in a still scan too. Without the shot the whole slice is noisier.
    """
    lines, coarse = model.lines, model.lines.where(model.lines.radii_per_mm() < 0.5 / MIDDLE_MM)

    def larger(squares: Tensor) -> Tensor:
        return shot_misfits(coarse, squares, COARSE_TOLERANCE).maximum(shot_misfits(lines, squares, FINE_TOLERANCE))

    misfits = larger(model.squares)
    if misfits.max() <= reject_misfit:
        return misfits
    local = FITTED.local_trust(lines, model.residual).minimum(FITTED.local_trust(coarse, model.residual))
    trusted = larger(model.trusting(model.trust, local).trusted_squares())
    return torch.where((misfits > reject_misfit) & (misfits < _FORGIVEN * reject_misfit), trusted, misfits)


def unexplained_energies(model: Model) -> Tensor:
    """(slice, 2): the residual's energy beyond the noise's, and the signal's, between the centre of k-space and 4 mm.

    There the coils see each sample several times over, so an image cannot absorb a wrong pose.
    """
    lines, radii_per_mm = model.lines, model.lines.radii_per_mm()
    band = lines.n_coils * lines.measured * ((radii_per_mm > BRIGHT_CENTRE_PER_MM) & (radii_per_mm < 0.5 / MIDDLE_MM))
    both = model.squares, power(lines.data).mean(2, keepdim=True)
    return torch.stack([((each - 1) * band).sum((1, 2, 3)) for each in both], dim=1)


def largest_motion(model: Model) -> float:
    """In mm or deg, between a lone slice's trains or inside any."""
    return float(model.poses.values.abs().max().maximum(model.curve.excursions(model.lines).max()))


def is_still_but_unusual(largest: float, misfits: Sequence[float], reject_misfit: float) -> bool:
    """Whether the model fails all shots alike without moving any, as it does when the head folds over."""
    return largest < 2 * STILL and SUSPECT_MISFIT < max(misfits) < min(_ALIKE * min(misfits), 2 * reject_misfit)
