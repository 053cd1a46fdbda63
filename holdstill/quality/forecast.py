"""Whether trouble is likely, from the coarse poses alone. It is for the provisional line, and decides nothing."""

from __future__ import annotations

from typing import cast

from holdstill.estimation.through_plane import Heights
from holdstill.model.error import FITTED
from holdstill.model.model import Model
from holdstill.model.terms.volume import Volume

_FAR = 0.7  # slice thicknesses, as a root mean square over a slice's trains: the end slices then lose their tissue
_UNEXPLAINED = 2.0  # a mean misfit; a head that the model describes leaves under 1


def is_trouble_likely(coarse: Model) -> bool:
    """Whether the head moved far through-plane, or the model does not explain the data."""
    lines, misfits = coarse.lines, FITTED.misfits(coarse.lines, coarse.squares)
    squares_mm = (Heights.of(coarse).distances_mm(lines.centre_shots).square() * lines.trains).sum(
        1
    ) / lines.trains.sum(1)
    far = squares_mm.max().sqrt() > _FAR * cast(Volume, coarse.head).prior.layout.thickness_mm
    return bool(far | ~(misfits.sum() / (misfits > 0).sum() < _UNEXPLAINED))
