"""Where the slices of a simulated stack lie, and when each is read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from holdstill.data import places_in_train
from holdstill.errors import InputError
from holdstill.raw.layout import check_limit
from holdstill.simulation.protocol import Protocol, check_choice
from holdstill.spelling import counted

Orientation = Literal["axial", "sagittal", "coronal"]
Counter = Literal["space", "time"]
_PAUSE_S = 0.06  # for excitation and spoiling, between one train and the next; less between short trains
_USUAL_TR_S = 5.0
# The directions of stacking, phase and read, as (left, posterior, superior).
_AXES = {
    "axial": ((0, 0, 1), (-1, 0, 0), (0, -1, 0)),
    "sagittal": ((1, 0, 0), (0, -1, 0), (0, 0, 1)),
    "coronal": ((0, 1, 0), (-1, 0, 0), (0, 0, 1)),
}


@dataclass(frozen=True)
class Layout:
    """A stack of parallel slices, centred on the brain.

    Attributes
    ----------
    tilt_deg
        A rotation of the stack about its phase axis, which takes the read axis toward the direction of stacking.
    tr_s
        By default 5 s, or as long as the slices need. The trains of a concatenation are spread evenly over it.
    concatenations
        The stack is read in this many passes, each of every n-th slice.
    averages
        All shots of a concatenation are read, and then read again.
    interleaved
        Whether every other slice of a concatenation is read first, and then those between.
    counter
        Whether the slice counter follows the slices' places or the order in which they are first read.
    centre_mm
        The mean of the slices' positions, as (left, posterior, superior). A real stack is seldom at zero.
    offset_mm
        How far the stack lies from the middle of the brain, along the direction of stacking.
    ti_s
        The time from a slice-selective inversion to its slice's excitation; None without inversions.
    """

    n_slices: int = 20
    thickness_mm: float = 4.0
    gap_mm: float = 1.0
    orientation: Orientation = "axial"
    tilt_deg: float = 0.0
    tr_s: float | None = None
    concatenations: int = 1
    averages: int = 1
    interleaved: bool = True
    counter: Counter = "space"
    centre_mm: tuple[float, float, float] = (2.0, -12.0, 20.0)
    offset_mm: float = 0.0
    ti_s: float | None = None

    def __post_init__(self) -> None:
        for name, kind in (("orientation", Orientation), ("counter", Counter)):
            check_choice(name, getattr(self, name), get_args(kind))
        check_limit("the number of images", self.n_slices)
        if min(self.n_slices, self.concatenations, self.averages) < 1:
            raise InputError("slices, concatenations and averages must each be at least 1")
        if self.concatenations > self.n_slices:
            raise InputError(f"{self.concatenations} concatenations are too many for {counted(self.n_slices, 'slice')}")
        if not 0.5 <= self.thickness_mm <= 20:
            raise InputError(f"the thickness must be between 0.5 and 20 mm, not {self.thickness_mm}")
        if not -self.thickness_mm < self.gap_mm <= 100:
            raise InputError(f"the gap must be above minus the thickness and at most 100 mm, not {self.gap_mm}")
        if not abs(self.tilt_deg) <= 90:
            raise InputError(f"the tilt must be between -90 and 90 deg, not {self.tilt_deg}")
        if self.tr_s is not None and not 0 < self.tr_s <= 60:
            raise InputError(f"TR is in seconds, and must be above 0 and at most 60, not {self.tr_s}")
        if not abs(self.offset_mm) <= 150:
            raise InputError(f"the offset must be between -150 and 150 mm, not {self.offset_mm}")

    @property
    def inversion_mm(self) -> float:
        """The width of an inverted slab: twice the slice's, if the next slice of the concatenation leaves room."""
        room_mm = self.concatenations * (self.thickness_mm + self.gap_mm)
        return float(np.clip(room_mm, 1.2 * self.thickness_mm, 2 * self.thickness_mm))

    def axes(self, tilted: bool = True) -> np.ndarray:
        """Rows (stacking, phase, read) of unit vectors in (left, posterior, superior)."""
        angle_rad = np.radians(self.tilt_deg if tilted else 0.0)
        cosine, sine = np.cos(angle_rad), np.sin(angle_rad)
        return np.array([[cosine, 0, -sine], [0, 1, 0], [sine, 0, cosine]]) @ _AXES[self.orientation]

    def passes(self) -> list[np.ndarray]:
        """For each concatenation, its slices' places in the stack, in the order that a TR reads them."""
        groups = [np.arange(first, self.n_slices, self.concatenations) for first in range(self.concatenations)]
        return [np.concatenate([each[::2], each[1::2]]) for each in groups] if self.interleaved else groups

    def offsets_mm(self) -> np.ndarray:
        """(slice,), by the slice counter: how far each lies from the middle, along the direction of stacking."""
        places = np.concatenate(self.passes()) if self.counter == "time" else np.arange(self.n_slices)
        return (places - (self.n_slices - 1) / 2) * (self.thickness_mm + self.gap_mm)

    def positions_mm(self) -> np.ndarray:
        """(slice, 3), by the slice counter: the centres as (left, posterior, superior)."""
        return np.array(self.centre_mm) + self.offsets_mm()[:, None] * self.axes()[0]


