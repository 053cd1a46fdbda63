"""How the head moves in a random stack."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from holdstill.simulation.fast_motion import FAST_KINDS, FAST_STEP_S
from holdstill.simulation.trace import Trace, draw_trace
from holdstill_training.hybrid.variety import log_uniform

_STEP_S = 0.1
_LARGEST = 11.0  # mm and deg
_FAST_SHARE, _CALM_SHARE, _STEP_SHARE = 0.25, 0.15, 0.15


def draw_motion(traces: list[Trace], duration_s: float, rng: np.random.Generator) -> Trace:
    """Slow motion, and now and then jerks, coughs, shaking or a tremor on top of less of it."""
    slow = _slow_motion(traces, duration_s, rng)
    if rng.random() > _FAST_SHARE:
        return slow
    times_s = np.arange(0, duration_s + _STEP_S, FAST_STEP_S)
    fast = FAST_KINDS[rng.choice(list(FAST_KINDS))](times_s, rng) * rng.uniform(0.4, 1)
    return Trace(times_s, fast + slow.poses_at(times_s) * rng.uniform(0, 0.4))


def _slow_motion(traces: list[Trace], duration_s: float, rng: np.random.Generator) -> Trace:
    """A recorded or drawn trace, scaled and rotated, and now and then with a sudden step in it."""
    times_s = np.arange(0, duration_s + _STEP_S, _STEP_S)
    if traces and rng.random() < 0.8:
        trace = traces[rng.integers(len(traces))]
        span_s = min(rng.uniform(0.7, 1.3) * max(duration_s, 30), float(np.ptp(trace.times_s)))
        # Of a few windows, the liveliest: most of a recording is quiet.
        starts_s = trace.times_s[0] + rng.uniform(0, np.ptp(trace.times_s) - span_s, 3)
        windows = [trace.poses_at(start_s + times_s * span_s / duration_s) for start_s in starts_s]
        poses = max(windows, key=lambda each: each.std(0).sum())[:: rng.choice([-1, 1])]
    else:
        poses = draw_trace("nod", duration_s, rng).poses_at(times_s)
    rotation = Rotation.from_rotvec(rng.normal(size=3) * rng.choice([0.15, 0.15, 1.5])).as_matrix()
    poses = ((poses - poses.mean(0)).reshape(-1, 2, 3) @ rotation).reshape(-1, 6) * rng.choice([-1, 1])
    size = log_uniform(rng, 0.05, 0.5) if rng.random() < _CALM_SHARE else log_uniform(rng, 0.5, 3.5)
    poses *= size / np.linalg.norm(poses.std(0)).clip(min=1e-6)
    if rng.random() < _STEP_SHARE:
        in_plane = rng.random() < 0.5
        step = rng.uniform(-1, 1, 6) * (np.array([10, 10, 0, 0, 0, 10]) if in_plane else 4)
        share = np.clip((times_s - rng.uniform(0.2, 0.8) * duration_s) / rng.uniform(0.2, 0.6), 0, 1)
        poses = poses * (0.1 if in_plane else 0.5) + np.outer(share - 0.5, step)
    return Trace(times_s, poses * min(1, _LARGEST / np.ptp(poses, axis=0).max().clip(min=1e-6)))
