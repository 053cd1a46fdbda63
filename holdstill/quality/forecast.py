"""Whether trouble is likely, from the coarse poses alone. It is for the provisional line, and decides nothing."""

from __future__ import annotations

from typing import cast

from holdstill.estimation.through_plane import Heights, over_trains
from holdstill.model.error import FITTED
from holdstill.model.model import Model
from holdstill.model.terms.volume import Volume

_FAR = 0.7  # slice thicknesses, as a root mean square over a slice's trains: the end slices then lose their tissue
_UNEXPLAINED = 2.0  # a mean misfit; a head that the model describes leaves under 1


def is_trouble_likely(coarse: Model) -> bool:
    """Whether the head moved far through-plane, or the model does not explain the data."""
    misfits = FITTED.misfits(coarse.lines, coarse.squares)
    distances_mm = over_trains(coarse, Heights.of(coarse).from_shots_mm(coarse.lines.centre_shots))
    far = distances_mm.max() > _FAR * cast(Volume, coarse.head).prior.layout.thickness_mm
    return bool(far | ~(misfits.sum() / (misfits > 0).sum() < _UNEXPLAINED))
