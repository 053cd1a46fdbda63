"""Whiten the coils' noise and compress them to virtual coils."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from holdstill.data import Grid, SliceData
from holdstill.model.maths.fourier import average_rows, blur, centred, power, regrid, resize, to_image, to_kspace

_NOISE_FLOOR = 1e-6  # of the mean energy; data without noise still need a scale


@dataclass(frozen=True, eq=False)
class VirtualCoils:
    """A slice's lines on uncorrelated coils with unit noise variance, strongest coil first.

    Attributes
    ----------
    lines
        Complex (coil, line, read).
    calibration
        The separate reference lines on the same coils, and their rows.
    mixing
        Complex (coil, file's coil): makes `lines` from the file's lines divided by `unit`.
    unmixing
        Complex (file's coil, coil): the way back, as far as the kept coils allow.
    raw_energy
        Real (phase, read), coarse: the sum of squares over the file's own coils, divided by `unit` squared.
    centre
        Complex (coil, phase, read), as coarse: each virtual coil's image.
    discarded_energy
        Of a whitened line, on average, in the coils that were not kept.
    """

    lines: Tensor
    rows: Tensor
    calibration: tuple[Tensor, Tensor] | None
    mixing: Tensor
    unmixing: Tensor
    raw_energy: Tensor
    centre: Tensor
    unit: float
    discarded_energy: float

    def strongest(self, n_coils: int, device: torch.device) -> VirtualCoils:
        """The first coils alone, on this device."""
        lines, mixing, centre = (each[:n_coils].to(device) for each in (self.lines, self.mixing, self.centre))
        reference = self.calibration and (self.calibration[0][:n_coils].to(device), self.calibration[1].to(device))
        discarded = self.discarded_energy + float(power(self.lines[n_coils:]).sum()) / len(self.rows)
        rows, unmixing, raw_energy = (
            each.to(device) for each in (self.rows, self.unmixing[:, :n_coils], self.raw_energy)
        )
        return VirtualCoils(lines, rows, reference, mixing, unmixing, raw_energy, centre, self.unit, discarded)

    def to_raw_units(self, magnitude: Tensor, grid: Grid, output: Grid) -> np.ndarray:
        """Give an image on `output`, combined from these coils, the scale and shading of the raw ones.

        Whitening and compression differ from slice to slice and from machine to machine; this undoes both.
        """
        coarse = Grid((self.raw_energy.shape[0], self.raw_energy.shape[1]), grid.fov_mm)
        energies = torch.stack([self.raw_energy, power(self.centre).sum(0)])
        # Wider averages take over where there is no signal.
        raw, virtual = blur(energies, coarse, 8.0).clamp(min=0) + 0.01 * energies.mean((1, 2), keepdim=True)
        gain = (raw / virtual.clamp(min=1e-20)).sqrt().to(torch.complex64)
        gain = regrid(to_kspace(gain), coarse, output).real.clamp(min=0)
        return ((magnitude * gain).double() * self.unit).float().cpu().numpy()


def virtual_coils(data: SliceData, n_coils: int, device: torch.device) -> VirtualCoils:
    """Whiten `data`, leave out its dead coils, and keep at most `n_coils` virtual ones."""
    unit = float(np.abs(data.lines).max()) or 1.0  # keeps any file's squares within single precision
    lines = torch.from_numpy(data.lines / np.float32(unit)).to(device)
    rows = torch.tensor(data.rows, dtype=torch.long, device=device)
    whitening = _whitening(lines, data, unit)
    window = _centre_window(data.grid, device)
    centre = resize(average_rows(lines, rows, data.grid.matrix[0])[0], window.shape) * window

    # Compress for the anatomy's detail, not for the few huge samples at the very centre.
    columns = torch.tensordot(whitening, resize(lines, (min(lines.shape[-1], 96),)), 1).flatten(1)
    columns = columns * (power(columns).sum(0) + 30 * len(columns)).rsqrt()
    basis = torch.linalg.eigh((columns @ columns.mH).to(torch.complex128))[1].flip(1).to(torch.complex64)
    mixing = basis[:, :n_coils].mH @ whitening
    unmixing = torch.linalg.pinv(whitening) @ basis[:, :n_coils]

    calibration = None
    if data.calibration is not None:
        reference = torch.from_numpy(data.calibration.lines / np.float32(unit)).to(device)
        reference_rows = torch.tensor(data.calibration.rows, dtype=torch.long, device=device)
        calibration = torch.tensordot(mixing, reference, 1), reference_rows
        centre = resize(average_rows(reference, reference_rows, data.grid.matrix[0])[0], window.shape) * window
    images = to_image(centre)
    shading = power(images).sum(0), torch.tensordot(mixing, images, 1)
    kept = torch.tensordot(mixing, lines, 1)
    discarded = float(power(torch.tensordot(basis[:, n_coils:].mH @ whitening, lines, 1)).sum()) / len(rows)
    return VirtualCoils(kept, rows, calibration, mixing, unmixing, *shading, unit, discarded)


def _centre_window(grid: Grid, device: torch.device) -> Tensor:
    """A smooth window on the middle of k-space, with room to square the image without aliasing."""
    along_phase, along_read = (torch.exp(-0.5 * (centred(min(n, 48), device) / 5) ** 2) for n in grid.matrix)
    return along_phase[:, None] * along_read


def _whitening(lines: Tensor, data: SliceData, unit: float) -> Tensor:
    """The matrix (live coil, coil) that makes the noise white."""
    energy = power(lines).mean((1, 2)).double()
    live = torch.nonzero(energy > 1e-12 * energy.max())[:, 0]
    if not len(live):
        return torch.eye(len(lines), dtype=torch.complex64, device=lines.device)[:1]
    floor = _NOISE_FLOOR * float(energy.mean())
    observed, n_samples = _quiet_covariance(lines[live], data)
    if data.noise_covariance is None:
        trust = n_samples / (n_samples + 4 * len(live))  # few samples give a poor covariance
        covariance = trust * observed + (1 - trust) * torch.diag(observed.diagonal())
    else:
        covariance = torch.from_numpy(data.noise_covariance.astype(np.complex128) / unit**2).to(lines.device)
        covariance = covariance[live][:, live]
    variances, directions = torch.linalg.eigh(covariance)
    whitening = directions.mH * variances.clamp(min=max(floor, 1e-4 * float(variances.mean()))).rsqrt()[:, None]
    # A noise scan can be off by a factor, from another bandwidth or scaling. Signal adds only to a few directions.
    level = float(torch.linalg.eigvalsh(whitening @ observed @ whitening.mH).median())
    if not 0.5 < level < 2:
        whitening *= min(max(level, 1e-20) ** -0.5, floor**-0.5 / float(torch.linalg.matrix_norm(whitening, 2)))
    selection = torch.eye(len(lines), dtype=whitening.dtype, device=lines.device)[live]
    return (whitening @ selection).to(torch.complex64)


def _quiet_covariance(lines: Tensor, data: SliceData) -> tuple[Tensor, int]:
    """The coils' covariance where there is least signal: in the outer lines, at the emptiest read positions."""
    distance = np.abs(data.rows - data.grid.matrix[0] // 2)
    outer = lines[:, torch.from_numpy(distance >= np.median(distance)).to(lines.device)]
    if data.columns is not None:
        outer = outer[:, :, torch.tensor(data.columns, device=lines.device)]
    # The taper keeps the head's ringing out of the empty positions.
    taper = torch.hann_window(outer.shape[-1] + 2, periodic=False, device=lines.device)[1:-1].sqrt()
    profiles = torch.fft.ifft(outer * taper / taper.square().mean().sqrt(), norm="ortho")
    emptiest = power(profiles).sum((0, 1)).argsort()[: max(profiles.shape[-1] // 6, 1)]
    samples = profiles[:, :, emptiest].flatten(1).to(torch.complex128)
    return samples @ samples.mH / samples.shape[1], samples.shape[1]
