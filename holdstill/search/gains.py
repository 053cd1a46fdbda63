"""Signals that are not motion: each line's gain, as its echo, its train and the receiver make it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from holdstill.data import SliceData, places_in_train

FROZEN = 1e8  # a precision that holds a term at zero
_SMOOTH_ROWS = 7.0
_WIDE_LINES = 4  # in a band of k-space that one echo owns
_MOST_ECHOES = 64  # a longer train shares each term among neighbouring echoes


class _Family(NamedTuple):
    """Terms that are about equally large. Their prior's standard deviation lies between the two spreads."""

    columns: np.ndarray
    least_spread: float
    most_spread: float = 0.0
    everywhere: bool = False  # any lines show it


@dataclass(frozen=True, eq=False)
class GainModel:
    """The logarithm of a line's gain is a real combination of terms.

    Attributes
    ----------
    basis
        Complex (line, term). The last terms are the trains' phases.
    tilt
        Real (phase,): the first term on every row of k-space. It is the smooth part of the decay that makes one
        side of k-space the stronger, and shows only against an image that is held to be real.
    families, least_spreads, most_spreads, everywhere
        (term,): the number of each term's family, and what holds for it.
    """

    basis: Tensor
    tilt: Tensor
    families: Tensor
    least_spreads: Tensor
    most_spreads: Tensor
    everywhere: Tensor

    @classmethod
    def of(cls, data: SliceData, shots: np.ndarray, device: torch.device) -> GainModel:
        offsets = data.rows - data.grid.matrix[0] // 2
        echoes = (places_in_train(shots) if data.echoes is None else data.echoes).astype(int)
        nearness = np.exp(-0.5 * ((offsets[:, None] - offsets) / _SMOOTH_ROWS) ** 2)
        sharpen = np.eye(len(offsets)) - nearness / nearness.sum(1, keepdims=True)

        def sizes(columns: np.ndarray) -> np.ndarray:
            # Only the jumps between neighbouring rows. The smooth part is a filter on the image, which a still
            # scan has too, and which the data cannot tell from the image.
            return sharpen @ (sharpen @ columns)

        def phases(columns: np.ndarray) -> np.ndarray:
            return 1j * (columns - columns[np.argmin(abs(offsets))])

        by_echo, by_train = _indicators(echoes // (echoes.max() // _MOST_ECHOES + 1)), _indicators(shots)
        odd, along_train = echoes[:, None] % 2, echoes[:, None] / (echoes.max() + 1)
        by_row, smooth = np.argsort(offsets), (along_train - sizes(along_train))[:, 0]
        # The steps between narrow bands add up to a smooth phase, which would shift and blur the image unseen.
        narrow = max(len(list(band)) for _, band in groupby(echoes[by_row])) < _WIDE_LINES
        rows = np.arange(data.grid.matrix[0]) - data.grid.matrix[0] // 2
        tilt = np.subtract(*(np.interp(side * rows, offsets[by_row], smooth[by_row]) for side in (1, -1))) / 2
        low_gain = [] if data.low_gain is None else [_Family(unit * data.low_gain[:, None], 0.03) for unit in (1, 1j)]
        # A larger gain lets the image be smaller, which its prior rewards. So the sizes of bands of k-space have
        # tight priors that never widen: strong data overrule them, and weak data would let the sizes run away.
        families = [
            _Family(tilt[data.rows, None], 1.0, everywhere=True),
            _Family(sizes(along_train), 0.25, everywhere=True),
            _Family(sizes(odd), 0.01),
            _Family(sizes(by_echo), 0.012),
            _Family(phases(odd), 0.3),
            _Family(phases(sizes(by_echo) if narrow else by_echo), 0.002, 0.25),
            *low_gain,
            _Family(sizes(by_train), 0.001, 0.03),
            _Family(phases(by_train), 0.003, 0.25),
        ]
        numbers = np.repeat(np.arange(len(families)), [family.columns.shape[1] for family in families]).tolist()
        return cls(
            torch.tensor(np.hstack([family.columns for family in families]), dtype=torch.complex64, device=device),
            torch.tensor(tilt, dtype=torch.float32, device=device),
            torch.tensor(numbers, device=device),
            *(torch.tensor([families[number][field] for number in numbers], device=device) for field in (1, 2, 3)),
        )

    def of_lines(self, kept: Tensor) -> GainModel:
        """The same terms for some of the lines."""
        return replace(self, basis=self.basis[kept])

    def gains(self, terms: Tensor) -> Tensor:
        """Complex (line, 1, 1)."""
        return torch.exp((self.basis * terms).sum(1))[:, None, None]

    def row_filter(self, terms: Tensor) -> Tensor:
        """Real (phase, 1): gives an image's k-space the tilt that a still scan has."""
        return torch.exp(self.tilt * terms[0])[:, None]

    def prior(self, *, tilt: bool = False) -> GainPrior:
        """What holds the terms, given which of them these lines show."""
        values = torch.view_as_real(self.basis).sum(-1)
        # A term whose jump lies beyond these lines would be fitted to its tail, and be far off where it counts.
        seen = (values.amax(0) - values.amin(0) > 0.6) | self.everywhere
        seen[0] = tilt
        members = (self.families[:, None] == self.families) * seen.float()
        least, most = torch.where(seen, self.least_spreads.square(), 1 / FROZEN), seen * self.most_spreads.square()
        return GainPrior(members / members.sum(1, keepdim=True).clamp(min=1), least, most)


class GainPrior(NamedTuple):
    """`averaging` (..., term, term) gives the mean over each term's family; the variances are (..., term)."""

    averaging: Tensor
    least_variances: Tensor
    most_variances: Tensor

    def precisions(self, terms: Tensor) -> Tensor:
        """Inverse prior variances. A family stays near zero until some of its terms prove to be large."""
        found = 2 * (self.averaging @ terms.square()[..., None])[..., 0]
        return 1 / (self.least_variances + found.minimum(self.most_variances)).clamp(min=1 / FROZEN)


def _indicators(labels: np.ndarray) -> np.ndarray:
    """(line, label): one where a line has that label."""
    return (labels[:, None] == np.unique(labels)).astype(float)
