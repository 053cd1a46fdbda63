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
from holdstill.model.maths.fourier import phasor, places_mm

_NEGLIGIBLE_RAD = 0.08  # of phase at the head's surface and the edge of k-space, where a sample is mostly noise
_BRIGHT = 4.0  # times as much a slope of phase counts, as it changes the centre of k-space too
_HARMONICS = 0.3  # of the taps: the reach of the series in `phase_places_mm`


def moving_lines(grid: Grid, moves: Tensor) -> Tensor:
    """Boolean (...): those whose `moves` (..., 3), as `LineWarp` takes them, are worth making."""
    of_rotation = math.radians(math.pi / min(grid.pixel_mm))
    return (
        moves[..., 0].abs() * of_rotation + _BRIGHT * moves[..., 1:].abs().sum(-1)
    ) * HEAD_RADIUS_MM > _NEGLIGIBLE_RAD


def warp_phases(grid: Grid, offsets: Tensor, moves: Tensor, n_taps: int) -> tuple[Tensor, Tensor]:
    """Both phases of `LineWarp` in rad, each as its value at zero and its step.

    The first, (line, 2, coarse place), steps with the frequency along read. The second, (line, 2, read position), steps
    from tap to tap.
    """
    (phase_mm, read_mm), (rotations_deg, along_phase, along_read) = grid.fov_mm, moves.unbind(1)
    cycles = 2 * math.pi * torch.deg2rad(rotations_deg)
    first = torch.stack([along_phase, cycles / read_mm], 1)[..., None] * phase_places_mm(n_taps, phase_mm, moves.device)
    second = torch.stack([along_read - cycles * (offsets + n_taps // 2) / phase_mm, cycles / phase_mm], 1)
    return first, second[..., None] * places_mm(grid, moves)[1]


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
        self.lines, n_columns = torch.nonzero(moving_lines(grid, moves))[:, 0], grid.matrix[1]
        first, second = warp_phases(grid, offsets[self.lines], moves[self.lines], n_taps)
        frequencies = torch.fft.fftfreq(n_columns, 1 / n_columns, device=moves.device)[:, None, None]
        self._first = phasor(first[:, 0] + first[:, 1] * frequencies)
        start, step = second.permute(1, 2, 0)[..., None]
        self._second = phasor(start + step * torch.arange(n_taps, device=moves.device))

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
