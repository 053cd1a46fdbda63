"""The signal of one slice of a stack, without noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from holdstill.simulation.acquisition import Acquisition
from holdstill.simulation.block import Block
from holdstill.simulation.body import blended, rigid, to_head
from holdstill.simulation.history import Pulses, Timeline
from holdstill.simulation.in_train import carried_along, key_echoes, slab_survival, speed_phase_rad
from holdstill.simulation.pulsation import Pulsation
from holdstill.simulation.receiver import Receiver, on_scan_grid, root_sum_of_squares
from holdstill.simulation.spins import FLUID_T1_S, T1_S, phase_factor, split_tissues
from holdstill.simulation.splines import sampled, upsampled

_N_KNOTS = 32  # along each axis, for what motion inside a train does to an echo
_IN_THE_HEAD = slice(3, -3, 5)  # the knots that tell how far it has moved


@dataclass(frozen=True, eq=False)
class CleanSlice:
    """As in `stack.SimulatedStack`.

    Attributes
    ----------
    lines, references
        (coil, line, read) of the scan and of the still scan. Without a separate reference scan, `references` is empty.
    """

    lines: list[np.ndarray]
    references: list[np.ndarray]
    truth: np.ndarray
    lesions: np.ndarray
    shading: np.ndarray
    kspace: np.ndarray | None
    views: np.ndarray | None


class SliceSignal:
    """The slice with this counter. Here a pose is (part, 4, 4), for the parts of the `body`."""

    def __init__(self, scan: Acquisition, number: int) -> None:
        self._scan, self._number, self._offset_mm = scan, number, float(scan.layout.offsets_mm()[number])
        self._shares, self._head_shares = scan.body.shares(self._offset_mm, scan.tissue.axes_mm[1:])
        sensitivities, grid = scan.sensitivities(self._offset_mm), scan.protocol.grid
        self._receiver = Receiver(grid, scan.axes_mm, sensitivities)
        self._shading = on_scan_grid(np.linalg.norm(sensitivities, axis=0), scan.axes_mm, grid)
        self._slice_phase_rad = blended(scan.slice_phases[number][None], rigid, *scan.axes_mm)
        self._timelines = [Timeline.before(number, scan.layout, scan.schedule, t1_s) for t1_s in (T1_S, FLUID_T1_S)]
        if not (scan.physics.spin_history or scan.layout.ti_s):
            self._timelines = [each.where(np.zeros(0, int)) for each in self._timelines]

    def read(self, *, with_kspace: bool, with_views: bool) -> CleanSlice:
        scan, centre = self._scan, self._scan.protocol.centre_shot
        gains, poses = scan.train_gains[self._number], scan.poses[self._number]
        lines = np.concatenate([self._train(shot) * np.complex64(gain) for shot, gain in enumerate(gains)], axis=1)

        rows = np.concatenate(scan.trains)
        echoes = np.concatenate([np.arange(len(train)) for train in scan.trains])
        line_gains = np.repeat(gains, [len(train) for train in scan.trains]) * scan.echo_gains[echoes]
        measured, firsts = np.unique(rows, return_index=True)
        all_rows = np.arange(scan.protocol.grid.matrix[0])
        filters = [np.interp(all_rows, measured, each[echoes[firsts]]).astype(np.float32) for each in scan.amplitudes]

        def kspace(images: np.ndarray) -> np.ndarray:
            first, *others = (self._receiver.kspace(image) * filters[n][:, None] for n, image in enumerate(images))
            return sum(others, first)

        at_rest = self._at_rest(scan.tissue, poses[centre])
        still = kspace(at_rest)
        truth = root_sum_of_squares(still)
        lesions = np.zeros_like(truth)
        if scan.tissue is not scan.healthy:
            healthy = self._at_rest(scan.healthy, poses[centre])
            if abs(healthy - at_rest).max() > 1e-4:
                lesions = truth - root_sum_of_squares(kspace(healthy))
        still_lines = still[:, rows] * line_gains.astype(np.complex64)[:, None]
        if scan.pulsation:
            pulsing = self._pulsing(scan.pulsation, at_rest.sum(0), poses[centre]) * line_gains[:, None]
            lines += pulsing
            still_lines += pulsing
        references = []
        if scan.protocol.reference == "separate":
            references = [self._reference(pose) for pose in (scan.reference_poses, poses[centre])]
        views = (
            truth if shot == centre else root_sum_of_squares(kspace(self._at_rest(scan.tissue, pose)))
            for shot, pose in enumerate(poses)
        )
        extras = still if with_kspace else None, np.array(list(views)) if with_views else None
        return CleanSlice([lines, still_lines], references, truth, lesions, self._shading, *extras)

    def _train(self, shot: int) -> np.ndarray:
        """Lines (coil, echo, read), before the train's own gain."""
        scan, physics, rows = self._scan, self._scan.physics, self._scan.trains[shot]
        times_s = scan.schedule.starts_s[self._number, shot] + scan.protocol.echo_spacing_s * np.arange(-1, len(rows))
        middle = scan.poses[self._number, shot]
        poses = scan.body.poses_at(times_s) if physics.motion_in_train else np.array([middle] * len(times_s))
        chosen = poses[0] if physics.carried_tissue else middle
        histories = [self._history(each, shot, times_s[0], chosen) for each in self._timelines[: 1 + bool(scan.fluid)]]
        cuts = self._cuts(scan.tissue, chosen, histories)

        # Where the chosen tissue is at each time, from where it is seen in the middle of the train.
        knots_mm = [np.linspace(axis[0], axis[-1], _N_KNOTS) for axis in scan.axes_mm]
        places = (poses @ self._carried(chosen, middle))[:, :, :3].swapaxes(0, 1)
        path_mm = blended(places, self._shares, *knots_mm)
        keys, shares = key_echoes(path_mm[..., _IN_THE_HEAD, _IN_THE_HEAD])
        images = np.stack([self._images(cuts, chosen, poses[1 + key]) for key in keys], 1)
        shares = scan.amplitudes[: len(images), None, : len(rows)] * shares * scan.echo_gains[: len(rows)]
        fields = self._echo_fields(path_mm, knots_mm)
        return self._receiver.train(
            images.reshape(-1, *images.shape[2:]),
            shares.reshape(-1, len(rows)),
            rows,
            upsampled(fields, knots_mm, scan.axes_mm) if abs(fields - 1).max() > 1e-4 else None,
        )

    def _echo_fields(self, path_mm: np.ndarray, knots_mm: list[np.ndarray]) -> np.ndarray:
        """Complex (echo, knot, knot): what the motion multiplies each echo's image by."""
        physics, thickness_mm = self._scan.physics, self._scan.layout.thickness_mm
        phases_rad = speed_phase_rad(path_mm, self._scan.protocol, thickness_mm, exact=physics.acceleration_phase)
        fields = np.exp(1j * carried_along(phases_rad, path_mm, knots_mm) * physics.speed_phase)
        if physics.carried_tissue:
            fields *= carried_along(slab_survival(path_mm, thickness_mm), path_mm, knots_mm).clip(min=0)
        return fields

    def _history(self, timeline: Timeline, shot: int, excited_s: float, chosen: np.ndarray) -> np.ndarray:
        """The poses (pulse, part, 4, 4) in which the earlier pulses met the head."""
        scan, inverts = self._scan, timeline.inverts
        times_s = np.where(inverts, excited_s, scan.middles_s[self._number, shot]) - timeline.ages_s
        moves = np.where(inverts, scan.physics.missed_inversion, scan.physics.spin_history)
        poses = np.tile(chosen, (len(moves), 1, 1, 1))
        if moves.any():
            poses[moves] = scan.body.poses_at(times_s[moves])
        return poses

    def _cuts(self, tissue: Block, chosen: np.ndarray, histories: list[np.ndarray] | None = None) -> list[np.ndarray]:
        """What an excitation takes from the tissue, and from any fluid. Without `histories`, the head never moved."""
        scan, cuts = self._scan, []
        for number, block in enumerate(filter(None, (tissue, scan.fluid))):
            timeline = self._timelines[number]
            earlier = histories[number] if histories else np.tile(chosen, (len(timeline.ages_s), 1, 1, 1))
            # An image is taken to show the steady state, so its brightness does not depend on the TR.
            steady = len(timeline.ages_s) and not scan.layout.ti_s
            recovery = 1 - np.exp(-scan.schedule.tr_s / timeline.t1_s) if steady else 1
            cuts.append(self._cut(block, timeline, np.concatenate([earlier, chosen[None]])) / np.float32(recovery))
        return cuts

    def _cut(self, block: Block, timeline: Timeline, poses: np.ndarray) -> np.ndarray:
        thickness_mm, shares = self._scan.layout.thickness_mm, self._head_shares
        pulses = Pulses.meeting(timeline, poses, self._offset_mm, thickness_mm, shares)
        planes = pulses.planes[:1] if shares is rigid else pulses.planes
        heights_mm = blended(-planes[:, -1, 1:] / planes[:, -1, :1], shares, *block.axes_mm[1:])
        # Where the parts of the body blend, the slice rises by as much as they differ.
        slope = abs(planes[..., 1:3]).max() + (abs(planes - planes[0]) @ (0, 2, 2, 0.02)).max()
        return block.cut(heights_mm, float(planes[0, -1, 0]), thickness_mm, pulses, float(slope))

    def _carried(self, chosen: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """(part, 4, 3): from (phase, read, 1) to the head's point, for tissue excited in `chosen`, seen in `pose`."""
        excited = to_head(chosen, self._offset_mm)
        return excited @ np.linalg.inv((pose @ excited)[:, 1:])

    def _points_mm(self, chosen: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """(3, phase, read): the head's point that each pixel shows."""
        return blended(self._carried(chosen, pose)[:, :3], self._shares, *self._scan.axes_mm)

    def _images(self, cuts: list[np.ndarray], chosen: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """Complex (kind, phase, read): the two tissues, and any fluid."""
        points_mm = self._points_mm(chosen, pose)
        tissue, *fluid = (sampled(cut, self._scan.tissue.axes_mm[1:], points_mm[1:]) for cut in cuts)
        phase = phase_factor(self._scan.head_phase, points_mm, self._slice_phase_rad)
        return np.array([*split_tissues(tissue), *fluid]) * phase

    def _at_rest(self, tissue: Block, pose: np.ndarray) -> np.ndarray:
        """`_images` of a head that has always been in this pose."""
        return self._images(self._cuts(tissue, pose), pose, pose)

    def _reference(self, pose: np.ndarray) -> np.ndarray:
        """A separate reference scan's lines (coil, line, read). It finds all tissue and fluid rested."""
        scan, points_mm = self._scan, self._points_mm(pose, pose)
        rested = self._timelines[0].where(np.zeros(0, int))
        cut = np.sum([self._cut(block, rested, pose[None]) for block in (scan.tissue, scan.fluid) if block], axis=0)
        image = scan.reference.image(sampled(cut, scan.tissue.axes_mm[1:], points_mm[1:]), points_mm)
        return self._receiver.kspace(image)[:, scan.protocol.calibration_rows()]

    def _pulsing(self, pulsation: Pulsation, image: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """What pulsation adds to the lines, before their gains. `image` shows the slice in `pose`."""
        scan, parts, lines = self._scan, pulsation.parts(image, self._points_mm(pose, pose)), []
        for shot, rows in enumerate(scan.trains):
            shares = pulsation.shares(self._number, shot, scan.protocol.echo_spacing_s * np.arange(len(rows)))
            lines.append(self._receiver.train(parts, shares * scan.amplitudes[1, : len(rows)], rows))
        return np.concatenate(lines, axis=1)
