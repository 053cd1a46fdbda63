"""The heads and the recorded motion from which random stacks are drawn."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from holdstill.simulation.anatomy import Volume, phantom_head
from holdstill.simulation.head import fluid_of
from holdstill.simulation.stack import SimulatedStack
from holdstill.simulation.trace import Trace
from holdstill_training.hybrid.stacks import draw_lone_slices, draw_stack
from holdstill_training.sources import Source

_FLUID_SHARE = 0.3  # few public heads have bright fluid, and every T2 and FLAIR scan has


@dataclass(frozen=True, eq=False)
class People:
    """Only a volume can be cut anew, so without one among the `sources` the head is drawn."""

    sources: list[Source]
    traces: list[Trace]

    @property
    def digest(self) -> str:
        """It tells these from any others."""
        names = "".join(each.digest for each in self.sources).encode()
        return hashlib.sha256(names + b"".join(each.poses.tobytes() for each in self.traces)).hexdigest()

    def stack(self, largest_matrix: int, rng: np.random.Generator, *, views: bool = False) -> SimulatedStack:
        """As `draw_stack`. A head from a raw scan keeps that scan's protocol."""
        head, source = self._pick(rng)
        return draw_stack(
            head, self.traces, largest_matrix, rng, views=views, sequence=source.sequence if source else None
        )

    def lone_slices(self, largest_matrix: int, rng: np.random.Generator) -> SimulatedStack:
        """As `draw_lone_slices`."""
        return draw_lone_slices(self._pick(rng)[0], self.traces, largest_matrix, rng)

    def _pick(self, rng: np.random.Generator) -> tuple[Volume, Source | None]:
        pool = self._with_fluid if rng.random() < _FLUID_SHARE else []
        if not (pool := pool or [each for each in self.sources if each.head]):
            return phantom_head(rng), None
        source = pool[rng.integers(len(pool))]
        assert source.head
        return source.head, source

    @cached_property
    def _with_fluid(self) -> list[Source]:
        return [each for each in self.sources if each.head and fluid_of(each.head) is not None]
