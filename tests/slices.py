"""A lone slice of a moving head, and its correction."""

import numpy as np

from holdstill import Settings
from holdstill.data import Grid, poses_of
from holdstill.pipeline.corrector import Corrector
from holdstill.simulation.anatomy import phantom_plane
from holdstill.simulation.motion import draw_poses
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.scanner import Scanner
from tests.scans import SMALL, relative_error

MEDIUM = Protocol(Grid((112, 112), (230.0, 230.0)), 16, 2, 28, 6, "interleaved", 0.002)


def scan(protocol=SMALL, motion="walk", nodding=()):
    rng = np.random.default_rng(1)
    poses = draw_poses(motion, protocol, rng, 8.0) if isinstance(motion, str) else np.array(motion, float)
    others = dict.fromkeys(nodding, phantom_plane(rng, 0.5)) if nodding else None
    return Scanner(protocol, rng).scan(phantom_plane(rng), poses, rng, others)


def correct(data, **settings):
    corrector = Corrector(Settings(**settings))
    return corrector.correct(corrector.arc(data))


def assert_corrected(result, scanned, bound=0.08):
    assert result.status == "corrected"
    assert abs(poses_of(result.shots) - scanned.poses).max() < 0.2
    assert relative_error(result.image, scanned.truth) < min(bound, relative_error(result.arc_image, scanned.truth) / 2)
