"""One slice as the search sees it, and views of it at coarser resolutions."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from holdstill.data import Grid, SliceData
from holdstill.model.maths.fourier import centred, frequencies_per_mm, phasor, power, resize, to_kspace
from holdstill.model.maths.series import render
from holdstill.model.maths.warp import is_slight
from holdstill.model.operator import ShotOperator
from holdstill.model.whitening import VirtualCoils
from holdstill.search.gains import GainModel
from holdstill.search.spikes import find_spikes

COARSE_MM, MIDDLE_MM, FINE_MM = 8.0, 4.0, 2.0  # the pixel sizes at which poses are found, settled and polished
MODEL_ERROR = 0.02  # share of the signal's amplitude that no rigid model explains, even in a good scan
_DISTINCT, _SPECTRUM_SLOPE = 0.3, 2.5  # energy over the noise that can be measured, and how it falls with frequency
_OF_OPERATOR, _OF_MAPS = ("poses", "maps", "groups"), ("rendered", "sensitivity")
_MARGIN = 4  # rows and columns of image k-space beyond a coarse view's data, which the coils fold into them


@dataclass(frozen=True, eq=False)
class Estimate:
    """A guess at all the unknowns.

    Attributes
    ----------
    image
        Complex (phase, read) on the grid of some view.
    maps
        Coefficients (read term, phase term, coil).
    poses
        (shot, 3) as (read_mm, phase_mm, rotation_deg).
    gain_terms
        (term,), for `View.gain_model`.
    groups
        For each shot, a label; shots with one label share one pose.
    """

    image: Tensor
    maps: Tensor
    poses: Tensor
    gain_terms: Tensor
    groups: tuple[int, ...]

    @cached_property
    def rendered(self) -> Tensor:
        """The maps as (coil, phase, read), on the image's grid."""
        return render(self.maps, (self.image.shape[0], self.image.shape[1]))

    @cached_property
    def sensitivity(self) -> Tensor:
        """Real (phase, read): the sum of the maps' squares."""
        return power(self.rendered).sum(0)

    def with_image(self, image: Tensor) -> Estimate:
        """With another image, and without rendering the maps again."""
        other = replace(self, image=image)
        if image.shape == self.image.shape:
            vars(other).update({name: vars(self)[name] for name in _OF_MAPS if name in vars(self)})
        return other


