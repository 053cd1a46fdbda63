"""y: the measured lines of some slices, at one level of resolution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.batches import Batched, picked, summed
from holdstill.model.maths.fourier import centred, frequencies_per_mm, phasor, resize

MARGIN_ROWS = 4  # of the image's k-space beyond a level's data, which the coils fold into them
_NEAR_ROWS = 4  # on either side of a line, over which the density of sampling is taken


@dataclass(frozen=True, eq=False)
class Lines(Batched):
    """A slice's lines are sorted from the centre of k-space outward, so a coarser level is the first few of them.

    Attributes
    ----------
    data
        Complex (slice, line, coil, read), with unit noise variance. The centre of the read axis is at index 0.
    measured
        Real (slice, line, 1, read): one where a sample counts, and else zero, as in the padding.
    energy, doubt
        Of that shape too: the usual signal energy in one coil, and a variance beside the noise's.
    offsets, shots
        Integer (slice, line): rows from the centre of k-space, and shots.
    spectrum
        Real (slice, phase, read), centred: the usual signal energy of all coils together.
    trains
        Boolean (slice, shot): false for the padding.
    centre_shots
        Integer (slice,): the shot that holds the centre of k-space.
    whole
        Whether this is all of k-space, and so makes an image to be read.
    one_sided
        As in `SliceData`.
    """

    grid: Grid
    data: Tensor
    measured: Tensor
    energy: Tensor
    doubt: Tensor
    offsets: Tensor
    shots: Tensor
    spectrum: Tensor
    trains: Tensor
    centre_shots: Tensor
    whole: bool = True
    one_sided: bool = False

    @property
    def device(self) -> torch.device:
        return self.data.device

    @property
    def n_coils(self) -> int:
        return self.data.shape[2]

    @property
    def present(self) -> Tensor:
        """Real (slice, line): one for lines with any sample that counts."""
        return self.measured.amax((2, 3))

    def at(self, pixel_mm: float | None, n_coils: int | None = None) -> Lines:
        """The samples that resolve this pixel size, by default all, on the strongest coils."""
        if pixel_mm is None:
            return self
        limit_per_mm, sizes = 0.5 / pixel_mm, zip(self.grid.matrix, self.grid.fov_mm, strict=True)
        # Multiples of eight with small factors transform fastest.
        n_rows, n_columns = (
            min(n, 8 * next_fast_len(round((limit_per_mm * fov + MARGIN_ROWS) / 4 + 0.3), real=True))
            for n, fov in sizes
        )
        inside = (self.offsets.abs() / self.grid.fov_mm[0] < limit_per_mm) * self.present
        n_lines = int((inside * torch.arange(inside.shape[1], device=self.device)).max()) + 1
        data, measured, energy, doubt = (
            with_columns(each[:, :n_lines, :n_coils], n_columns)
            for each in (self.data, self.measured, self.energy, self.doubt)
        )
        grid, spectrum = Grid((n_rows, n_columns), self.grid.fov_mm), resize(self.spectrum, (n_rows, n_columns))
        by_line = self.offsets[:, :n_lines], self.shots[:, :n_lines]
        by_slice = spectrum, self.trains, self.centre_shots
        lines = Lines(grid, data, measured, energy, doubt, *by_line, *by_slice, whole=False, one_sided=self.one_sided)
        measured = measured * (lines.radii_per_mm() < limit_per_mm)
        return replace(lines, data=data * measured, measured=measured)

    def only(self, trains: Tensor) -> Lines:
        """The same lines, of which only the trains that are marked in the boolean (slice, shot) count."""
        return self.where(self.by_line(trains))

    def where(self, counts: Tensor) -> Lines:
        """The same lines, of which only these samples count."""
        return replace(self, measured=self.measured * counts)

    def by_line(self, values: Tensor) -> Tensor:
        """From (slice, shot) to (slice, line, 1, 1)."""
        return picked(values, self.shots)[..., None, None]

    def by_shot(self, values: Tensor) -> Tensor:
        """Sum (slice, line, ...) to (slice, shot)."""
        return summed(values.flatten(2).sum(2) if values.ndim > 2 else values, self.shots, self.trains.shape[1])

    @cached_property
    def frequencies_per_mm(self) -> Tensor:
        """Complex (slice, line, 1, read): each sample's place in k-space, as read + i phase."""
        along_read = torch.fft.ifftshift(frequencies_per_mm(self.grid, self.device)[1])
        return along_read + 1j * self.offsets[..., None, None] / self.grid.fov_mm[0]

    def radii_per_mm(self) -> Tensor:
        """Real (slice, line, 1, read): each sample's distance from the centre of k-space."""
        return self.frequencies_per_mm.abs()

    def sources_per_mm(self, rotations_deg: Tensor) -> Tensor:
        """`frequencies_per_mm` in the k-space of the head at rest, for in-plane rotations (slice, line)."""
        return self.frequencies_per_mm * phasor(-torch.deg2rad(rotations_deg))[..., None, None]

    def row_shares(self) -> Tensor:
        """Real (slice, line, 1, 1): how many rows of k-space each line stands for."""
        near = ((self.offsets[:, :, None] - self.offsets[:, None]).abs() <= _NEAR_ROWS) * self.present[:, None]
        return ((2 * _NEAR_ROWS + 1) / near.sum(2).clamp(min=1))[..., None, None]

    def band(self) -> Tensor:
        """Boolean (slice, phase, read): k-space out to the finest detail that was measured, and the coils' reach."""
        rows, columns = (centred(n, self.device).abs() for n in self.grid.matrix)
        last_row = (self.offsets.abs() * self.present).amax(1)
        last_column = (columns * torch.fft.fftshift(self.measured.amax((1, 2)), -1)).amax(1)
        along_phase, along_read = (
            rows <= last_row[:, None] + MARGIN_ROWS,
            columns <= last_column[:, None] + MARGIN_ROWS / 2,
        )
        return along_phase[:, :, None] & along_read[:, None]


def with_columns(values: Tensor, n_columns: int) -> Tensor:
    """Crop or zero-pad (..., read), whose centre is at index 0."""
    return torch.fft.ifftshift(resize(torch.fft.fftshift(values, -1), (n_columns,)), -1)
