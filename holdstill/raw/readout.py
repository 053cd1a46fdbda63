"""Put readouts' samples in their columns, and work along the readout."""

from __future__ import annotations

import numpy as np
from scipy import fft

from holdstill.raw.layout import LOW_GAIN_FLAG, flagged
from holdstill.raw.placement import Placement, line_numbers
from holdstill.raw.scan import RawScan

_LARGEST_SAMPLE = 1e30  # beyond this a transform would overflow
_RINGING = 2  # columns at the end of a partial echo that removing the oversampling spoils


def read_lines(
    scan: RawScan, indices: np.ndarray, placement: Placement, n_coils: int, centres: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lines (coil, line, read) on the wide grid, which samples (line, read) were measured, and which lines had NaN."""
    heads, n_columns = scan.heads[indices], placement.wide.matrix[1]
    lines, measured = (
        np.zeros((n_coils, len(indices), n_columns), np.complex64),
        np.zeros((len(indices), n_columns), bool),
    )
    backward = flagged(heads, "IS_REVERSE")
    for line, samples in enumerate(scan.signals(indices)):
        before, after = int(heads["discard_pre"][line]), int(heads["discard_post"][line])
        if backward[line]:
            samples = samples[:, ::-1]
            before, after = (after, before) if placement.mirror_centre else (before, after)
        shift = n_columns // 2 - int(centres[line])
        start, stop = max(before, -shift), min(samples.shape[1] - after, n_columns - shift)
        if len(samples) == n_coils and start < stop:
            lines[:, line, start + shift : stop + shift] = samples[:, start:stop]
            measured[line, start + shift : stop + shift] = True
    sound = abs(lines.view(np.float32)) < _LARGEST_SAMPLE
    if not sound.all():
        lines.view(np.float32)[~sound] = 0
    if (factors := placement.low_gain_factors) is not None and len(factors) == n_coils:
        lines[:, flagged(heads, LOW_GAIN_FLAG)] *= factors[:, None, None]
    if placement.chopped:
        lines[:, line_numbers(heads) % 2 == 1] *= -1
    return lines, measured, np.asarray(~sound.all((0, 2)))


def to_profiles(lines: np.ndarray) -> np.ndarray:
    return fft.fftshift(fft.ifft(fft.ifftshift(lines, -1), norm="ortho"), -1)


def to_lines(profiles: np.ndarray) -> np.ndarray:
    return fft.fftshift(fft.fft(fft.ifftshift(profiles, -1), norm="ortho"), -1)


def without_oversampling(lines: np.ndarray, columns: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray]:
    """Lines (..., read) of the middle `kept` pixels alone, and which of their `columns` count as measured."""
    wide = lines.shape[-1]
    if wide != kept:
        pixels = np.fft.ifftshift(np.arange(kept) - kept // 2)
        # The centring of both transforms is one phase ramp, which is cheaper than four copies.
        ramp = np.exp(2j * np.pi * pixels * (kept // 2 / kept - wide // 2 / wide)).astype(np.complex64)
        lines = fft.fft(fft.ifft(lines, norm="ortho").take(pixels, -1) * ramp, norm="ortho", overwrite_x=True)
        first, last = (np.flatnonzero(columns)[[0, -1]] - wide // 2) * kept / wide + kept // 2
        places = np.arange(kept)
        columns = ((places >= first + _RINGING) | (first < 2)) & ((places <= last - _RINGING) | (last > kept - 3))
    return lines * columns, columns
