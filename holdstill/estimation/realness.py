"""How nearly real a stack's volume may be held to be.

Where neighbouring rows were read at nearly one time, as in a T1 scan's short trains, the volume can absorb their
motion. Nothing but the symmetry of a real image's k-space then tells it from the head's own shape. A prior that is
tighter than the truth does great harm, so both the sequence and the coarse volume must allow it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from holdstill.model.lines import Lines
from holdstill.model.model import Model
from holdstill.model.terms.volume import IMAGINARY, Volume

_LEAST_IMAGINARY = 0.002
_APART = 0.35  # of a train, between opposite rows: a linear or random order has more


def with_realness(model: Model, whole: Lines) -> Model:
    """From a coarse volume that was held only loosely, and all of k-space."""
    volume = cast(Volume, model.head)
    real, imaginary = torch.view_as_real(volume.detail(model.lines.grid)).square().sum((0, 1, 2))
    by_decay = IMAGINARY * (_echoes_apart(whole, model.curve.echoes) / _APART) ** 4
    share = by_decay.maximum(imaginary / real.clamp(min=1e-20)).clamp(_LEAST_IMAGINARY, IMAGINARY)
    return model.changed(replace(volume, imaginary=float(share)))


def _echoes_apart(lines: Lines, echoes: Tensor) -> Tensor:
    """The root mean square between opposite rows, in trains. Tissues decay differently, which breaks the symmetry."""
    gaps = (lines.offsets[:, :, None] + lines.offsets[:, None]).abs()
    opposite = torch.where(lines.present[:, None] > 0, gaps, torch.inf).argmin(2)
    apart = (echoes - echoes.gather(1, opposite)) / (echoes.amax(1, keepdim=True) + 1)
    return ((apart.square() * lines.present).sum() / lines.present.sum()).sqrt()
