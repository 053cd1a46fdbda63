"""How much magnetisation a train finds, after the trains and inversions before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from holdstill.simulation.body import Shares, blended, rigid
from holdstill.simulation.layout import Layout, Schedule
from holdstill.simulation.spins import REFOCUSED_WIDTH, slice_profile


@dataclass(frozen=True, eq=False)
class Timeline:
    """The pulses that tissue of this T1 still feels when a slice is excited, as if its concatenation had always run.

    Attributes
    ----------
    ages_s, offsets_mm, widths_mm, inverts
        (pulse,), oldest first. A pulse that does not invert is a whole train, which saturates.
    """

    ages_s: np.ndarray
    offsets_mm: np.ndarray
    widths_mm: np.ndarray
    inverts: np.ndarray
    t1_s: float

    @classmethod
    def before(cls, number: int, layout: Layout, schedule: Schedule, t1_s: float) -> Timeline:
        """For the slice with this counter."""
        others = np.flatnonzero(schedule.concatenation == schedule.concatenation[number])
        n_cycles = 1 + int(3 * t1_s / schedule.tr_s)
        ages_s = (schedule.starts_s[number, 0] - schedule.starts_s[others, 0]) % schedule.tr_s
        ages_s = (ages_s + schedule.tr_s * np.arange(-1, n_cycles + 1)[:, None]).ravel()
        n_trains = len(ages_s)
        if layout.ti_s:
            ages_s = np.r_[ages_s, ages_s + layout.ti_s]
        order = np.argsort(-ages_s)
        order = order[(ages_s[order] > 0) & (ages_s[order] <= n_cycles * schedule.tr_s)]
        offsets_mm, inverts = layout.offsets_mm()[others[order % len(others)]], order >= n_trains
        widths_mm = np.where(inverts, layout.inversion_mm, REFOCUSED_WIDTH * layout.thickness_mm)
        return cls(ages_s[order], offsets_mm, widths_mm, inverts, t1_s)

    def where(self, chosen: np.ndarray) -> Timeline:
        """Only the pulses that are `chosen`."""
        offsets_mm, widths_mm = self.offsets_mm[chosen], self.widths_mm[chosen]
        return Timeline(self.ages_s[chosen], offsets_mm, widths_mm, self.inverts[chosen], self.t1_s)


@dataclass(frozen=True, eq=False)
class Pulses:
    """An excitation and the pulses before it, as they met the head.

    Attributes
    ----------
    planes
        (part, pulse, 4), with the excitation last: from the head's point (x, 1) to its distance from that slab.
    """

    timeline: Timeline
    planes: np.ndarray
    thickness_mm: float
    shares: Shares = rigid

    @classmethod
    def meeting(
        cls, timeline: Timeline, poses: np.ndarray, offset_mm: float, thickness_mm: float, shares: Shares
    ) -> Pulses:
        """Those that reach the slice at this offset. `poses` (pulse, part, 4, 4) end with the excitation's."""
        planes = poses[:, :, 0].swapaxes(0, 1).copy()
        planes[..., 3] -= np.r_[timeline.offsets_mm, offset_mm]
        apart = abs(planes[:, :-1] - planes[:, -1:])
        nearest_mm = (apart[..., 3] - 130 * apart[..., :3].sum(-1)).min(0)
        meets = nearest_mm < 1.05 * thickness_mm + timeline.widths_mm
        return cls(timeline.where(meets), planes[:, np.r_[meets, True]], thickness_mm, shares)

    def __call__(self, stacking_mm: np.ndarray, phase_mm: np.ndarray, read_mm: np.ndarray) -> np.ndarray:
        """The signal on this grid of the head's points, where a rested one in the middle of the slice gives 1."""
        cosines = blended(self.planes[..., :1] * (0, 0, 1), self.shares, phase_mm, read_mm)
        levels_mm = blended(self.planes[..., 1:], self.shares, phase_mm, read_mm)
        stacking, timeline = stacking_mm.astype(np.float32)[:, None, None], self.timeline
        distances_mm = (cosine * stacking + level for cosine, level in zip(cosines, levels_mm, strict=True))
        remaining = np.exp(np.diff(timeline.ages_s, append=0) / timeline.t1_s)
        magnetisation = np.ones((), np.float32)
        for left, width_mm, depth in np.c_[remaining, timeline.widths_mm, 1 + timeline.inverts].tolist():
            magnetisation = 1 - left * (1 - magnetisation * (1 - depth * slice_profile(next(distances_mm), width_mm)))
        return magnetisation * slice_profile(next(distances_mm), self.thickness_mm)
