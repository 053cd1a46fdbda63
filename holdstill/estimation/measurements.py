"""Some slices' whitened lines, with what can be known of them before any pose is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from holdstill.data import Grid, SliceData, places_in_train
from holdstill.estimation.spikes import find_spikes
from holdstill.model.batches import Batched, Spread, in_turn
from holdstill.model.lines import MARGIN_ROWS, Lines
from holdstill.model.maths.fourier import frequencies_per_mm, power, resize
from holdstill.model.model import MULTIPLIERS
from holdstill.model.term import Term
from holdstill.model.whitening import VirtualCoils

COARSE_MM, MIDDLE_MM, FINE_MM = 8.0, 4.0, 2.0  # the pixel sizes at which poses are found, settled and polished
_RING, _FIRST_RING = 0.25, 0.9  # in the logarithm of the radius in samples; the first holds the centre's few samples
_LEAST_SIGNAL = 0.05  # of one coil's noise, so that the logarithm stays finite
_DISTINCT = 0.3  # the share by which energy must exceed the noise's to be measured
_BRIGHT_EDGE = 4.0  # times one coil's noise; with less, as in pixels of 1 mm, what wraps round is lost in the noise
_SPECTRUM_SLOPE = 2.5  # the power of the frequency with which a head's energy falls


@dataclass(frozen=True, eq=False)
class Measurements(Batched):
    """All of k-space.

    Attributes
    ----------
    multipliers
        The terms of `model.MULTIPLIERS` that these slices need, at their priors' means.
    reference
        The separate reference scan as one shot, if every slice has one.
    central, spiky
        Boolean (slice, shot): the trains that reach the middle of k-space, where the data alone tell their poses; and
        those from which spikes were left out.
    unmixing
        Complex (slice, coil, coil): after it, the sum of squares over the coils is that over the file's own.
    units, discarded_energies
        As in `VirtualCoils`.
    encoded, output
        As in `SliceData`. The lines' own grid may have more rows.
    """

    lines: Lines
    multipliers: dict[str, Term]
    reference: Lines | None
    central: Tensor
    spiky: Tensor
    unmixing: Tensor
    units: list[float]
    discarded_energies: list[float]
    encoded: Grid
    output: Grid

    def band(self) -> Tensor:
        """`Lines.band`, inside the encoded k-space."""
        return resize(resize(self.lines.band(), self.encoded.matrix), self.lines.grid.matrix)


def measure(slices: Sequence[tuple[SliceData, VirtualCoils]], spread: Spread = in_turn) -> Measurements:
    """The slices must share a grid, and their shots must be known."""
    kinds = [kind for kind in MULTIPLIERS if any(kind.is_needed(data) for data, _ in slices)]
    encoded = grid = slices[0][0].grid
    # The coils and any rotation bring in what lies beyond the last rows. Without room there, it would wrap round.
    if np.mean([_edge_energy(*pair) for pair in slices]) > _BRIGHT_EDGE:
        grid = Grid((next_fast_len(encoded.matrix[0] + 2 * MARGIN_ROWS), encoded.matrix[1]), encoded.fov_mm)
    return replace(
        Measurements.joined(spread(lambda pair: _measure_slice(*_on_grid(grid, *pair), kinds), slices)), encoded=encoded
    )


def _edge_energy(data: SliceData, coils: VirtualCoils) -> float:
    """A sample's signal over all coils, in the first and last rows of the grid; zero if they were not measured."""
    at_edge = abs(data.rows - (data.grid.matrix[0] - 1) / 2) > data.grid.matrix[0] / 2 - MARGIN_ROWS
    return (
        float(power(coils.lines[:, np.flatnonzero(at_edge).tolist()]).sum(0).mean()) - len(coils.lines)
        if at_edge.any()
        else 0.0
    )


def _on_grid(grid: Grid, data: SliceData, coils: VirtualCoils) -> tuple[SliceData, VirtualCoils]:
    shift = grid.matrix[0] // 2 - data.grid.matrix[0] // 2
    calibration = coils.calibration and (coils.calibration[0], coils.calibration[1] + shift)
    return replace(data, rows=data.rows + shift, grid=grid), replace(coils, calibration=calibration)


