"""Where each sample belongs in k-space. Headers are often wrong about that, so a few slices' data check them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from holdstill.data import Grid
from holdstill.raw.grids import Extent, fit_grids
from holdstill.raw.header import Encoding, Header
from holdstill.raw.kinds import usual
from holdstill.raw.layout import LOW_GAIN_FLAG, flagged
from holdstill.raw.scan import RawScan
from holdstill.raw.survey import power
from holdstill.spelling import counted

_PROBED_READOUTS = 1024


@dataclass(frozen=True, eq=False)
class Placement:
    """The k-space of one encoding space.

    Attributes
    ----------
    wide, grid
        The encoded grid with and without readout oversampling.
    centre_line, last_line
        The line number of the centre of k-space, and the highest that belongs to the image.
    centre_shift
        Samples to add to every readout's `center_sample`.
    mirror_centre
        Whether a reversed readout's `center_sample` counts from the end at which it was measured first.
    chopped
        Whether odd lines are negated.
    low_gain_factors
        Complex (coil,): what restores readouts that are flagged as low-gain; None to leave them.
    """

    wide: Grid
    grid: Grid
    centre_line: int
    last_line: int
    centre_shift: int
    mirror_centre: bool
    chopped: bool
    notes: tuple[str, ...]
    low_gain_factors: np.ndarray | None = None

    def rows(self, heads: np.ndarray) -> np.ndarray:
        """The k-space row of each readout."""
        return line_numbers(heads) - self.centre_line + self.grid.matrix[0] // 2

    def centres(self, heads: np.ndarray) -> np.ndarray:
        """Each readout's sample at the centre of k-space, once a reversed one has been flipped."""
        return _centres(heads, self.mirror_centre) + self.centre_shift


def line_numbers(heads: np.ndarray) -> np.ndarray:
    """The phase-encoding counter, signed."""
    return heads["idx"]["kspace_encode_step_1"].astype(int)


def place(scan: RawScan, lines: np.ndarray, encoding: Encoding) -> Placement:
    """Lay out the image lines with these indices."""
    heads = scan.heads[lines]
    numbers, notes = line_numbers(heads), []
    probe, energies = _probe(scan, lines)
    probed = scan.heads[probe]
    by_line = _mean_by(line_numbers(probed), energies.sum(1))

    first, last, _ = encoding.limits.get("kspace_encoding_step_1", (0, 0, 0))
    inside, beyond = by_line[: last + 1][by_line[: last + 1] > 0], by_line[last + 1 :][by_line[last + 1 :] > 0]
    if last > first and len(inside) > 2 * len(beyond) > 0 and np.median(beyond) > 10 * np.median(inside):
        notes.append(f"lines past the header's last, {last}, are unencoded echoes and were left out")
        numbers, by_line = numbers[numbers <= last], by_line[: last + 1]

    stated = _stated_centre(scan.header, heads, numbers, encoding)
    # A scan cut short may lack its centre, and then its brightest line says nothing.
    spacing = int(np.median(np.diff(np.unique(numbers)))) if np.ptp(numbers) else 1
    # Nor does it when the stated centre was measured at a lower gain than other lines.
    low = flagged(heads, LOW_GAIN_FLAG)
    telling = numbers.min() < by_line.argmax() < numbers.max() and (low.all() or stated not in line_numbers(heads[low]))
    centre = _peak(by_line, stated, max(spacing, 3)) if telling else stated
    if centre != stated:
        notes.append(f"the centre of k-space is line {centre}, not {stated} as the header says")
    before, after = centre - int(numbers.min()), int(numbers.max()) - centre
    n_rows = max(2 * before, 2 * after + 2)
    if n_rows == encoding.encoded.matrix[0] + 1 and 2 * before < n_rows:
        n_rows -= 1  # an odd matrix reaches equally far on both sides

    mirror_centre, centre_shift = _check_centre_sample(probed, energies)
    if centre_shift:
        notes.append(f"the echo peaks {counted(centre_shift, 'sample')} from where the readouts say")
    centres = _centres(heads, mirror_centre) + centre_shift
    reach = np.maximum(centres - heads["discard_pre"], heads["number_of_samples"] - centres - heads["discard_post"])
    extent = Extent(n_rows, 2 * usual(reach), _projection(scan, probe[energies.sum(1).argmax()]))
    wide, grid, overruled = fit_grids(encoding, scan.header.vendor, extent)
    notes += overruled
    chopped = scan.header.parameter("ChopY") == 0
    return Placement(wide, grid, centre, int(numbers.max()), centre_shift, mirror_centre, chopped, tuple(notes))