@dataclass(frozen=True, eq=False)
class Schedule:
    """When each train has its first echo, in seconds from the scan's first.

    Attributes
    ----------
    starts_s
        (slice, shot), by the slice counter. The shots of later averages count on from those of the first.
    concatenation
        Integer (slice,): the pass that reads each slice.
    """

    starts_s: np.ndarray
    concatenation: np.ndarray
    tr_s: float
    duration_s: float

    @classmethod
    def plan(cls, protocol: Protocol, layout: Layout) -> Schedule:
        """Raises `InputError` if the slices do not fit into the TR."""
        passes, n_shots = layout.passes(), protocol.n_shots * layout.averages
        check_limit("the number of readouts", layout.n_slices * layout.averages * len(protocol.rows()))
        train_s = protocol.echo_spacing_s * max(map(len, protocol.trains()))
        needed_s = round(len(passes[0]) * (train_s + min(_PAUSE_S, max(train_s, _PAUSE_S / 2))), 6)
        tr_s = max(_USUAL_TR_S, needed_s) if layout.tr_s is None else layout.tr_s
        if tr_s < needed_s:
            raise InputError(
                f"{len(passes[0])} slices with trains of {train_s:g} s need a TR of {needed_s:g} s, not {tr_s:g}: "
                "lengthen it, or use more concatenations or shots"
            )
        if layout.ti_s is not None and not 0 < layout.ti_s < tr_s - train_s:
            raise InputError(
                f"TI is in seconds, and must be above 0 and below the TR less a train, {tr_s - train_s:g}, "
                f"not {layout.ti_s:g}"
            )
        concatenation = np.repeat(np.arange(len(passes)), [len(each) for each in passes])
        within = np.concatenate([np.arange(len(each)) / len(each) for each in passes])
        # Each later concatenation begins with one TR that is not recorded, to reach its steady state.
        starts_s = tr_s * ((concatenation * (n_shots + 1) + within)[:, None] + np.arange(n_shots))
        order = np.argsort(np.concatenate(passes)) if layout.counter == "space" else np.arange(layout.n_slices)
        return cls(starts_s[order], concatenation[order], tr_s, float(starts_s.max() + train_s))

    def echoes_s(self, protocol: Protocol) -> np.ndarray:
        """(slice, line): when each echo is read."""
        lengths = np.resize([len(train) for train in protocol.trains()], self.starts_s.shape[1])
        shots = np.repeat(np.arange(len(lengths)), lengths)
        return self.starts_s[:, shots] + protocol.echo_spacing_s * places_in_train(shots)