def _measure_slice(data: SliceData, coils: VirtualCoils, kinds: list[type[Term]]) -> Measurements:
    if data.shots is None:
        raise ValueError("motion estimation needs the shots")
    grid, device, n_shots = data.grid, coils.lines.device, int(data.shots.max()) + 1
    order = np.argsort(abs(data.rows - grid.matrix[0] // 2), kind="stable")
    echoes = places_in_train(data.shots) if data.echoes is None else data.echoes
    data = replace(data, echoes=echoes).of_lines(order)
    assert data.shots is not None

    offsets, shots = (
        torch.tensor(each, device=device).long() for each in (data.rows - grid.matrix[0] // 2, data.shots)
    )
    samples = coils.lines.transpose(0, 1)[torch.tensor(order, device=device)]
    columns = torch.tensor(np.ones(grid.matrix[1]) if data.columns is None else data.columns, device=device).float()
    spikes = find_spikes(samples, offsets, _radii_per_mm(grid, offsets), columns)
    spectrum = _Spectrum(grid, offsets, samples, columns * ~spikes)
    lines = replace(spectrum.lines(samples, columns * ~spikes, offsets, shots, n_shots), one_sided=data.one_sided)

    spiky = spikes.any(1) if data.spiky is None else spikes.any(1) | torch.tensor(data.spiky, device=device)
    reference = None
    if coils.calibration is not None:
        own, rows = coils.calibration
        own = own * (samples.abs().max() / own.abs().max().clamp(min=1e-20))  # it may have another contrast and gain
        outward = (rows - grid.matrix[0] // 2).abs().argsort()
        sound, at = columns.expand(len(rows), -1), rows[outward] - grid.matrix[0] // 2
        reference = spectrum.lines(own.transpose(0, 1)[outward], sound, at, torch.zeros_like(at), 1)
    return Measurements(
        lines,
        {kind.name: kind.of(data, device) for kind in kinds},
        reference,
        torch.tensor(_central(data, n_shots)[None], device=device),
        lines.by_shot(spiky[None].float()) > 0,
        torch.linalg.qr(coils.unmixing).R[None],
        [coils.unit],
        [coils.discarded_energy],
        data.grid,
        data.output,
    )


def _central(data: SliceData, n_shots: int) -> np.ndarray:
    """With coarse pixels the middle shrinks too: a shot that owns the outer band is peripheral at any size."""
    assert data.shots is not None
    reach_per_mm = abs(data.rows - data.grid.matrix[0] // 2) / data.grid.fov_mm[0]
    inner, middle = (
        np.bincount(data.shots[reach_per_mm < 0.5 / max(mm, mm / FINE_MM * data.grid.pixel_mm[0])], minlength=n_shots)
        for mm in (COARSE_MM, MIDDLE_MM)
    )
    return (inner > 0) | ((middle > 0) & (2 * middle >= middle.max()))


def _radii_per_mm(grid: Grid, offsets: Tensor) -> Tensor:
    """Real (line, read), centred."""
    return torch.hypot(offsets[:, None] / grid.fov_mm[0], frequencies_per_mm(grid, offsets.device)[1])


class _Spectrum:
    """The signal energy of all coils against the distance from the centre of k-space, which motion leaves alone."""

    def __init__(self, grid: Grid, offsets: Tensor, samples: Tensor, sound: Tensor) -> None:
        self._grid, counted, noise = grid, sound.cpu().numpy() > 0, samples.shape[1]
        places = self._places(_radii_per_mm(grid, offsets))[counted]
        energies = power(samples).sum(1).cpu().numpy()[counted]
        rings = (np.maximum(places, _FIRST_RING) / _RING).astype(int)
        counts = np.bincount(rings)
        places, energies = (np.bincount(rings, each)[counts > 0] / counts[counts > 0] for each in (places, energies))
        signal = np.log(np.maximum(energies - noise, _LEAST_SIGNAL))
        # A small head is bright in its own pixels and yet lost in k-space's noise, whose level is not known exactly.
        # There its spectrum is taken to go on as heads' do, or its detail would be smoothed away.
        last = max(int(np.argmax(np.append(energies, 0) < (1 + _DISTINCT) * noise)) - 1, 0)
        signal[last:] = np.maximum(signal[last:], signal[last] - _SPECTRUM_SLOPE * (places[last:] - places[last]))
        self._rings, self._log_energies = places, signal

    def lines(self, samples: Tensor, sound: Tensor, offsets: Tensor, shots: Tensor, n_shots: int) -> Lines:
        """A batch of one slice, from centred `samples` (line, coil, read) that are sorted from the centre outward."""
        grid, energy = self._grid, self._at(_radii_per_mm(self._grid, offsets)) / samples.shape[1]
        data, measured, energy = (
            torch.fft.ifftshift(each, -1)[None] for each in (samples * sound[:, None], sound[:, None], energy[:, None])
        )
        spectrum = self._at(torch.hypot(*frequencies_per_mm(grid, samples.device)))[None]
        trains = torch.ones(1, n_shots, dtype=torch.bool, device=samples.device)
        by_sample = data.contiguous(), measured, energy, torch.zeros_like(energy)
        return Lines(grid, *by_sample, offsets[None], shots[None], spectrum, trains, shots[:1])

    def _places(self, radii_per_mm: Tensor) -> np.ndarray:
        return np.log(radii_per_mm.cpu().numpy() * max(self._grid.fov_mm) + 1)

    def _at(self, radii_per_mm: Tensor) -> Tensor:
        return radii_per_mm.new_tensor(np.exp(np.interp(self._places(radii_per_mm), self._rings, self._log_energies)))
