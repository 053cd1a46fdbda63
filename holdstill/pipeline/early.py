"""What is known of a stack before its verdict."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from holdstill.data import SliceData
from holdstill.estimation.measurements import Measurements
from holdstill.model.batches import padded
from holdstill.model.model import Model
from holdstill.model.whitening import VirtualCoils
from holdstill.quality.forecast import is_trouble_likely
from holdstill.quality.verdict import provisional_line
from holdstill.raw.stacks import StackPlan

Whitened = tuple[SliceData, VirtualCoils]


@dataclass(frozen=True, eq=False)
class Early:
    """The coarse motion of a stack from its first trains, with its slices as they were, and its provisional line."""

    slices: Sequence[Whitened]
    model: Model
    line: str

    def start_for(self, slices: Sequence[Whitened], measurements: Measurements) -> tuple[Model, Tensor] | None:
        """As `coarse_motion` takes it; None unless the whole scan is read as its first part was."""
        pairs, lines = list(zip(self.slices, slices, strict=True)), measurements.lines
        if self.model.lines.device != lines.device or not all(
            _goes_on(old[0], new[0]) and len(old[1].unmixing) == len(new[1].unmixing) for old, new in pairs
        ):
            return None
        n_old = self.model.sensitivities.of_all_coils().shape[3]
        ways = [
            padded(new.mixing @ old.unmixing * (old.unit / new.unit), lines.n_coils, n_old)
            for (_, old), (_, new) in pairs
        ]
        return self.model, torch.stack(ways).to(lines.device)


class Live(NamedTuple):
    """For a stack that someone waits for. `announce` is given its provisional line."""

    early: Early | None
    announce: Callable[[str], None]


def _goes_on(old: SliceData, new: SliceData) -> bool:
    assert old.shots is not None
    assert new.shots is not None
    count = len(old.rows)
    alike = np.array_equal(old.rows, new.rows[:count]) and np.array_equal(old.shots, new.shots[:count])
    return alike and old.grid == new.grid


def provisional(coarse: Model, plan: StackPlan, *, whole: bool) -> str:
    """The provisional line."""
    poses, counts = coarse.poses.values.cpu().double().numpy(), map(len, plan.layout.times_s)
    motion = [
        train for n, count in enumerate(counts) for train in plan.in_patient(n, poses[n, :count], [False] * count)
    ]
    return provisional_line(motion, trouble=is_trouble_likely(coarse), whole=whole)
