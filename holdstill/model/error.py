"""The error of a sample: its noise, and what the model lacks. All weights and misfits come from here.

    variance = ( noise + doubt + (model_error * usual amplitude)^2 ) / trust

The noise is 1 after whitening. `Lines.doubt` is for data from which something unsure was taken out, and a train's
trust falls when it fits worse than the others. Its local trust does the same for each position along the readout, which
can leave out a jaw, a neck or an eye. Residuals come as `squares`, real (slice, line, 1, read): the mean
over the coils of their squared magnitude.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from holdstill.model.batches import picked, summed
from holdstill.model.lines import Lines
from holdstill.model.maths.fourier import fft, ifft, power, resampled

_MOST_NOISE = 2.0  # the factor by which a noise scan may understate the variance
_N_CELLS, _CELL_MM = 64, 4.0  # the positions that have a local trust, and the Gaussian width of the misfit at each
_WHOLE_SLICE = 0.5  # the trust in its best train, below which a slice is itself at fault
_STANDS_OUT, _NEGLIGIBLE = 1.5, 0.1  # times the misfit of the rest of a train; and a misfit that never does


@dataclass(frozen=True)
class ErrorModel:
    """How far the data are believed.

    Attributes
    ----------
    model_error
        The share of the signal's usual amplitude that counts as noise.
    annealed
        Whether all that is still unexplained counts as noise too. The lowest frequencies then lead while the poses are
        far off, which widens the range that they are found from.
    """

    model_error: float
    annealed: bool = False

    def variances(self, lines: Lines, noise: Tensor | float = 1.0) -> Tensor:
        """Real (slice, line, 1, read), at full trust."""
        return noise + lines.doubt + self.model_error**2 * lines.energy

    def weights(self, lines: Lines, noise: Tensor | float = 1.0) -> Tensor:
        """The inverse variances of the samples that count, at full trust."""
        return lines.measured / self.variances(lines, noise)

    def noise(self, lines: Lines, squares: Tensor) -> Tensor:
        """The noise variance to weigh these residuals by, if it is `annealed`."""
        return ((squares * lines.measured).sum() / lines.measured.sum()).clamp(min=1)

    def misfits(self, lines: Lines, squares: Tensor, noise: Tensor | float = 1.0) -> Tensor:
        """(slice, shot): each train's mean squared residual over its variance; zero for a train without data."""
        return lines.by_shot(squares * self.weights(lines, noise)) / lines.by_shot(lines.measured).clamp(min=1)

    def trust(self, lines: Lines, squares: Tensor) -> Tensor:
        """(slice, shot): one for a train that fits as well as most, and less in proportion for one that does not.

        The errors of a slice in which no train fits are alike from train to train, so it counts for less again.
        """
        misfits = self.misfits(lines, squares)
        usual = torch.where(misfits > 0, misfits, torch.nan).nanmedian().clamp(min=1)
        trust = (usual / misfits).clamp(max=1)
        best = torch.where(misfits > 0, trust, 0).amax(1, keepdim=True)
        return trust * torch.where(best > 0, best / _WHOLE_SLICE, 1).clamp(max=1)

    def local_trust(self, lines: Lines, residual: Tensor) -> Tensor:
        """(slice, shot, cell): less than one where a train fits worse than it does in most of the head."""
        scales, n_shots = self.weights(lines).sqrt() + 0j, lines.trains.shape[1]
        misfits, signal = (
            resampled(
                summed(power(ifft(each * scales, (-1,))).mean(2), lines.shots, n_shots),
                _N_CELLS,
                _CELL_MM / lines.grid.fov_mm[1],
            )
            for each in (residual, lines.data)
        )
        misfits = (misfits * (scales.shape[3] / lines.by_shot(lines.measured).clamp(min=1))[..., None]).clamp(
            min=_NEGLIGIBLE
        )
        in_head = (signal - signal.amin(2, keepdim=True)).sum(1, keepdim=True).clamp(min=1e-20).sqrt()
        usual = ((misfits.log() * in_head).sum(2, keepdim=True) / in_head.sum(2, keepdim=True)).exp()
        return (_STANDS_OUT * usual / misfits).clamp(max=1)


class LocalWeights:
    """A batch's weights of the samples, with its local trust to some `exponent` between their two square roots."""

    def __init__(self, lines: Lines, by_sample: Tensor, local_trust: Tensor | None, exponent: float = 1.0) -> None:
        self._by_sample, self._doubted = by_sample + 0j, None  # mixed types multiply slowly
        if local_trust is not None:
            n_columns, by_line = lines.grid.matrix[1], picked(local_trust, lines.shots).flatten(0, 1)
            if len(which := torch.nonzero(by_line.amin(1) < 1)[:, 0]):
                local = resampled(by_line[which], n_columns, 0.6 / min(n_columns, _N_CELLS))[:, None] ** exponent
                self._doubted = which, by_sample.flatten(0, 1)[which].sqrt() + 0j, local + 0j

    def __call__(self, data: Tensor) -> Tensor:
        """In place."""
        if self._doubted is None:
            return data.mul_(self._by_sample)
        (which, roots, local), flat = self._doubted, data.view(-1, *data.shape[2:])
        own = fft(ifft(flat.index_select(0, which).mul_(roots), (-1,)).mul_(local), (-1,)).mul_(roots)
        data.mul_(self._by_sample)
        flat.index_copy_(0, which, own)
        return data


# What a rigid model with smooth sensitivities leaves of a good scan, once it has been fitted.
FITTED = ErrorModel(0.03)
ROUGH = ErrorModel(FITTED.model_error, annealed=True)
# With any allowance the centre of k-space is fitted last, and faint tissue would stay too dark in an image to be read.
EXACT = ErrorModel(0.0)
# What it may leave before a shot counts as unexplained. Measured k-space leaves 3 to 5 % at low frequencies, and more
# in fine detail; anatomy from another plane leaves 20 % or more.
COARSE_TOLERANCE, FINE_TOLERANCE = ErrorModel(0.06), ErrorModel(0.15)


def of_prediction(n_coils: int) -> ErrorModel:
    """For lines that the image was not fitted to. It misses half of their amplitude, and alike in all coils."""
    return ErrorModel(0.5 * n_coils**0.5)


def quiet_noise(lines: Lines, squares: Tensor) -> Tensor:
    """(slice, 1, 1, 1): the noise variance, as the residual shows it where there is least signal."""
    energy = torch.where(lines.measured > 0, lines.energy, torch.nan).flatten(1)
    quiet = (energy <= energy.nanmedian(1, keepdim=True).values) & (energy < 1)
    noise = torch.where(quiet, squares.flatten(1), torch.nan).nanmedian(1).values
    return noise.nan_to_num(1).clamp(1, _MOST_NOISE)[:, None, None, None]
