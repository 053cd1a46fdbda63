"""g: the size and phase that a line gets from its echo and its train, so that they are not taken for motion."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh
from torch import Tensor

from holdstill.data import SliceData
from holdstill.model.lines import Lines
from holdstill.model.terms.line_multiplier import LineMultiplier

_FROZEN = 1e8  # a precision that holds a parameter at zero
_SMOOTH_ROWS = 7.0  # a Gaussian width; what changes more slowly along k-space acts as a filter on the image
_VISIBLE = 0.02  # the share of a pattern of phases that must lie in jumps between rows, for the data to show the rest
_MOST_ECHOES = 64  # a longer train shares each parameter among neighbouring echoes
_SEEN_JUMP = 0.6  # of a column's range of about 1; with less, its jump lies beyond the lines and only its tail is there


class _Family(NamedTuple):
    """Parameters that are about equally large. Their prior's standard deviation lies between the two spreads."""

    columns: np.ndarray
    least_spread: float
    most_spread: float = 0.0
    decay: bool = False  # a still scan's image has it too, and any lines show it


@dataclass(frozen=True, eq=False)
class Gains(LineMultiplier):
    """`values` are (slice, parameter). The first is the imbalance, and the trains' phases follow it.

    Attributes
    ----------
    imbalance
        Real (slice, phase): the first column on every row of k-space. It is the smooth part of the decay that makes one
        side of k-space the stronger. It shows only against a head that is held to be real, so needs `fits_imbalance`.
    families, least_spreads, most_spreads, decay
        (slice, parameter): the number of each one's `_Family`, and what holds for it.
    """

    name: ClassVar[str] = "gains"
    imbalance: Tensor
    families: Tensor
    least_spreads: Tensor
    most_spreads: Tensor
    decay: Tensor
    fits_imbalance: bool = False

    @classmethod
    def of(cls, data: SliceData, device: torch.device) -> Gains:
        assert data.shots is not None
        assert data.echoes is not None
        offsets, echoes = data.rows - data.grid.matrix[0] // 2, data.echoes.astype(int)
        nearness = np.exp(-0.5 * ((offsets[:, None] - offsets) / _SMOOTH_ROWS) ** 2)
        sharpen = np.eye(len(offsets)) - nearness / nearness.sum(1, keepdims=True)
        # Of a size, only the jumps between neighbouring rows. The data cannot tell its smooth part from the image.
        jumps = sharpen @ sharpen

        def phases(columns: np.ndarray) -> np.ndarray:
            return 1j * (columns - columns[np.argmin(abs(offsets))])

        by_echo, by_train = _indicators(echoes // (echoes.max() // _MOST_ECHOES + 1)), _indicators(data.shots)
        odd, along_train = echoes[:, None] % 2, echoes[:, None] / (echoes.max() + 1)
        by_row, smooth = np.argsort(offsets), (along_train - jumps @ along_train)[:, 0]
        rows = np.arange(data.grid.matrix[0]) - data.grid.matrix[0] // 2
        imbalance = np.subtract(*(np.interp(side * rows, offsets[by_row], smooth[by_row]) for side in (1, -1))) / 2
        # The spreads are shares of the size, or rad. A larger gain lets the image be smaller, which its prior rewards.
        # So the sizes of bands of k-space have tight priors that never widen: weak data would let them run away.
        families = [
            _Family(imbalance[data.rows, None], 1.0, decay=True),
            _Family(phases(by_train), 0.003, 0.25),
            _Family(jumps @ by_train, 0.001, 0.03),
            _Family(jumps @ along_train, 0.25, decay=True),
            _Family(jumps @ odd, 0.01),
            _Family(jumps @ by_echo, 0.012),
            _Family(phases(odd), 0.3),
            _Family(phases(_without_the_unseen(by_echo, jumps)), 0.002, 0.25),
        ]
        numbers = np.repeat(np.arange(len(families)), [family.columns.shape[1] for family in families]).tolist()
        basis, by_parameter = np.hstack([family.columns for family in families]), [families[n][1:] for n in numbers]
        least_spreads, most_spreads, decay = torch.tensor(by_parameter, device=device).T[:, None]
        return cls(
            torch.zeros(1, len(numbers), device=device),
            torch.tensor(basis[None], dtype=torch.complex64, device=device),
            torch.tensor(imbalance[None], dtype=torch.float32, device=device),
            torch.tensor([numbers], device=device),
            least_spreads,
            most_spreads,
            decay > 0,
        )

    def precisions(self, lines: Lines) -> Tensor:
        """A family stays near zero until some of its parameters prove to be large."""
        columns, absent = torch.view_as_real(self.basis_of(lines)).sum(-1), lines.present[..., None] == 0
        spans = columns.masked_fill(absent, -torch.inf).amax(1) - columns.masked_fill(absent, torch.inf).amin(1)
        seen = (spans > _SEEN_JUMP) | self.decay
        seen[:, 0] = self.fits_imbalance
        members = (self.families[:, :, None] == self.families[:, None]) * seen[:, None].float()
        found = 2 * (members @ self.values.square()[..., None])[..., 0] / members.sum(2).clamp(min=1)
        variances = self.least_spreads.square() + found.minimum(self.most_spreads.square())
        return 1 / (seen * variances).clamp(min=1 / _FROZEN)

    def row_filter(self) -> Tensor:
        """Real (slice, phase, 1): gives an image's k-space the imbalance that a still scan has."""
        return torch.exp(self.imbalance * self.values[:, :1])[..., None]

    def only_decay(self) -> Gains:
        """What a still scan's image has too."""
        return replace(self, values=self.values * self.decay)

    def with_train_phases(self, phases_rad: Tensor, information: Tensor) -> Gains:
        """With further phases (slice, shot) of this inverse variance, as far as the other trains' phases allow."""
        values = self.values.clone()
        own = values[:, 1 : 1 + phases_rad.shape[1]]
        variance = self.least_spreads[:, 1:2].square() + own.square().mean(1, keepdim=True)
        own += phases_rad * information / (information + 1 / variance)
        return replace(self, values=values)


def _indicators(labels: np.ndarray) -> np.ndarray:
    """(line, label): one where a line has that label."""
    return (labels[:, None] == np.unique(labels)).astype(float)


def _without_the_unseen(columns: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Deflate (line, parameter): combinations that hardly jump from row to row lose their smooth part.

    A smooth phase along k-space only shifts and blurs the image, so nothing would bring it back once it had strayed.
    """
    jumping, gram = jumps @ columns, columns.T @ columns
    shares, combinations = eigh(jumping.T @ jumping, gram)
    unseen = combinations * (_VISIBLE / (_VISIBLE + shares.clip(0))) @ combinations.T @ gram
    return columns - (columns - jumping) @ unseen
