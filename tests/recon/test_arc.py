from dataclasses import replace

import numpy as np
import pytest

from holdstill import InputError, Settings
from holdstill.data import Calibration, Grid
from holdstill.pipeline.corrector import Corrector
from holdstill.simulation.anatomy import phantom_plane
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.scanner import Scanner
from tests.scans import relative_error

ARC = Corrector(Settings(method="arc"))


def still_scan(matrix, acceleration):
    rng, protocol = (
        np.random.default_rng(0),
        Protocol(Grid(matrix, (210.0, 230.0)), 16, acceleration, 24, 2, "interleaved", 1e-4),
    )
    return Scanner(protocol, rng).scan(phantom_plane(rng), np.zeros((2, 3)), rng)


@pytest.mark.parametrize(
    ("matrix", "acceleration", "bound"), [((64, 64), 1, 0.015), ((75, 91), 2, 0.02), ((96, 70), 3, 0.05)]
)
def test_against_fully_sampled_data_in_raw_units(matrix, acceleration, bound):
    scan = still_scan(matrix, acceleration)
    assert relative_error(ARC.arc(scan.data).image, scan.truth) < bound
    assert acceleration == 1 or relative_error(ARC.zero_filled(scan.data).image, scan.truth) > 3 * bound


def test_separate_calibration_and_its_absence():
    scan = still_scan((64, 64), 2)
    data, even, middle = scan.data, scan.data.rows % 2 == 0, abs(scan.data.rows - 32) < 12
    bare = replace(data, lines=data.lines[:, even], rows=data.rows[even], shots=data.shots[even])
    separate = replace(bare, calibration=Calibration(3 * data.lines[:, middle], data.rows[middle]))
    assert relative_error(ARC.arc(separate).image, scan.truth) < 0.03
    with pytest.raises(InputError, match="no calibration"):
        ARC.arc(bare)


@pytest.mark.parametrize("scale", [1e-12, 1e15])
def test_any_scale_a_dead_coil_and_no_noise_scan(scale):
    scan = still_scan((64, 64), 2)
    lines = np.concatenate([scan.data.lines, np.zeros_like(scan.data.lines[:1])]) * np.float32(scale)
    image = ARC.arc(replace(scan.data, lines=lines, noise_covariance=None)).image
    assert relative_error(image / scale, scan.truth) < 0.02
