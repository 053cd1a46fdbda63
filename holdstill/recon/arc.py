"""ARC: missing rows from autocalibrated k-space kernels, applied in hybrid space."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import pairwise

import torch
from torch import Tensor

from holdstill.errors import InputError
from holdstill.model.maths.fourier import average_rows, centred, fft, ifft, phasor, power, resize

_HALF_WIDTH = 2  # a kernel spans five columns
_CALIBRATION_COLUMNS = 96
_ENERGY_STEP = 4.0  # between the signal levels that get kernels of their own


def fill(
    lines: Tensor, rows: Tensor, n_rows: int, noise_variance: float, calibration: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """K-space (coil, phase, read) with the rows between the measured ones filled in.

    Parameters
    ----------
    lines, rows
        Complex (coil, line, read) with white noise of `noise_variance`, and each line's row.
    calibration
        Lines and rows of a separate reference scan; by default the kernels are fitted to `lines`.
    """
    kspace, counts = average_rows(lines, rows, n_rows)
    measured = set(rows.tolist())
    reference = kspace if calibration is None else average_rows(*calibration, n_rows)[0]
    reference_rows = measured if calibration is None else set(calibration[1].tolist())
    reference = resize(reference, (min(_CALIBRATION_COLUMNS, lines.shape[-1]),))
    noise_variance *= float((1 / counts[counts > 0]).mean())
    for offsets, targets in _patterns(measured, reference_rows, n_rows).items():
        examples = [row for row in sorted(reference_rows) if all(row + offset in reference_rows for offset in offsets)]
        examples = sorted(examples, key=lambda row: abs(row - n_rows // 2))[:48]
        kernels = _Kernels(_gather(reference, examples, offsets), reference[:, examples], noise_variance)
        kspace[:, targets] = kernels.apply(_gather(kspace, targets, offsets))
    return kspace


def _patterns(measured: set[int], reference: set[int], n_rows: int) -> dict[tuple[int, ...], list[int]]:
    """The missing rows, grouped by the offsets of the measured rows that predict them."""
    ordered = sorted(measured)
    gaps = list(pairwise(ordered))
    spacing = sorted(above - below for below, above in gaps)[len(gaps) * 3 // 4] if gaps else 1
    # Rows beyond the last measured one are filled only as far as the regular pattern would have reached.
    gaps += [(max(ordered[0] - spacing, -1), ordered[0]), (ordered[-1], min(ordered[-1] + spacing, n_rows))]
    patterns: dict[tuple[int, ...], list[int]] = defaultdict(list)
    calibrated: dict[tuple[int, ...], bool] = {}
    for below, above in gaps:
        for row in range(below + 1, above):
            near = sorted((edge - row for edge in (below, above) if edge in measured), key=abs)
            for offsets in (tuple(sorted(near)), tuple(near[:1])):
                if offsets not in calibrated:
                    calibrated[offsets] = sum(all(r + o in reference for o in offsets) for r in reference) >= 2
                if calibrated[offsets]:
                    patterns[offsets].append(row)
                    break
    if len(measured) < 0.7 * (ordered[-1] - ordered[0] + 1) and not any(1 in map(abs, each) for each in patterns):
        raise InputError("the scan is undersampled but has no calibration lines, so its missing lines cannot be filled")
    return patterns


def _gather(kspace: Tensor, rows: list[int], offsets: tuple[int, ...]) -> Tensor:
    """The neighbours of each row, as (offset * coil, row, read)."""
    return torch.cat([kspace[:, [row + offset for row in rows]] for offset in offsets])


class _Kernels:
    """The least-squares kernels of one sampling pattern, for any signal level.

    A kernel fitted to the bright centre of k-space amplifies noise where the signal is weak. So each zone of
    k-space gets the kernel that would be best if the calibration data were as weak as that zone.
    """

    def __init__(self, sources: Tensor, targets: Tensor, noise_variance: float) -> None:
        patches = sources.unfold(2, 2 * _HALF_WIDTH + 1, 1).permute(1, 2, 3, 0).flatten(2).flatten(0, 1)
        wanted = targets[:, :, _HALF_WIDTH:-_HALF_WIDTH].flatten(1).T
        energy = power(patches).mean(1, keepdim=True)
        self.noise_variance = max(noise_variance, 1e-7 * float(energy.mean()), 1e-30)
        # Unweighted, the few brightest samples would decide the fit.
        weights = (energy + 30 * self.noise_variance).rsqrt()
        weights /= weights.norm()
        patches, wanted = patches * weights, wanted * weights
        self.gram = (patches.mH @ patches).to(torch.complex128)
        self.cross = (patches.mH @ wanted).to(torch.complex128)
        self.signal = max(float(power(patches).sum(0).mean()) - self.noise_variance, 1e-3 * self.noise_variance)

    def _kernel(self, level: int) -> Tensor:
        """(column, source, coil), for a signal `_ENERGY_STEP ** level` times weaker than the calibration's."""
        ridge = self.noise_variance * (_ENERGY_STEP**level - 1) + 1e-5 * self.signal
        identity = torch.eye(len(self.gram), device=self.gram.device)
        kernel = torch.cholesky_solve(self.cross, torch.linalg.cholesky(self.gram + ridge * identity))
        return kernel.to(torch.complex64).unflatten(0, (2 * _HALF_WIDTH + 1, -1))

    def apply(self, sources: Tensor) -> Tensor:
        """Predict (coil, row, read) from (source, row, read)."""
        n_columns = sources.shape[-1]
        energy = torch.nn.functional.avg_pool2d(power(sources).mean(0)[None], (3, 21), 1, (1, 10), False, False)[0]
        weaker = self.signal / (energy - self.noise_variance).clamp(min=0.02 * self.noise_variance)
        levels = (weaker.log() / math.log(_ENERGY_STEP)).round().clamp(0, 6)
        shifts = centred(2 * _HALF_WIDTH + 1, sources.device)
        ramps = phasor(-2 * math.pi * torch.fft.fftfreq(n_columns, device=sources.device)[:, None] * shifts)
        profiles = ifft(sources, (-1,)).permute(2, 1, 0).contiguous()  # a convolution needs no centring
        filled = sources.new_zeros(len(levels), self.cross.shape[1], n_columns)
        for level in levels.unique().tolist():
            rows = torch.nonzero((levels == level).any(1))[:, 0]
            weights = torch.tensordot(ramps, self._kernel(level), 1)  # one small matrix for each read position
            own = profiles if len(rows) == len(levels) else profiles.index_select(1, rows)
            lines = fft(torch.bmm(own, weights).permute(1, 2, 0), (-1,))
            filled.index_add_(0, rows, lines.mul_((levels[rows, None] == level).to(lines.dtype)))
        return filled.transpose(0, 1)