@dataclass(frozen=True, eq=False)
class View:
    """Some of a slice's shots, out to some distance from the centre of k-space.

    Attributes
    ----------
    data
        Complex (line, coil, read) with unit noise variance; the centre of the read axis is at index 0.
    measured
        Real (line, 1, read): one where a sample belongs to this view, else zero.
    energy
        Real (line, 1, read): the signal energy per coil that is usual at each sample.
    offsets, shots
        Integer (line,): rows from the centre of k-space, and shots.
    spectrum
        Real (phase, read): the usual signal energy of all coils together, over this view's k-space.
    doubt
        Real (line, 1, read): a variance beside the noise's, for data from which an unsure part was taken out.
    whole
        Whether this is all of k-space, and so makes an image to be read.
    pinned
        See `at`.
    """

    grid: Grid
    data: Tensor
    measured: Tensor
    energy: Tensor
    offsets: Tensor
    shots: Tensor
    gain_model: GainModel
    spectrum: Tensor
    n_shots: int
    doubt: Tensor
    whole: bool
    model_error: float = MODEL_ERROR
    pinned: tuple[Estimate, ShotOperator] | None = None
    _last_residual: WeakKeyDictionary[Estimate, Tensor] = field(default_factory=WeakKeyDictionary, init=False)

    def only(self, shots: Sequence[int]) -> View:
        """The same view of these shots alone."""
        kept = torch.isin(self.shots, self.shots.new_tensor(shots))
        if kept.all():
            return self
        names = ("data", "measured", "energy", "offsets", "shots", "doubt")
        return replace(
            self,
            pinned=None,
            gain_model=self.gain_model.of_lines(kept),
            **{name: getattr(self, name)[kept] for name in names},
        )

    def sources_per_mm(self, estimate: Estimate) -> Tensor:
        """Complex (line, 1, read): where each sample lies in the k-space of the head at rest, as read + i phase."""
        along_read = torch.fft.ifftshift(frequencies_per_mm(self.grid, self.data.device)[1])
        turn = phasor(-torch.deg2rad(estimate.poses[self.shots, 2, None, None]))
        return (along_read + 1j * self.offsets[:, None, None] / self.grid.fov_mm[0]) * turn

    def within_grid(self, estimate: Estimate) -> View:
        """Without the samples that a turn brings in from beyond the grid's k-space, and that the shears would wrap."""
        sources, (phase_mm, read_mm) = self.sources_per_mm(estimate), self.grid.pixel_mm
        return replace(
            self,
            measured=self.measured * ((sources.real.abs() * read_mm < 0.501) & (sources.imag.abs() * phase_mm < 0.501)),
        )

    def radii_per_mm(self) -> Tensor:
        """Real (line, 1, read): each sample's distance from the centre of k-space."""
        along_read = torch.fft.ifftshift(frequencies_per_mm(self.grid, self.data.device)[1])
        return torch.hypot(self.offsets[:, None, None] / self.grid.fov_mm[0], along_read)

    def row_shares(self) -> Tensor:
        """Real (line, 1, 1): how many rows of k-space each line stands for."""
        return 9 / ((self.offsets[:, None] - self.offsets).abs() <= 4).sum(1)[:, None, None]

    def band(self) -> Tensor:
        """Boolean (phase, read): k-space out to the finest detail that was measured."""
        rows, columns = (centred(n, self.data.device).abs() for n in self.grid.matrix)
        widest = columns[torch.fft.fftshift(self.measured.amax((0, 1))) > 0].max()
        return (rows <= self.offsets.abs().max() + 4)[:, None] & (columns <= widest + 2)

    def grouping(self, estimate: Estimate) -> tuple[Tensor, Tensor]:
        """One shot for each pose that this view holds, and each line's index into those."""
        return torch.unique(self.shots.new_tensor(estimate.groups)[self.shots], return_inverse=True)

    def operator(self, estimate: Estimate) -> ShotOperator:
        """The forward model, without the lines' gains."""
        if self.pinned and all(vars(self.pinned[0])[name] is vars(estimate)[name] for name in _OF_OPERATOR):
            return self.pinned[1]
        leaders, groups = self.grouping(estimate)
        poses = estimate.poses[leaders]
        return ShotOperator(self.grid, self.offsets, groups, poses, estimate.maps, slight=bool(is_slight(poses[:, 2])))

    def at(self, estimate: Estimate) -> View:
        """The same view, with its operator for these poses and maps made once and for all."""
        operator = self.operator(estimate)
        return self if self.pinned and self.pinned[1] is operator else replace(self, pinned=(estimate, operator))

    def gains(self, estimate: Estimate) -> Tensor:
        """Complex (line, 1, 1): the size and phase of each line."""
        return self.gain_model.gains(estimate.gain_terms)

    def residual(self, estimate: Estimate) -> Tensor:
        """(line, coil, read): what the estimate does not explain. The last one is kept, as several steps ask for it."""
        last = self._last_residual.get(estimate)
        if last is None:
            last = (self.data - self.gains(estimate) * self.operator(estimate)(estimate.image)) * self.measured
            self._last_residual.clear()
            self._last_residual[estimate] = last
        return last

    def weights(self, noise: Tensor | float = 1.0) -> Tensor:
        """Inverse variances (line, 1, read), for a noise variance that may differ by line."""
        return self.measured / (noise + self.doubt + self.model_error**2 * self.energy)

    def by_shot(self, values: Tensor) -> Tensor:
        """Sum (line, ...) to (shot,)."""
        return values.new_zeros(self.n_shots).index_add_(0, self.shots, values.flatten(1).sum(1))

    def misfits(self, residual: Tensor) -> Tensor:
        """(shot,): the mean squared residual over its expected variance; zero for shots not in this view."""
        counts = self.by_shot(self.measured) * residual.shape[1]
        return self.by_shot(power(residual) * self.weights()) / counts.clamp(min=1)


