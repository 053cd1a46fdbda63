"""A small rotation and a slope of phase for each line alone, made on the rows of k-space that the coils mix into it.

A rotation is two shears. One is a phase in hybrid space. The other shifts those rows by a fraction that grows along the
readout, and is a phase once they are transformed to a coarse image along the phase axis.
"""

from __future__ import annotations

import math
from functools import lru_cache

import torch
from torch import Tensor

from holdstill.data import HEAD_RADIUS_MM, Grid
from holdstill.model.maths.fourier import centred, phasor

_NEGLIGIBLE_RAD = 0.08  # of phase at the head's surface and the edge of k-space, where a sample is mostly noise
_BRIGHT = 4.0  # times as much a slope of phase counts, as it changes the centre of k-space too
_HARMONICS = 0.3  # of the taps: the reach of the series in `phase_places_mm`


class LineWarp:
    """On patches (read position, line, tap), as the operator has them. It leaves lines alone that hardly move.

    Parameters
    ----------
    offsets
        Integer (line,): rows from the centre of k-space.
    moves
        (line, 3): the rotation in deg, and the slopes of the phase along phase and read, in rad per mm.
    """

    def __init__(self, grid: Grid, offsets: Tensor, moves: Tensor, n_taps: int) -> None:
        edge_per_mm, device = 0.5 / min(grid.pixel_mm), moves.device
        slopes = moves.abs() @ moves.new_tensor([math.radians(2 * math.pi * edge_per_mm), _BRIGHT, _BRIGHT])
        self.lines = torch.nonzero(slopes * HEAD_RADIUS_MM > _NEGLIGIBLE_RAD)[:, 0]
        rotations_deg, along_phase, along_read = moves[self.lines, :, None].unbind(1)
        cycles = 2 * math.pi * torch.deg2rad(rotations_deg)
        read_per_mm = torch.fft.fftfreq(grid.matrix[1], grid.pixel_mm[1], device=device)[:, None, None]
        read_mm = read_per_mm * (grid.pixel_mm[1] * grid.fov_mm[1])
        phase_per_mm = (offsets[self.lines, None] - centred(n_taps, device)) / grid.fov_mm[0]
        self._first = phasor((along_phase + cycles * read_per_mm) * phase_places_mm(n_taps, grid.fov_mm[0], device))
        self._second = phasor((along_read - cycles * phase_per_mm) * read_mm)

    def __call__(self, patches: Tensor) -> Tensor:
        """In place."""
        if not len(self.lines):
            return patches
        coarse = torch.fft.fft2(patches.index_select(1, self.lines), dim=(0, 2)).mul_(self._first)
        return patches.index_copy_(1, self.lines, torch.fft.ifft2(coarse, dim=(0, 2)).mul_(self._second))

    def transposed(self, patches: Tensor) -> Tensor:
        """In place. On conjugated patches, that is the adjoint."""
        if not len(self.lines):
            return patches
        coarse = torch.fft.ifft2(patches.index_select(1, self.lines).mul_(self._second), dim=(0, 2)).mul_(self._first)
        return patches.index_copy_(1, self.lines, torch.fft.fft2(coarse, dim=(0, 2)))


@lru_cache(maxsize=16)
def phase_places_mm(n_taps: int, fov_mm: float, device: torch.device) -> Tensor:
    """(tap,): where the coarse image's pixels lie, but for a smooth way back across the edge of the field of view.

    A jump there would ring, and carry the bright centre of k-space into lines far from it.
    """
    harmonics = torch.arange(1, n_taps // 2 + 1, device=device)
    sizes = -((-1.0) ** harmonics) / (math.pi * harmonics) * torch.exp(-((harmonics / (_HARMONICS * n_taps)) ** 6))
    return fov_mm * torch.sin(2 * math.pi * torch.fft.fftfreq(n_taps, device=device)[:, None] * harmonics) @ sizes
