"""Random stacks of a whole examination: a head, how it lies, the sequence and the coil."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from holdstill.data import Grid
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.head import fluid_of
from holdstill.simulation.layout import Layout, Orientation, Schedule
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.spins import FLUID_T1_S, Physics
from holdstill.simulation.stack import SimulatedStack, simulate_stack
from holdstill.simulation.trace import Trace
from holdstill_training.hybrid.motion import draw_motion
from holdstill_training.hybrid.variety import draw_protocol, log_uniform, vary_head

_EFFECT_SHARES = {
    "train_phase": 0.7,
    "uneven_echoes": 0.6,
    "echo_decay": 0.8,
    "pulsation": 0.6,
    "close_coil": 0.5,
    "acceleration_phase": 0.3,
    "jaw": 0.2,
    "coil_dropout": 0.02,
    "noisy_coil": 0.02,
    "zipper": 0.04,
}
_INVERTED_SHARE, _SHORT_TRAINS_SHARE = 0.45, 0.3  # of the heads with bright fluid, and of the others
_MOST_SLICES = 12
_ONE_SIDED_SHARE, _SEPARATE_SHARE = 0.08, 0.08


def draw_stack(
    head: Volume,
    traces: list[Trace],
    largest_matrix: int,
    rng: np.random.Generator,
    *,
    views: bool = False,
    sequence: tuple[Protocol, Layout] | None = None,
) -> SimulatedStack:
    """A short stack, since each has its own coil, contrast and motion, and its ends are the hardest slices.

    It has the given `sequence`, or else one that is drawn.
    """
    protocol, head = draw_protocol(rng, largest_matrix, stack=True), vary_head(head, rng)
    protocol, layout = sequence or _draw_sequence(head, protocol, rng)
    n_slices = min(layout.n_slices, _MOST_SLICES)
    layout = replace(layout, n_slices=n_slices, concatenations=min(layout.concatenations, n_slices))
    trace = draw_motion(traces, Schedule.plan(protocol, layout).duration_s, rng)
    # The simulator centres a stack on the brain, and a real one also holds the top of the head, or its side.
    height_mm = head.voxels.shape[2] * head.voxel_mm[2]
    room_mm = max(min(height_mm / 2, 72) + 5 * (sequence is None) - float(layout.offsets_mm().max()), 0)
    layout = replace(layout, offset_mm=room_mm * rng.uniform(-0.7, 1))
    trace = Trace(trace.times_s, trace.poses + rng.normal(size=6) * 4)
    physics = Physics(**{effect: rng.random() < share for effect, share in _EFFECT_SHARES.items()})
    seed = int(rng.integers(1 << 31))
    return simulate_stack(protocol, layout, head, trace, seed, physics=physics, kspace=True, views=views)


def _draw_sequence(head: Volume, protocol: Protocol, rng: np.random.Generator) -> tuple[Protocol, Layout]:
    # Only a head that is sharp along its axis can be cut in another direction.
    orientations: list[Orientation] = ["axial", "sagittal", "coronal"]
    orientation = orientations[rng.choice(3, p=[0.5, 0.25, 0.25])] if head.voxel_mm[2] < 2 else "axial"
    if orientation == "sagittal":
        protocol = replace(protocol, grid=Grid(protocol.grid.matrix, (max(protocol.grid.fov_mm),) * 2))
    if protocol.order == "interleaved" and rng.random() < _ONE_SIDED_SHARE:
        protocol = replace(protocol, partial_fourier=float(rng.choice([0.625, 0.75, 0.875])))
    if protocol.acceleration > 1 and rng.random() < _SEPARATE_SHARE:
        protocol = replace(protocol, reference="separate")
    layout, has_fluid = _draw_layout(protocol, orientation, rng), fluid_of(head) is not None
    if has_fluid and rng.random() < _INVERTED_SHARE:
        protocol, layout = _as_flair(protocol, layout, rng)
    elif not has_fluid and rng.random() < _SHORT_TRAINS_SHARE:
        protocol, layout = _as_t1(protocol, layout, rng)
    return protocol, layout


def draw_lone_slices(
    head: Volume, traces: list[Trace], largest_matrix: int, rng: np.random.Generator
) -> SimulatedStack:
    """Two slices to be solved by themselves, with their `views`. Most such heads move in-plane alone."""
    protocol, head = draw_protocol(rng, largest_matrix, stack=True), vary_head(head, rng)
    layout = Layout(2, 4.0, 24.0, tr_s=rng.uniform(2.5, 5), offset_mm=rng.uniform(-15, 40))
    if fluid_of(head) is None and rng.random() < _SHORT_TRAINS_SHARE / 2:
        protocol, layout = _as_t1(protocol, layout, rng)
    elif protocol.order == "centric" and rng.random() < 0.5:
        protocol = replace(protocol, order="sequential")
    trace = draw_motion(traces, Schedule.plan(protocol, layout).duration_s, rng)
    # Most of a recorded head's motion is a nod, which becomes a rotation in-plane.
    poses = trace.poses[:, [2, 1, 0, 5, 4, 3]] * np.where([1, 1, 0, 0, 0, 1], 1.5, rng.choice([0, 0, 0, 0.3, 1.5]))
    physics = Physics(**{effect: rng.random() < share for effect, share in _EFFECT_SHARES.items()})
    return simulate_stack(
        protocol, layout, head, Trace(trace.times_s, poses), int(rng.integers(1 << 31)), physics=physics, views=True
    )


def _draw_layout(protocol: Protocol, orientation: Orientation, rng: np.random.Generator) -> Layout:
    n_slices, thickness_mm = int(rng.integers(8, _MOST_SLICES + 1)), float(rng.choice([2, 3, 3, 4, 4, 4, 5, 5, 6]))
    gap_mm, concatenations = thickness_mm * rng.choice([0, 0.1, 0.2, 0.25, 0.3, 0.5]), 1 + int(rng.random() < 0.15)
    shortest_s = n_slices / concatenations * (protocol.echo_spacing_s * max(map(len, protocol.trains())) + 0.08) + 0.5
    tr_s = max(rng.uniform(2.5, 8 if protocol.order == "paper" else 5.5), shortest_s)
    return Layout(n_slices, thickness_mm, float(gap_mm), orientation, rng.normal() * 6, tr_s, concatenations)


def _as_flair(protocol: Protocol, layout: Layout, rng: np.random.Generator) -> tuple[Protocol, Layout]:
    """An inversion that nulls the fluid, a long TR, and the noise that is left beside so much less signal."""
    tr_s = max(rng.uniform(7, 10), layout.tr_s or 0)
    ti_s = float(FLUID_T1_S * np.log(2 / (1 + np.exp(-tr_s / FLUID_T1_S))) * rng.uniform(0.97, 1.05))
    layout = replace(layout, tr_s=tr_s, ti_s=ti_s, concatenations=2)
    return replace(protocol, noise_fraction=log_uniform(rng, 0.003, 0.03)), layout


def _as_t1(protocol: Protocol, layout: Layout, rng: np.random.Generator) -> tuple[Protocol, Layout]:
    """Trains of a few echoes from the centre outward, and a short TR."""
    n_shots = min(len(protocol.rows()) // int(rng.integers(3, 6)), 40)
    protocol = replace(protocol, n_shots=n_shots, order="centric", echo_decay=0.0)
    train_s = protocol.echo_spacing_s * max(map(len, protocol.trains()))
    tr_s = max(rng.uniform(0.45, 0.8), (layout.n_slices + 1) // 2 * (train_s + 0.061))
    return protocol, replace(layout, tr_s=tr_s, concatenations=2)