class Problem:
    """A slice's whitened lines, with what can be known of them before any pose is."""

    def __init__(self, data: SliceData, coils: VirtualCoils) -> None:
        if data.shots is None:
            raise ValueError("a search needs the shots")
        self.grid, self.output, self.device = data.grid, data.output, coils.lines.device
        self.n_shots = int(data.shots.max()) + 1
        self.lines = coils.lines.permute(1, 0, 2)
        offsets = data.rows - data.grid.matrix[0] // 2
        centre_line = int(np.argmin(abs(offsets)))
        self.centre_shot = int(data.shots[centre_line])
        self.offsets = torch.tensor(offsets, dtype=torch.long, device=self.device)
        self.shots = torch.tensor(data.shots, dtype=torch.long, device=self.device)
        columns = np.ones(data.grid.matrix[1]) if data.columns is None else data.columns
        self.columns = torch.tensor(columns, dtype=torch.float32, device=self.device)
        radii = torch.hypot(self.offsets[:, None] / self.grid.fov_mm[0], frequencies_per_mm(self.grid, self.device)[1])
        spikes = find_spikes(self.lines, self.offsets, radii, self.columns)
        self.spiky_shots: list[int] = self.shots[spikes.any(1)].unique().tolist()
        self._sound = self.columns * ~spikes
        self.gain_model = GainModel.of(data, data.shots, self.device)
        self._radii, self._log_energies = self._radial_spectrum(radii)
        self.discarded_energy, self.unit = coils.discarded_energy, coils.unit
        self._calibration, self._unmixing = coils.calibration, torch.linalg.qr(coils.unmixing).R
        self._views: dict[float | None, View] = {}

    def view(self, pixel_mm: float | None = None) -> View:
        """The data that resolve this pixel size; by default all."""
        if pixel_mm not in self._views:
            self._views[pixel_mm] = self._make_view(pixel_mm)
        return self._views[pixel_mm]

    def central_shots(self) -> list[int]:
        """The shots that reach the middle of k-space, where the data alone tell their poses.

        With coarse pixels the middle shrinks too: a shot that owns the outer band is peripheral at any size.
        """
        pixel_mm, reach_per_mm = self.grid.pixel_mm[0], self.offsets.abs() / self.grid.fov_mm[0]
        inner, middle = (reach_per_mm < 0.5 / max(mm, mm / FINE_MM * pixel_mm) for mm in (COARSE_MM, MIDDLE_MM))
        counts, central = (
            torch.bincount(self.shots[middle], minlength=self.n_shots).tolist(),
            self.shots[inner].tolist(),
        )
        return [shot for shot, count in enumerate(counts) if shot in central or 0 < max(counts) <= 2 * count]

    def energy_at(self, radius_per_mm: float) -> float:
        """The usual signal energy of all coils together, at this distance from the centre of k-space."""
        return float(self._energy(torch.full((1,), radius_per_mm)))

    def on_raw_scale(self, estimate: Estimate) -> Tensor:
        """Complex k-space (phase, read) of the image, with the shading of the file's own coils, over `unit`."""
        maps = torch.tensordot(estimate.maps, self._unmixing.T, 1)
        # Only the sum of squares is wanted, so the triangular factor does for all the file's coils.
        image = estimate.image * power(render(maps, self.grid.matrix)).sum(0).sqrt()
        return to_kspace(image) * self.gain_model.row_filter(estimate.gain_terms)

    def reference(self, pixel_mm: float) -> View | None:
        """The separate reference scan as one shot, if there is one."""
        if self._calibration is None:
            return None
        other, (lines, rows) = copy.copy(self), self._calibration
        other.lines, other.offsets, other.shots = (
            lines.permute(1, 0, 2),
            rows - self.grid.matrix[0] // 2,
            torch.zeros_like(rows),
        )
        other.gain_model = replace(self.gain_model, basis=0 * self.gain_model.basis[:1].expand(len(rows), -1))
        other._sound = self.columns.expand(len(rows), -1)
        # It may have another contrast and gain.
        other.lines = other.lines * (self.lines.abs().max() / other.lines.abs().max().clamp(min=1e-20))
        return other._make_view(pixel_mm)

    def _make_view(self, pixel_mm: float | None) -> View:
        limit = math.inf if pixel_mm is None else 0.5 / pixel_mm
        n_rows, n_columns = (
            n if pixel_mm is None else min(n, 8 * next_fast_len(round((limit * fov + _MARGIN) / 4 + 0.3), real=True))
            for n, fov in zip(self.grid.matrix, self.grid.fov_mm, strict=True)
        )
        grid = Grid((n_rows, n_columns), self.grid.fov_mm)
        kept = self.offsets.abs() / grid.fov_mm[0] < limit
        along_phase, along_read = frequencies_per_mm(grid, self.device)
        radii = torch.hypot(self.offsets[kept, None, None] / grid.fov_mm[0], along_read)
        measured = resize(self._sound[kept, None], (n_columns,)) * (radii < limit)
        data = (resize(self.lines[kept], (n_columns,)) * measured).contiguous()
        energy, spectrum = self._energy(radii) / data.shape[1], self._energy(torch.hypot(along_phase, along_read))
        data, measured, energy = (torch.fft.ifftshift(each, -1) for each in (data, measured, energy))
        lines = self.offsets[kept], self.shots[kept], self.gain_model.of_lines(kept)
        return View(
            grid, data, measured, energy, *lines, spectrum, self.n_shots, torch.zeros_like(energy), pixel_mm is None
        )

    def _radial_spectrum(self, radii: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Signal energy against distance from the centre of k-space, which rigid motion leaves alone."""
        places = np.log(radii[self._sound > 0].cpu().numpy() * max(self.grid.fov_mm) + 1).ravel()
        energies = power(self.lines).sum(1)[self._sound > 0].cpu().numpy().ravel()
        rings = (np.maximum(places, 0.9) / 0.25).astype(int)
        counts = np.bincount(rings)
        places, energies = (np.bincount(rings, each)[counts > 0] / counts[counts > 0] for each in (places, energies))
        noise = self.lines.shape[1]
        signal = np.log(np.maximum(energies - noise, 0.05))
        # A small head is bright in its own pixels and yet lost in k-space's noise, whose level is not known exactly.
        # There its spectrum is taken to go on as heads' do, or its detail would be smoothed away.
        last = max(int(np.argmax(np.append(energies, 0) < (1 + _DISTINCT) * noise)) - 1, 0)
        signal[last:] = np.maximum(signal[last:], signal[last] - _SPECTRUM_SLOPE * (places[last:] - places[last]))
        return places, signal

    def _energy(self, radii: Tensor) -> Tensor:
        places = np.log(radii.cpu().numpy() * max(self.grid.fov_mm) + 1)
        return radii.new_tensor(np.exp(np.interp(places, self._radii, self._log_energies)))
