"""A simulated stack of slices through one head that moves in three dimensions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from holdstill.raw.scan import RawScan
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.coils import draw_noise_mixer, white_noise
from holdstill.simulation.head import phantom_head
from holdstill.simulation.layout import Layout, Schedule
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.recording import draw_noise_scan, record_stack
from holdstill.simulation.sitting import Sitting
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
        (slice, shot, 3) as (read_mm, phase_mm, rotation_deg): the part of each pose that lies in the slice's plane,
        from that of its centre shot.
    kspaces
        If asked for, each slice's complex (coil, phase, read) k-space, of which `truths` is the image.
    views
        If asked for, each slice's (shot, phase, read) truth had the head stayed in the pose of each shot.
    """

    scan: RawScan
    still: RawScan
    truths: np.ndarray
    lesions: np.ndarray
    motion: list[dict[str, Any]]
    shots: np.ndarray
    kspaces: list[np.ndarray]
    views: list[np.ndarray]


def simulate_stack(
    protocol: Protocol,
    layout: Layout,
    head: Volume | None = None,
    trace: Trace | Drawn = "nod",
    seed: int = 0,
    *,
    physics: Physics | None = None,
    n_lesions: int = 0,
    lesion_heights: tuple[float, ...] = (0.3,),
    kspace: bool = False,
    views: bool = False,
) -> SimulatedStack:
    """Scan `head`, by default a phantom, while it follows `trace`, or a trace of that kind drawn from the seed."""
    protocol.check_size()
    physics, schedule = physics or Physics(), Schedule.plan(protocol, layout)
    head_rng, trace_rng, noise_rng = (np.random.default_rng([seed, stream]) for stream in (1, 2, 3))
    if not isinstance(trace, Trace):
        trace = draw_trace(trace, schedule.duration_s, trace_rng)
    if head is None:
        head = phantom_head(head_rng, float(np.clip(0.9 * min(protocol.grid.pixel_mm), 0.8, 2)))
    sitting = Sitting(protocol, layout, head, trace, physics, np.resize(lesion_heights, n_lesions).tolist(), seed)
    slices = [sitting.read(number, with_kspace=kspace, with_views=views) for number in range(layout.n_slices)]

    mixer = draw_noise_mixer(protocol.n_coils, noise_rng)
    level = np.sqrt(protocol.noise_fraction * np.mean([np.mean(abs(each.still_lines) ** 2) for each in slices]))
    mixer = (level * (mixer if physics.correlated_noise else np.eye(protocol.n_coils))).astype(np.complex64)
    for each in slices:
        noise = np.tensordot(mixer, white_noise(each.lines.shape, noise_rng), 1)
        each.lines[...] += noise
        each.still_lines[...] += noise
    noise_scan = draw_noise_scan(mixer, noise_rng) if physics.noise_scan and level else None
    return SimulatedStack(
        record_stack([each.lines for each in slices], noise_scan, protocol, layout, schedule),
        record_stack([each.still_lines for each in slices], noise_scan, protocol, layout, schedule),
        np.array([each.truth for each in slices]),
        np.array([each.lesions for each in slices]),
        _motion(sitting.middles_s, trace),
        _in_plane(sitting.poses, layout.offsets_mm(), protocol.centre_shot),
        [each.kspace for each in slices if each.kspace is not None],
        [each.views for each in slices if each.views is not None],
    )


def _motion(middles_s: np.ndarray, trace: Trace) -> list[dict[str, Any]]:
    order = np.argsort(middles_s, axis=None)
    times_s = middles_s.ravel()[order]
    poses = trace.at(times_s)
    turns_deg = Rotation.from_matrix(poses[:, :3, :3]).as_rotvec(degrees=True)
    numbers, shots = np.unravel_index(order, middles_s.shape)
    columns = (each.tolist() for each in (numbers, shots, times_s.round(6), poses[:, :3, 3] + 0.0, turns_deg + 0.0))
    names = ("slice", "shot", "time_s", "shift_mm", "rotation_deg")
    return [dict(zip(names, row, strict=True)) | {"reliable": True} for row in zip(*columns, strict=True)]


def _in_plane(poses: np.ndarray, offsets_mm: np.ndarray, centre_shot: int) -> np.ndarray:
    relative = poses @ np.linalg.inv(poses[:, centre_shot, None])
    shifts_mm = relative[..., 3] + relative[..., 0] * offsets_mm[:, None, None]
    turns_rad = np.arctan2(relative[..., 1, 2] - relative[..., 2, 1], relative[..., 1, 1] + relative[..., 2, 2])
    return np.stack([shifts_mm[..., 2], shifts_mm[..., 1], np.degrees(turns_rad)], -1)