def _probe(scan: RawScan, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The readouts of up to three slices, and the energy (readout, sample) of their samples, flipped if reversed."""
    heads = scan.heads[lines]
    slices = np.unique(heads["idx"]["slice"])
    chosen = np.isin(heads["idx"]["slice"], slices[np.arange(1, 4) * len(slices) // 4])
    chosen &= heads["number_of_samples"] == usual(heads["number_of_samples"][chosen])
    # Each line once or more, however many averages and repetitions there are.
    firsts = np.unique(line_numbers(heads[chosen]), return_index=True)[1]
    lines = np.union1d(lines[chosen][firsts[: 4 * _PROBED_READOUTS]], lines[chosen][:_PROBED_READOUTS])
    energies = np.stack(list(map(power, scan.heads[lines], scan.samples(lines))))
    backward = flagged(scan.heads[lines], "IS_REVERSE")
    energies[backward] = energies[backward, ::-1]
    return lines, energies


def _projection(scan: RawScan, index: int) -> np.ndarray:
    samples, head = scan.samples(np.array([index]))[0], scan.heads[index]
    samples = samples[:, head["discard_pre"] : samples.shape[1] - int(head["discard_post"])]
    if not samples.size or not np.isfinite(samples).all():
        return np.zeros(1)
    return np.fft.fftshift(np.square(abs(np.fft.ifft(samples.astype(complex)))).sum(0))


def _mean_by(indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(indices, values) / np.maximum(np.bincount(indices), 1)


def _peak(energies: np.ndarray, stated: int, tolerance: int) -> int:
    """The stated centre, unless the energy peaks clearly elsewhere."""
    peak, near = int(energies.argmax()), energies[max(stated - tolerance, 0) : stated + tolerance + 1]
    return peak if energies[peak] > 3 * near.max(initial=0) else stated


def _stated_centre(header: Header, heads: np.ndarray, numbers: np.ndarray, encoding: Encoding) -> int:
    own = heads["idx"]["user"][:, 5]
    if header.vendor == "siemens" and own.min() == own.max() and numbers.min() < own[0] <= numbers.max():
        return int(own[0])  # the scanner's own value; the converter's ignores partial Fourier
    centre = encoding.limits.get("kspace_encoding_step_1", (0, 0, 0))[2]
    return centre or (int(numbers.min()) + int(numbers.max()) + 1) // 2


def _centres(heads: np.ndarray, mirror: bool) -> np.ndarray:
    lengths, centres = heads["number_of_samples"].astype(int), heads["center_sample"].astype(int)
    stated = (centres > 0) & (centres < lengths)
    return np.where(stated, np.where(flagged(heads, "IS_REVERSE") & mirror, lengths - centres, centres), lengths // 2)


def _check_centre_sample(heads: np.ndarray, energies: np.ndarray) -> tuple[bool, int]:
    backward, mirror = flagged(heads, "IS_REVERSE"), True
    if backward.any():
        peak = int(energies[backward].sum(0).argmax())
        mirrored, plain = (abs(usual(_centres(heads[backward], choice)) - peak) for choice in (True, False))
        mirror = mirrored < plain
    centres = _centres(heads, mirror)
    stated = usual(centres)
    return mirror, _peak(energies[centres == stated].sum(0), stated, 4) - stated
