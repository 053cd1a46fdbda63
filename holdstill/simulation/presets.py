"""The sequences of a routine brain examination."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from holdstill.data import Grid
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.layout import Layout
from holdstill.simulation.phantom import Contrast
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.spins import Physics
from holdstill.simulation.stack import SimulatedStack, simulate_stack
from holdstill.simulation.trace import Drawn, Trace

_LEAST_SHOTS = 4


@dataclass(frozen=True)
class Preset:
    """A sequence, its coil, and the contrast that the phantom has in it."""

    protocol: Protocol
    layout: Layout
    contrast: Contrast = "t2"
    physics: Physics = Physics()  # noqa: RUF009 (it is frozen)

    def simulate(
        self, trace: Trace | Drawn = "nod", seed: int = 0, head: Volume | None = None, **options: Any
    ) -> SimulatedStack:
        """`simulate_stack`, which takes the other options."""
        options = {"physics": self.physics} | options
        return simulate_stack(self.protocol, self.layout, head or self.contrast, trace, seed, **options)

    def shrunk(self, n_slices: int = 6, pixel_mm: float = 3.0, n_coils: int = 10) -> Preset:
        """A quick likeness, with the same field of view, slices and TR. Trains shorten only to leave four shots."""
        n_rows, n_columns = (2 * round(fov_mm / pixel_mm / 2) for fov_mm in self.protocol.grid.fov_mm)
        grid, n_echoes = Grid((n_rows, n_columns), self.protocol.grid.fov_mm), len(self.protocol.trains()[0])
        protocol = replace(self.protocol, grid=grid, n_coils=n_coils, n_shots=1)
        protocol = replace(protocol, n_shots=max(-(-len(protocol.rows()) // n_echoes), _LEAST_SHOTS))
        layout = replace(self.layout, n_slices=n_slices, concatenations=min(self.layout.concatenations, n_slices))
        return replace(self, protocol=protocol, layout=layout)


_AXIAL = Protocol(Grid((232, 256), (208.0, 230.0)), 20, 2, 24, 8, "interleaved", 0.002)
_SQUARE = replace(_AXIAL, grid=Grid((256, 256), (240.0, 240.0)), n_shots=10)
PRESETS = {
    "t2": Preset(replace(_AXIAL, n_coils=32), Layout(30, tr_s=6.6), physics=Physics(close_coil=True)),
    "flair": Preset(replace(_AXIAL, noise_fraction=0.008), Layout(28, tr_s=9.0, concatenations=2, ti_s=2.37), "flair"),
    "t1": Preset(
        replace(_AXIAL, grid=Grid((192, 256), (200.0, 230.0)), n_shots=36, order="centric"),
        Layout(20, 5.0, 1.5, tr_s=0.6, concatenations=2),
        "t1",
    ),
    "sagittal": Preset(_SQUARE, Layout(25, orientation="sagittal", tr_s=5.0)),
    "coronal": Preset(_AXIAL, Layout(30, 4.0, 1.2, "coronal", tr_s=6.6)),
}
