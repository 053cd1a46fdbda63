"""One head in the virtual scanner: what all slices of a stack share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from holdstill.errors import InputError
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.block import MISSES_THE_HEAD, Block
from holdstill.simulation.body import Body
from holdstill.simulation.coils import Helmet
from holdstill.simulation.head import fluid_of
from holdstill.simulation.layout import Layout, Schedule
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.pulsation import Pulsation
from holdstill.simulation.receiver import fine_axes_mm, fine_matrix
from holdstill.simulation.reference import ReferenceScan
from holdstill.simulation.spins import Physics, draw_head_phase, echo_amplitudes
from holdstill.simulation.trace import Trace

_MOST_ROTATION_DEG, _MOST_SHIFT_MM = 45.0, 100.0


class Acquisition:
    """A protocol, a head and its motion. Poses and points are those of `block`.

    Attributes
    ----------
    middles_s, poses
        (slice, shot) and (slice, shot, part, 4, 4): the middle of each train, and the poses of the body's parts then.
    reference_poses
        (part, 4, 4): those during a separate reference scan.
    healthy, tissue, fluid
        The head without its fluid, before and after lesions were planted; and its fluid, if that is told apart.
    axes_mm
        The simulation's pixels along phase and read.
    """

    def __init__(
        self,
        protocol: Protocol,
        layout: Layout,
        head: Volume,
        trace: Trace,
        physics: Physics,
        lesion_heights: Sequence[float],
        seed: int,
    ) -> None:
        # Every draw is made whatever is switched off, so that one switch changes one thing.
        rng, pulsing_rng, jaw_rng, reference_rng, coil_rng = (np.random.default_rng([seed, n]) for n in (0, 4, 5, 6, 7))
        self.protocol, self.layout, self.physics = protocol, layout, physics
        self.trains, self.schedule = protocol.trains() * layout.averages, Schedule.plan(protocol, layout)
        self.body = Body(trace, layout, physics, self.schedule.duration_s, jaw_rng)
        lengths = np.array([len(train) for train in self.trains])
        self.middles_s = self.schedule.starts_s + protocol.echo_spacing_s * (lengths - 1) / 2
        self.poses = self.body.poses_at(self.middles_s)
        met = self.body.poses_at(
            np.r_[self.middles_s.ravel(), self.schedule.starts_s.ravel() - protocol.echo_spacing_s]
        )
        _check_size(met[:, 0])
        self.reference = ReferenceScan.draw(reference_rng)
        self.reference_poses = self.body.poses_at(np.array(0.0))
        if physics.reference_pose and protocol.reference == "separate":
            self.reference_poses[::2] = self.reference.move @ self.reference_poses[::2]  # the trunk stays
        met = np.concatenate([met, self.reference_poses[None]])

        self._helmet = Helmet.draw(protocol.n_coils, rng)
        if physics.close_coil:
            self._helmet = Helmet.draw_close(protocol.n_coils, coil_rng)
        self.head_phase = draw_head_phase(rng) * physics.head_phase
        self.slice_phases = rng.normal(size=(layout.n_slices, 3)) * (0.002, 0.002, 2) * physics.slice_phase
        self.train_gains = np.exp(0.03j * rng.normal(size=self.middles_s.shape) * physics.train_phase)
        self.amplitudes, self.echo_gains = echo_amplitudes(protocol, physics)

        pixel_mm = np.array(protocol.grid.fov_mm) / fine_matrix(protocol.grid)
        fluid = fluid_of(head) if physics.fluid or layout.ti_s else None
        self.healthy = Block.resample(head, head.voxels - (0 if fluid is None else fluid), layout, pixel_mm, met)
        self.fluid = None if fluid is None else Block.resample(head, fluid, layout, pixel_mm, met)
        if max(block.voxels.max() for block in (self.healthy, self.fluid) if block) < 1e-3 * head.voxels.max():
            raise InputError(MISSES_THE_HEAD)
        self.tissue = self.healthy.with_lesions(lesion_heights, layout, rng) if lesion_heights else self.healthy
        self.pulsation = Pulsation(self.healthy, self.schedule.starts_s, pulsing_rng) if physics.pulsation else None
        half_mm = [abs(axis).max() for axis in self.healthy.axes_mm]
        reach_mm = float((abs(met[..., 1, :]) @ [*half_mm, 1]).max())
        self.axes_mm = fine_axes_mm(
            protocol.grid, reach_mm if physics.fold_over else min(reach_mm, protocol.grid.fov_mm[0] / 2)
        )

    def sensitivities(self, offset_mm: float) -> np.ndarray:
        """Complex (coil, phase, read) at `axes_mm`, in the slice at this offset."""
        stacking, phase, read = self.layout.axes()[:, [1, 0, 2]] * (-1, -1, 1)  # as the helmet has its points
        middle_mm = stacking * (self.layout.offset_mm + offset_mm * self.physics.coils_in_3d)
        return self._helmet.in_slice(np.array([phase, read, middle_mm]), self.axes_mm, np.zeros(3))


def _check_size(poses: np.ndarray) -> None:
    cosine = (np.trace(poses, axis1=-2, axis2=-1).min() - 2) / 2
    rotation_deg, shift_mm = np.degrees(np.arccos(np.clip(cosine, -1, 1))), abs(poses[..., :3, 3]).max()
    if not (rotation_deg <= _MOST_ROTATION_DEG and shift_mm <= _MOST_SHIFT_MM):
        raise InputError(
            f"the head rotates by {rotation_deg:.3g} deg and shifts by {shift_mm:.3g} mm, and a head in a coil stays "
            f"within {_MOST_ROTATION_DEG:g} deg and {_MOST_SHIFT_MM:g} mm: check the motion's units and scale"
        )
