"""One head in the virtual scanner, read slice by slice without noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from holdstill.errors import InputError
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.block import Block, spline_basis
from holdstill.simulation.coils import Helmet
from holdstill.simulation.layout import ECHO_SPACING_S, Layout, Schedule
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.pulsation import Pulsation
from holdstill.simulation.receiver import Receiver, fine_axes_mm, fine_matrix, root_sum_of_squares
from holdstill.simulation.spins import T1_S, Physics, Pulses, draw_head_phase, echo_amplitudes, split_tissues
from holdstill.simulation.trace import Trace

_MOST_TURN_DEG, _MOST_SHIFT_MM = 45.0, 100.0
_POSE_SPACING_MM = 0.2  # inside a train, the head is drawn again each time it has moved this far


@dataclass(frozen=True, eq=False)
class CleanSlice:
    """Lines (coil, line, read) in the order of their acquisition, and the rest as in `stack.SimulatedStack`."""

    lines: np.ndarray
    still_lines: np.ndarray
    truth: np.ndarray
    lesions: np.ndarray
    kspace: np.ndarray | None
    views: np.ndarray | None


class Sitting:
    """A protocol, a head and its motion. Poses and points are those of `block`.

    Attributes
    ----------
    middles_s, poses
        (slice, shot) and (slice, shot, 4, 4): the middle of each train, and the head's pose then.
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
        self._protocol, self._layout, self._trace, self._physics = protocol, layout, trace, physics
        self._trains, self._offsets_mm = protocol.trains() * layout.averages, layout.offsets_mm()
        self._frame = np.eye(4)
        self._frame[:3, :3] = layout.axes()
        self.schedule = Schedule.plan(protocol, layout)
        self.middles_s = self.schedule.starts_s + ECHO_SPACING_S * (np.array([len(t) for t in self._trains]) - 1) / 2
        self.poses = self._poses_at(self.middles_s)
        _check_size(self.poses)

        # Every draw is made whatever is switched off, so that one switch changes one thing.
        rng = np.random.default_rng([seed, 0])
        self._helmet = Helmet.draw(protocol.n_coils, rng)
        self._head_phase = draw_head_phase(rng) * physics.head_phase
        self._slice_phases = rng.normal(size=(layout.n_slices, 3)) * (0.002, 0.002, 2) * physics.slice_phase
        self._train_gains = np.exp(0.03j * rng.normal(size=self.middles_s.shape) * physics.train_phase)
        self._amplitudes, self._echo_gains = echo_amplitudes(protocol, physics)

        pixel_mm = np.array(protocol.grid.fov_mm) / fine_matrix(protocol.grid)
        self._healthy = Block.resample(head, layout, pixel_mm, self.poses)
        self._block = self._healthy.with_lesions(lesion_heights, layout, rng) if lesion_heights else self._healthy
        self._pulsation = None
        if physics.pulsation:
            self._pulsation = Pulsation(self._healthy, self.schedule.starts_s, np.random.default_rng([seed, 4]))
        reach_mm = self._phase_reach_mm()
        self._axes_mm = fine_axes_mm(
            protocol.grid, reach_mm if physics.fold_over else min(reach_mm, protocol.grid.fov_mm[0] / 2)
        )
        # An image is taken to show the head in the steady state, so its brightness does not depend on the TR.
        self._recovery = np.float32(1 - np.exp(-self.schedule.tr_s / T1_S) * physics.spin_history)

    def read(self, number: int, *, with_kspace: bool, with_views: bool) -> CleanSlice:
        """The slice with this counter."""
        receiver, gains = self._receiver(number), self._train_gains[number]
        trains = [self._train(receiver, number, shot) * np.complex64(gain) for shot, gain in enumerate(gains)]

        rows = np.concatenate(self._trains)
        echoes = np.concatenate([np.arange(len(train)) for train in self._trains])
        line_gains = np.repeat(gains, [len(train) for train in self._trains]) * self._echo_gains[echoes]
        measured, firsts = np.unique(rows, return_index=True)
        all_rows = np.arange(self._protocol.grid.matrix[0])
        filters = [np.interp(all_rows, measured, each[echoes[firsts]]).astype(np.float32) for each in self._amplitudes]

        def kspace(images: np.ndarray) -> np.ndarray:
            short, long = (receiver.kspace(image) * each[:, None] for image, each in zip(images, filters, strict=True))
            return short + long

        centre = self._protocol.centre_shot
        at_rest = self._at_rest(self._block, number, centre)
        still = kspace(at_rest)
        truth = root_sum_of_squares(still)
        lesions = np.zeros_like(truth)
        if self._block is not self._healthy:
            healthy = self._at_rest(self._healthy, number, centre)
            if abs(healthy - at_rest).max() > 1e-4:
                lesions = truth - root_sum_of_squares(kspace(healthy))
        lines, still_lines = np.concatenate(trains, axis=1), still[:, rows] * line_gains.astype(np.complex64)[:, None]
        if self._pulsation:
            pulsing = self._pulsing(self._pulsation, receiver, number, at_rest.sum(0)) * line_gains[:, None]
            lines += pulsing
            still_lines += pulsing
        views = (
            truth if shot == centre else root_sum_of_squares(kspace(self._at_rest(self._block, number, shot)))
            for shot in range(len(gains))
        )
        extras = still if with_kspace else None, np.array(list(views)) if with_views else None
        return CleanSlice(lines, still_lines, truth, lesions, *extras)

    def _train(self, receiver: Receiver, number: int, shot: int) -> np.ndarray:
        rows, middle = self._trains[shot], self.poses[number, shot]
        echoes = np.arange(len(rows))
        poses, shares = middle[None], np.ones((1, len(rows)))
        if self._physics.motion_in_train:
            start_s = self.schedule.starts_s[number, shot]
            steps = np.diff(self._poses_at(start_s + ECHO_SPACING_S * echoes), axis=0)
            path_mm = np.linalg.norm(steps[:, 1:3] * (70, 70, 70, 1), axis=(1, 2)).sum()
            if path_mm > 1e-3:
                knots = np.linspace(0, echoes[-1], min(len(rows), 2 + int(path_mm / _POSE_SPACING_MM)))
                poses = self._poses_at(start_s + ECHO_SPACING_S * knots)
                shares = np.array([np.interp(echoes, knots, each) for each in np.eye(len(knots))])
        images = self._images(self._block, number, self._pulses(number, shot), middle, poses)
        shares = self._amplitudes[:, None, echoes] * shares * self._echo_gains[echoes]
        return receiver.train(images, shares.reshape(-1, len(rows)), rows)

    def _pulsing(self, pulsation: Pulsation, receiver: Receiver, number: int, image: np.ndarray) -> np.ndarray:
        """What pulsation adds to a slice's lines, before their gains. `image` is its centre shot's view."""
        to_head, (y_mm, x_mm) = self._to_head(number, self.poses[number, self._protocol.centre_shot]), self._axes_mm
        points_mm = np.array([a * y_mm[:, None] + b * x_mm + c for a, b, c in to_head[:3]])
        parts, lines = pulsation.parts(image, points_mm), []
        for shot, rows in enumerate(self._trains):
            echoes = np.arange(len(rows))
            shares = pulsation.shares(number, shot, ECHO_SPACING_S * echoes) * self._amplitudes[1, echoes]
            lines.append(receiver.train(parts, shares, rows))
        return np.concatenate(lines, axis=1)

    def _to_head(self, number: int, pose: np.ndarray) -> np.ndarray:
        """(4, 3): from a slice's (phase, read, 1) to the head's point."""
        return np.linalg.inv(pose) @ np.array([[0, 0, self._offsets_mm[number]], [1, 0, 0], [0, 1, 0], [0, 0, 1]])

    def _at_rest(self, block: Block, number: int, shot: int) -> np.ndarray:
        """Images (tissue, phase, read) of a head that has always been where this shot saw it."""
        pose = self.poses[number, shot]
        return self._images(block, number, self._pulses(number, shot, pose), pose, pose[None])

    def _images(self, block: Block, number: int, pulses: Pulses, middle: np.ndarray, poses: np.ndarray) -> np.ndarray:
        """Complex (tissue and pose, phase, read): the tissue that the slice holds in pose `middle`, seen in `poses`."""
        slope = float(abs(pulses.planes[:, 1:3]).max())
        cut = block.cut(pulses.planes[-1], self._layout.thickness_mm, pulses, slope) / self._recovery
        to_head = self._to_head(number, middle)
        views = [block.view(cut, to_head[1:] @ np.linalg.inv((pose @ to_head)[1:]), self._axes_mm) for pose in poses]

        terms = to_head.T @ self._head_phase @ to_head
        terms[2] += self._slice_phases[number]
        (yy, yx, y1), (_, xx, x1), (_, _, constant) = (terms + terms.T).astype(np.float32)
        y, x = np.ix_(*(axis.astype(np.float32) for axis in self._axes_mm))
        phase_rad = (yy / 2 * y + y1) * y + constant / 2 + (xx / 2 * x + x1 + yx * y) * x
        phase = np.stack([np.cos(phase_rad), np.sin(phase_rad)], -1).view(np.complex64)[..., 0]
        return split_tissues(np.array(views)).reshape(-1, *phase.shape) * phase

    def _pulses(self, number: int, shot: int, held: np.ndarray | None = None) -> Pulses:
        """This train and those before it, as if its concatenation had always run; the head moves, or is `held`."""
        schedule, numbers, ages_s = self.schedule, np.array([number]), np.zeros(1)
        if self._physics.spin_history:
            others = np.flatnonzero(schedule.concatenation == schedule.concatenation[number])
            cycles = np.arange(2 + int(3 * T1_S / schedule.tr_s))[:, None]
            ages_s = (schedule.starts_s[number, 0] - schedule.starts_s[others, 0]) % schedule.tr_s
            ages_s = (ages_s + cycles * schedule.tr_s).ravel()
            order = np.argsort(-ages_s)[-1 - len(others) * (len(cycles) - 1) :]
            numbers, ages_s = np.tile(others, len(cycles))[order], ages_s[order]
        times_s = self.middles_s[number, shot] - ages_s
        planes = self._poses_at(times_s)[:, 0] if held is None else np.tile(held[0], (len(times_s), 1))
        planes[:, 3] -= self._offsets_mm[numbers]
        apart = abs(planes - planes[-1])
        meets = apart[:, 3] - 130 * apart[:, :3].sum(1) < 2.2 * self._layout.thickness_mm
        return Pulses(planes[meets], times_s[meets], self._layout.thickness_mm)

    def _receiver(self, number: int) -> Receiver:
        knots = [np.linspace(axis[0], axis[-1], 40) for axis in self._axes_mm]
        offset_mm = self._offsets_mm[number] * self._physics.coils_in_3d
        points = np.stack(np.broadcast_arrays(offset_mm, knots[0][:, None], knots[1]), -1) @ self._layout.axes()
        maps = self._helmet.sensitivities(points[..., [1, 0, 2]] * (-1, -1, 1))
        maps = (maps / np.linalg.norm(self._helmet.sensitivities(np.zeros((1, 1, 3))))).astype(np.complex64)
        along_phase, along_read = (spline_basis(*each) for each in zip(knots, self._axes_mm, strict=True))
        maps = np.ascontiguousarray((along_phase @ maps).transpose(2, 0, 1))
        fine = along_read @ maps.view(np.float32).reshape(len(maps), -1)
        return Receiver(self._protocol.grid, self._axes_mm, fine.view(np.complex64).reshape(-1, *maps.shape[1:]))

    def _poses_at(self, times_s: np.ndarray) -> np.ndarray:
        return self._frame @ self._trace.at(times_s) @ self._frame.T

    def _phase_reach_mm(self) -> float:
        """How far from the middle the head's volume ever comes along the phase axis."""
        half_mm = [abs(axis).max() for axis in self._block.axes_mm]
        return float((abs(self.poses[..., 1, :]) @ [*half_mm, 1]).max())


def _check_size(poses: np.ndarray) -> None:
    cosine = (np.trace(poses, axis1=-2, axis2=-1).min() - 2) / 2
    turn_deg, shift_mm = np.degrees(np.arccos(np.clip(cosine, -1, 1))), abs(poses[..., :3, 3]).max()
    if not (turn_deg <= _MOST_TURN_DEG and shift_mm <= _MOST_SHIFT_MM):
        raise InputError(
            f"the head turns by {turn_deg:.3g} deg and shifts by {shift_mm:.3g} mm, and a head in a coil stays within "
            f"{_MOST_TURN_DEG:g} deg and {_MOST_SHIFT_MM:g} mm: check the motion's units and scale"
        )
