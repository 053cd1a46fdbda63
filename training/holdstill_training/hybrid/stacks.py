"""Random stacks to scan: a head, how it lies and moves, and the protocol."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from holdstill.data import Grid
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.layout import Layout, Orientation, Schedule
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.spins import Physics
from holdstill.simulation.stack import SimulatedStack, simulate_stack
from holdstill.simulation.trace import Trace, draw_trace
from holdstill_training.hybrid.variety import draw_protocol, log_uniform, vary_head

_STEP_S = 0.1
_LARGEST = 11.0  # mm and deg
_EFFECT_SHARES = {
    "train_phase": 0.7,
    "uneven_echoes": 0.6,
    "echo_decay": 0.8,
    "pulsation": 0.7,
}
_PHYSICS = Physics(carried_tissue=False, speed_phase=False, fluid=False, neck=False)  # as for the shipped weights


def draw_stack(head: Volume, traces: list[Trace], largest_matrix: int, rng: np.random.Generator) -> SimulatedStack:
    """A short stack, since each has its own coil, contrast and motion, and its ends are the hardest slices."""
    protocol = draw_protocol(rng, largest_matrix, stack=True)
    # Only a head that is sharp along its axis can be cut in another direction.
    orientations: list[Orientation] = ["axial", "sagittal", "coronal"]
    orientation = orientations[rng.choice(3, p=[0.5, 0.25, 0.25])] if head.voxel_mm[2] < 2 else "axial"
    if orientation == "sagittal":
        protocol = replace(protocol, grid=Grid(protocol.grid.matrix, (max(protocol.grid.fov_mm),) * 2))
    layout = _draw_layout(protocol, orientation, rng)
    head = vary_head(head, rng)

    trace = _draw_motion(traces, Schedule.plan(protocol, layout).duration_s, rng)
    # The simulator centres a stack on the brain, and a real one also holds the top of the head, or its side.
    height_mm = head.voxels.shape[2] * head.voxel_mm[2]
    room_mm = min(height_mm / 2, 72) + 5 - float(layout.offsets_mm().max())
    along = abs(layout.axes(tilted=False)[0])
    place_mm = rng.normal(size=3) * 4 + along * max(room_mm, 0) * rng.uniform(-1, 0.7)
    trace = Trace(trace.times_s, trace.poses + np.r_[place_mm, rng.normal(size=3) * 4])
    physics = replace(_PHYSICS, **{effect: rng.random() < share for effect, share in _EFFECT_SHARES.items()})
    return simulate_stack(protocol, layout, head, trace, int(rng.integers(1 << 31)), physics=physics, kspace=True)


def _draw_layout(protocol: Protocol, orientation: Orientation, rng: np.random.Generator) -> Layout:
    n_slices, thickness_mm = int(rng.integers(8, 13)), float(rng.choice([2, 3, 3, 4, 4, 4, 5, 5, 6]))
    gap_mm, concatenations = thickness_mm * rng.choice([0, 0.1, 0.2, 0.25, 0.3, 0.5]), 1 + int(rng.random() < 0.15)
    shortest_s = n_slices / concatenations * (protocol.echo_spacing_s * max(map(len, protocol.trains())) + 0.08) + 0.5
    tr_s = max(rng.uniform(2.5, 8 if protocol.order == "paper" else 5.5), shortest_s)
    return Layout(n_slices, thickness_mm, float(gap_mm), orientation, rng.normal() * 6, tr_s, concatenations)


def _draw_motion(traces: list[Trace], duration_s: float, rng: np.random.Generator) -> Trace:
    """A recorded or drawn trace, scaled and rotated, and now and then with a sudden step in it."""
    times_s = np.arange(0, duration_s + _STEP_S, _STEP_S)
    if traces and rng.random() < 0.7:
        trace = traces[rng.integers(len(traces))]
        span_s = min(rng.uniform(25, 60), float(np.ptp(trace.times_s)))
        # Of a few windows, the liveliest: most of a recording is quiet.
        starts_s = trace.times_s[0] + rng.uniform(0, np.ptp(trace.times_s) - span_s, 3)
        windows = [trace.poses_at(start_s + times_s * span_s / duration_s) for start_s in starts_s]
        poses = max(windows, key=lambda each: each.std(0).sum())[:: rng.choice([-1, 1])]
    else:
        poses = draw_trace("nod", duration_s, rng).poses_at(times_s)
    rotation = Rotation.from_rotvec(rng.normal(size=3) * rng.choice([0.15, 0.15, 1.5])).as_matrix()
    poses = ((poses - poses.mean(0)).reshape(-1, 2, 3) @ rotation).reshape(-1, 6) * rng.choice([-1, 1])
    size = log_uniform(rng, 0.05, 0.5) if rng.random() < 0.15 else log_uniform(rng, 0.5, 3.5)
    poses *= size / np.linalg.norm(poses.std(0)).clip(min=1e-6)
    if rng.random() < 0.2:
        in_plane = rng.random() < 0.5
        step = rng.uniform(-1, 1, 6) * (np.array([10, 10, 0, 0, 0, 10]) if in_plane else 4)
        share = np.clip((times_s - rng.uniform(0.2, 0.8) * duration_s) / rng.uniform(0.2, 0.6), 0, 1)
        poses = poses * (0.1 if in_plane else 0.5) + np.outer(share - 0.5, step)
    return Trace(times_s, poses * min(1, _LARGEST / np.ptp(poses, axis=0).max().clip(min=1e-6)))
