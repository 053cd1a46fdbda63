"""Which lines a simulated scan measures, and in which order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from holdstill.data import Grid
from holdstill.errors import InputError
from holdstill.raw.layout import check_limit

Order = Literal["paper", "interleaved", "centric", "sequential", "random"]


@dataclass(frozen=True)
class Protocol:
    """A multi-shot FSE protocol; by default that of Singh et al. (MIDL 2023).

    Attributes
    ----------
    order
        ``paper``: the last third of the shots take only the periphery, and the second shot holds the centre.
        ``interleaved``: each echo owns a band of k-space. ``centric``: the same from the centre outward.
        ``sequential``: each shot owns a band. ``random``: a fixed shuffle.
    noise_fraction
        Energy of the noise over that of the measured signal.
    echo_decay
        Duration of an echo train over T2. In a stack, 0 leaves it to the train's length and a usual T2.
    echo_phase_rad
        Phase between even and odd echoes.
    """

    grid: Grid = Grid((256, 256), (260.0, 260.0))  # noqa: RUF009 (a Grid is frozen)
    n_coils: int = 44
    acceleration: int = 3
    n_calibration_lines: int = 36
    n_shots: int = 6
    order: Order = "paper"
    noise_fraction: float = 0.05
    echo_decay: float = 0.0
    echo_phase_rad: float = 0.0

    def __post_init__(self) -> None:
        if self.order not in get_args(Order):
            raise InputError(f"unknown order {self.order!r} (known: {', '.join(get_args(Order))})")
        if min(self.n_coils, self.acceleration, self.n_shots) < 1:
            raise InputError("coils, acceleration and shots must each be at least 1")
        if min(self.grid.matrix) < 16 or not all(0 < fov < np.inf for fov in self.grid.fov_mm):
            raise InputError("the matrix must be at least 16 by 16, and the field of view positive")
        if not all(0 <= value < np.inf for value in (self.noise_fraction, self.echo_decay, self.n_calibration_lines)):
            raise InputError("noise, echo decay and calibration lines must be finite and not negative")
        if min(map(len, self.trains())) == 0:
            raise InputError(f"{self.n_shots} shots are too many for the {len(self.rows())} lines of this protocol")

    def check_size(self) -> None:
        """Raise `InputError` if Holdstill would refuse a scan this large."""
        check_limit("the matrix", max(self.grid.matrix))
        check_limit("the number of channels", self.n_coils)
        check_limit("the number of samples in one image", self.n_coils * int(np.prod(self.grid.matrix)))

    def rows(self) -> np.ndarray:
        """The measured rows of k-space, ascending."""
        offsets = np.arange(self.grid.matrix[0]) - self.grid.matrix[0] // 2
        first = -(self.n_calibration_lines // 2)
        calibrating = (offsets >= first) & (offsets < first + self.n_calibration_lines)
        return np.flatnonzero(calibrating | (offsets % self.acceleration == 0))

    def trains(self) -> list[np.ndarray]:
        """The rows of each shot, in the order of its echoes."""
        rows, n_shots = self.rows(), self.n_shots
        offsets = rows - self.grid.matrix[0] // 2
        outward = rows[np.argsort(abs(offsets), kind="stable")]
        if self.order == "sequential":
            return np.array_split(rows, n_shots)
        if self.order == "centric":
            return [outward[shot::n_shots] for shot in range(n_shots)]
        if self.order == "random":
            shuffled = np.random.default_rng(len(rows)).permutation(rows)
            return [np.sort(shuffled[shot::n_shots]) for shot in range(n_shots)]
        n_weak = n_shots // 3 if self.order == "paper" else 0
        n_strong = n_shots - n_weak
        middle, periphery = map(np.sort, np.split(outward, [round(len(rows) * n_strong / n_shots)]))
        first = int(np.searchsorted(middle, outward[0])) - 1
        strong = [middle[(first + shot) % n_strong :: n_strong] for shot in range(n_strong)]
        return strong + [periphery[shot::n_weak] for shot in range(n_weak)]

    @property
    def centre_shot(self) -> int:
        """The shot that holds the centre of k-space."""
        return next(shot for shot, rows in enumerate(self.trains()) if self.grid.matrix[0] // 2 in rows)


PAPER_SMALL = Protocol(Grid((64, 64), (260.0, 260.0)), 8, 2, 16, 6, "paper", 0.005)  # of method paper's own weights
