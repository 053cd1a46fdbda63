"""A simulated stack of slices through one head that moves in three dimensions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from holdstill.data import places_in_train
from holdstill.raw.scan import RawScan
from holdstill.simulation.acquisition import Acquisition
from holdstill.simulation.anatomy import Volume, phantom_head
from holdstill.simulation.faults import Faults
from holdstill.simulation.layout import Layout, Schedule
from holdstill.simulation.noise import Noise
from holdstill.simulation.phantom import Contrast
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.recording import record_stack
from holdstill.simulation.slice_signal import CleanSlice, SliceSignal
from holdstill.simulation.spins import Physics
from holdstill.simulation.trace import Drawn, Trace, draw_trace


@dataclass(frozen=True, eq=False)
class SimulatedStack:
    """A scan and its truth. Arrays follow the slice counter, and shots count on through the averages.

    Attributes
    ----------
    scan, still
        The scan; and the scan with the same noise had the head stayed, for each slice, in the pose of its centre shot.
        With averages, that is the centre shot of the first.
    truths
        (slice, phase, read): the root sum of squares of `still`, fully sampled and without noise, with its echo decay.
    lesions
        (slice, phase, read): what the planted lesions add to `truths`.
    motion
        The pose at the middle of every train, in time order, as the report's ``motion`` has it.
    shots
        (slice, shot, 3) as (read_mm, phase_mm, rotation_deg): the part of each pose that lies in-plane,
        from that of its centre shot.
    kspaces
        If asked for, each slice's complex (coil, phase, read) k-space, of which `truths` is the image.
    views
        If asked for, each slice's (shot, phase, read) truth had the head stayed in the pose of each shot.
    shadings
        (slice, phase, read): the root sum of squares of the coil sensitivities, which is 1 in the middle of the brain.
    echo_motion
        As `motion`, at every echo, and with its ``echo`` in the train, from 0. In all of these the pose is the skull's.
    reference_pose
        The ``shift_mm`` and ``rotation_deg`` of a separate reference scan. In `still`, it has the slice's own pose.
    faults
        Where the faults strike that are switched on.
    """

    scan: RawScan
    still: RawScan
    truths: np.ndarray
    lesions: np.ndarray
    motion: list[dict[str, Any]]
    shots: np.ndarray
    kspaces: list[np.ndarray]
    views: list[np.ndarray]
    shadings: np.ndarray
    echo_motion: list[dict[str, Any]]
    reference_pose: dict[str, Any] | None
    faults: Faults


def simulate_stack(
    protocol: Protocol,
    layout: Layout,
    head: Volume | Contrast | None = None,
    trace: Trace | Drawn = "nod",
    seed: int = 0,
    *,
    physics: Physics | None = None,
    n_lesions: int = 0,
    lesion_heights: tuple[float, ...] = (0.3,),
    kspace: bool = False,
    views: bool = False,
) -> SimulatedStack:
    """Scan `head`, or a phantom of that contrast, while it follows `trace`, or one of that kind drawn from the seed."""
    protocol.check_size()
    physics, schedule = physics or Physics(), Schedule.plan(protocol, layout)
    head_rng, trace_rng = (np.random.default_rng([seed, stream]) for stream in (1, 2))
    if not isinstance(trace, Trace):
        trace = draw_trace(trace, schedule.duration_s, trace_rng)
    if not isinstance(head, Volume):
        # An inversion makes a FLAIR image of a T2-weighted head.
        contrast = "t2" if layout.ti_s and head in (None, "flair") else head or "flair"
        head = phantom_head(head_rng, float(np.clip(0.9 * min(protocol.grid.pixel_mm), 0.8, 2)), contrast)
    scan = Acquisition(protocol, layout, head, trace, physics, np.resize(lesion_heights, n_lesions).tolist(), seed)
    slices = [SliceSignal(scan, n).read(with_kspace=kspace, with_views=views) for n in range(layout.n_slices)]
    noise_scan, faults = _spoil(slices, scan, seed)

    te_s = protocol.echo_spacing_s * (1 + protocol.centre_echo)
    moving, still = (
        record_stack(
            [each.lines[twin] for each in slices],
            [each.references[twin] for each in slices if each.references],
            noise_scan,
            protocol,
            layout,
            schedule,
            te_s,
        )
        for twin in (0, 1)
    )
    shots, frame = np.repeat(np.arange(len(scan.trains)), [len(train) for train in scan.trains]), np.eye(4)
    echoes_s, frame[:3, :3] = schedule.echoes_s(protocol), layout.axes()
    echo_poses = trace.at(echoes_s if physics.motion_in_train else scan.middles_s[:, shots])
    return SimulatedStack(
        moving,
        still,
        np.array([each.truth for each in slices]),
        np.array([each.lesions for each in slices]),
        _motion(scan.middles_s, trace.at(scan.middles_s), shot=np.arange(len(scan.trains)), reliable=np.array(True)),
        _in_plane(scan.poses[:, :, 0], layout.offsets_mm(), protocol.centre_shot),
        [each.kspace for each in slices if each.kspace is not None],
        [each.views for each in slices if each.views is not None],
        np.array([each.shading for each in slices]),
        _motion(echoes_s, echo_poses, shot=shots, echo=places_in_train(shots)),
        _entries(frame.T @ scan.reference_poses[:1] @ frame)[0] if protocol.reference == "separate" else None,
        faults,
    )


def _spoil(slices: list[CleanSlice], scan: Acquisition, seed: int) -> tuple[np.ndarray | None, Faults]:
    """Add the faults and the noise in place. Returns the noise scan, if there is one, and the faults."""
    protocol, physics, signals = scan.protocol, scan.physics, [each.lines[1] for each in slices]
    noise_rng, fault_rng = (np.random.default_rng([seed, stream]) for stream in (3, 8))
    noise = Noise.draw(protocol.n_coils, noise_rng, correlated=physics.correlated_noise)
    noise, unit = noise.scaled(protocol.noise_fraction, signals), float(np.sqrt(np.mean([np.var(s) for s in signals])))
    faults = Faults.draw(protocol.n_coils, scan.schedule.duration_s, fault_rng)
    for each, times_s in zip(slices, scan.schedule.echoes_s(protocol), strict=True):
        faults.strike(each.lines, times_s, unit, physics, fault_rng)
        for twins in filter(None, (each.lines, each.references)):
            noise.add(twins, noise_rng)
    return noise.scan(noise_rng) if physics.noise_scan else None, faults


def _motion(times_s: np.ndarray, poses: np.ndarray, **labels: np.ndarray) -> list[dict[str, Any]]:
    """Entries in time order, for `times_s` (slice, n), `poses` (slice, n, 4, 4) and `labels` (n,)."""
    order = np.argsort(times_s, axis=None)
    labels = {"slice": np.arange(len(times_s))[:, None], **labels, "time_s": times_s.round(6)}
    rows = zip(*(np.broadcast_to(each, times_s.shape).ravel()[order].tolist() for each in labels.values()), strict=True)
    entries = _entries(poses.reshape(-1, 4, 4)[order])
    return [dict(zip(labels, row, strict=True)) | entry for row, entry in zip(rows, entries, strict=True)]


def _entries(poses: np.ndarray) -> list[dict[str, Any]]:
    rotations_deg = Rotation.from_matrix(poses[:, :3, :3]).as_rotvec(degrees=True)
    pairs = zip((poses[:, :3, 3] + 0.0).tolist(), (rotations_deg + 0.0).tolist(), strict=True)
    return [{"shift_mm": shift_mm, "rotation_deg": rotation_deg} for shift_mm, rotation_deg in pairs]


def _in_plane(poses: np.ndarray, offsets_mm: np.ndarray, centre_shot: int) -> np.ndarray:
    relative = poses @ np.linalg.inv(poses[:, centre_shot, None])
    shifts_mm = relative[..., 3] + relative[..., 0] * offsets_mm[:, None, None]
    rotations_rad = np.arctan2(relative[..., 1, 2] - relative[..., 2, 1], relative[..., 1, 1] + relative[..., 2, 2])
    return np.stack([shifts_mm[..., 2], shifts_mm[..., 1], np.degrees(rotations_rad)], -1)
