"""Find spikes: single samples far brighter than their neighbours."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.model.maths.fourier import centred, power

_RATIO = 25.0  # over the energy around it; the k-space of a head fluctuates by less than half of this
_OVER_ROWS = 6.0  # over the energy in the rows beside it
_AROUND, _OWN = 8, 1  # columns on either side: those that give the energy around it, and those left out of that
_CENTRE_PER_MM = 0.025  # nearer the centre, the signal itself peaks that sharply
_TAIL = 3  # columns on either side, into which removing the oversampling spreads a spike


def find_spikes(lines: Tensor, rows: Tensor, radii_per_mm: Tensor, columns: Tensor) -> Tensor:
    """Boolean (line, read), for whitened `lines` (line, coil, read) on `rows`. `columns` marks those measured."""
    energy = power(lines).mean(1)
    window = (centred(2 * _AROUND + 1, lines.device).abs() > _OWN).float()[None, None]
    total, count = (torch.conv1d(each[:, None], window, padding=_AROUND)[:, 0] for each in (energy, columns[None]))
    spikes = (energy > _RATIO * (total / count.clamp(min=1)).clamp(min=1)) & (radii_per_mm > _CENTRE_PER_MM)
    # A straight edge is as sharp along the readout, but goes on through the rows beside it.
    by_row = torch.nn.functional.pad(energy[rows.argsort()], (0, 0, 2, 2))
    beside = torch.stack([by_row[step : step + len(rows)] for step in (0, 1, 3, 4)]).sort(0).values[-2]
    spikes &= energy > _OVER_ROWS * beside[rows.argsort().argsort()]
    return torch.max_pool1d(spikes[:, None].float(), 2 * _TAIL + 1, 1, _TAIL)[:, 0] > 0
