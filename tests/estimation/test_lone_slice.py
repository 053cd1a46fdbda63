"""Slices by themselves, with in-plane motion."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from holdstill.data import Calibration, Grid, poses_of
from holdstill.simulation.anatomy import phantom_plane
from holdstill.simulation.protocol import PAPER_SMALL, Protocol
from holdstill.simulation.scanner import Scanner
from tests.scans import SMALL, relative_error, to_kspace
from tests.slices import MEDIUM, assert_corrected, correct, scan


def test_odd_matrix_with_echo_decay_and_echo_phase():
    scanned = scan(replace(SMALL, grid=Grid((71, 93), (215.0, 235.0)), echo_decay=0.5, echo_phase_rad=0.3))
    assert_corrected(correct(scanned.data), scanned, 0.12)


def test_echo_decay_and_phase_are_not_taken_for_motion():
    scanned = scan(replace(MEDIUM, echo_decay=1.5, echo_phase_rad=0.3), "still")
    result = correct(scanned.data)
    assert result.status == "still"
    assert relative_error(result.image, scanned.truth) <= relative_error(result.arc_image, scanned.truth)


@pytest.mark.parametrize("first_moved", [2, 4, 5])
def test_peripheral_shots_are_placed(first_moved):
    protocol = Protocol(Grid((176, 176), (220.0, 220.0)), 16, 2, 24, 6, "paper", 0.003)
    scanned = scan(protocol, [(0, 0, 0)] * first_moved + [(4.3, -6.1, 5.2)] * (6 - first_moved))
    result = correct(scanned.data)
    assert result.status == "corrected"
    assert abs(poses_of(result.shots) - scanned.poses).max() < 0.3


def test_a_separate_reference_scan_with_its_own_contrast_phase_and_pose():
    scanned = scan(replace(MEDIUM, n_calibration_lines=0))
    middle, (y, x) = np.arange(44, 68), np.indices((112, 112)) / 112 - 0.5
    elsewhere = ndimage.shift(ndimage.rotate(abs(scanned.image), 3, reshape=False, order=1), (1.5, -1), order=1)
    seen = scanned.maps * elsewhere**0.5 * np.exp(1j * (1 + 2 * x - 3 * y * y))
    reference = Calibration(to_kspace(seen, (1, 2))[:, middle].astype("c8"), middle)
    assert_corrected(correct(replace(scanned.data, calibration=reference)), scanned, 0.12)


def test_peripheral_shots_that_graze_the_middle_are_judged_once_placed():
    scanned = scan(replace(MEDIUM, n_calibration_lines=0, noise_fraction=0.01), "still")
    middle, offsets = np.arange(44, 68), scanned.data.rows - 56
    reference = Calibration(to_kspace(scanned.maps * scanned.image, (1, 2))[:, middle].astype("c8"), middle)
    shots = np.where(abs(offsets) < 20, offsets // 2 % 2, 2 + offsets // 2 % 4)
    result = correct(replace(scanned.data, calibration=reference, shots=shots, echoes=None))
    assert result.status == "still"
    assert max(shot.misfit for shot in result.shots) < 1


def test_one_shot_from_another_plane_is_left_out_and_named():
    scanned = scan(replace(MEDIUM, n_shots=8, noise_fraction=0.01), nodding=(5,))
    result = correct(scanned.data)
    assert (result.status, [shot.used for shot in result.shots].index(False)) == ("corrected", 5)
    assert "shot 5" in result.reason
    assert relative_error(result.image, scanned.truth) < 0.1


@pytest.mark.parametrize("motion", ["walk", "still"])
def test_a_spike_is_left_out_and_named(motion):
    scanned = scan(replace(MEDIUM, n_shots=8), motion)
    scanned.data.lines[:, np.flatnonzero(scanned.data.shots == 4)[1], 100] += abs(scanned.data.lines).max() / 2
    result = correct(scanned.data)
    assert (result.status, result.reason) == (
        "still" if motion == "still" else "corrected",
        "spikes were removed from shot 4",
    )
    assert relative_error(result.image, scanned.truth) < relative_error(result.arc_image, scanned.truth) / 2


@pytest.mark.parametrize("first_moved", [4, 5])
def test_with_coarse_pixels_the_outer_shots_are_peripheral_and_are_placed(first_moved):
    rng, poses = np.random.default_rng(0), np.outer(np.arange(6) >= first_moved, (5.0, -7.0, 6.0))
    scanned = Scanner(PAPER_SMALL, rng).scan(phantom_plane(rng), poses, rng)
    result = correct(scanned.data)
    assert result.status == "corrected"
    np.testing.assert_allclose(poses_of(result.shots), poses, atol=0.4)
