"""Which lines a simulated scan measures, and in which order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from holdstill.data import Grid
from holdstill.errors import InputError
from holdstill.raw.layout import check_limit

Order = Literal["paper", "interleaved", "centric", "sequential", "random"]
Side = Literal["low", "high"]
Reference = Literal["embedded", "separate"]


def check_choice(name: str, value: object, known: Sequence[str]) -> None:
    """Raise `InputError` unless the value is one of those known."""
    if value not in known:
        raise InputError(f"unknown {name} {value!r} (known: {', '.join(known)})")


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
    partial_fourier, omitted_side
        The share of k-space's rows that is covered, and the end that is left out.
    reference
        Whether the calibration lines are echoes of the image's trains, or a scan of their own before them.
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
    echo_spacing_s: float = 0.01
    partial_fourier: float = 1.0
    omitted_side: Side = "low"
    reference: Reference = "embedded"

    def __post_init__(self) -> None:
        for name, kind in (("order", Order), ("omitted_side", Side), ("reference", Reference)):
            check_choice(name.replace("_", " "), getattr(self, name), get_args(kind))
        if not 0.003 <= self.echo_spacing_s <= 0.05:
            raise InputError(f"the echo spacing must be between 3 and 50 ms, not {1000 * self.echo_spacing_s:g} ms")
        if not 0.55 <= self.partial_fourier <= 1:
            raise InputError(f"partial Fourier must be between 0.55 and 1, not {self.partial_fourier}")
        if self.reference == "separate" and not self.n_calibration_lines:
            raise InputError("a separate reference scan needs calibration lines")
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

    def covered(self) -> np.ndarray:
        """The rows of k-space that partial Fourier leaves, ascending."""
        rows = np.arange(self.grid.matrix[0])
        count = int(np.ceil(self.partial_fourier * len(rows)))
        return rows[-count:] if self.omitted_side == "low" else rows[:count]

    def calibration_rows(self) -> np.ndarray:
        """The adjacent rows around the centre, ascending."""
        rows, first = self.covered(), self.grid.matrix[0] // 2 - self.n_calibration_lines // 2
        return rows[(rows >= first) & (rows < first + self.n_calibration_lines)]

    def rows(self) -> np.ndarray:
        """The rows that the trains measure, ascending."""
        rows = self.covered()
        regular = rows[(rows - self.grid.matrix[0] // 2) % self.acceleration == 0]
        return np.union1d(regular, self.calibration_rows()) if self.reference == "embedded" else regular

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

    @property
    def centre_echo(self) -> int:
        """The place of the centre of k-space in its train, from 0."""
        return int(np.argmax(self.trains()[self.centre_shot] == self.grid.matrix[0] // 2))


PAPER_SMALL = Protocol(Grid((64, 64), (260.0, 260.0)), 8, 2, 16, 6, "paper", 0.005)  # of method paper's own weights
