"""Signals that are not motion, and tissue that must not be harmed."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill.data import Grid, SliceData, places_in_train, poses_of
from holdstill.simulation.anatomy import Plane, phantom_plane
from holdstill.simulation.motion import draw_poses
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.scanner import Scanner
from tests.scans import relative_error, to_kspace
from tests.slices import MEDIUM, correct, scan


def with_gains(data, gains):
    return replace(data, lines=(data.lines * gains[:, None]).astype(np.complex64))


@pytest.mark.parametrize("kind", ["echoes", "trains", "low gain"])
def test_gains_are_not_taken_for_motion(kind):
    scanned, rng = scan(MEDIUM), np.random.default_rng(7)
    data, centre = scanned.data, abs(scanned.data.rows - 56) <= 3
    if kind == "echoes":
        data = with_gains(data, np.exp(rng.normal(size=(20, 2)) @ [0.08, 0.2j])[places_in_train(data.shots)])
    elif kind == "trains":
        data = with_gains(data, np.exp(rng.normal(size=(6, 2)) @ [0.03, 0.3j])[data.shots])
    else:
        data = replace(with_gains(data, np.where(centre, 1.06 + 0.08j, 1)), low_gain=centre)
    result = correct(data)
    assert result.status == "corrected"
    assert abs(poses_of(result.shots) - scanned.poses).max() < 0.2
    scale = np.sum(result.image * scanned.truth) / np.sum(result.image**2)
    assert relative_error(scale * result.image, scanned.truth) < 0.05


def test_a_bright_round_phantom_on_two_coils_is_still():
    grid, rng = Grid((64, 64), (190.0, 190.0)), np.random.default_rng(0)
    y, x = (np.indices((256, 256)) - 128) / 256
    bottle = (np.hypot(y, x) < 0.41) & (y > -0.3)
    maps = np.stack([(1 + 0.6 * x) * np.exp(2j * y), (1 - 0.5 * y) * np.exp(-1.5j * x)])
    rows = np.arange(64).reshape(8, 8).T.ravel()
    lines = to_kspace(maps * bottle, (1, 2))[:, 96:160, 96:160][:, rows] + rng.normal(size=(2, 64, 64, 2)) @ [
        0.01,
        0.01j,
    ]
    assert correct(SliceData(lines.astype(np.complex64), rows, np.arange(64) // 8, grid, grid)).status == "still"


@pytest.mark.parametrize("where", ["middle", "side"])
def test_dark_tissue_keeps_its_signal(where):
    rng = np.random.default_rng(2)
    plane = phantom_plane(rng)
    y, x = (np.indices(plane.pixels.shape) - 192) * 0.6
    dark = np.hypot(y, x) < 42 if where == "middle" else x > 25
    dimmed = Plane(plane.pixels * np.where(dark, 0.07, 1), plane.pixel_mm)
    scanned = Scanner(MEDIUM, rng).scan(dimmed, draw_poses("walk", MEDIUM, rng, 5.0), rng)
    region = np.s_[44:68, 44:68] if where == "middle" else np.s_[44:68, 74:90]
    assert correct(scanned.data).image[region].mean() / scanned.truth[region].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("height", "seed"), [(0.9, 4), (0.97, 4), (0.97, 6), (0.97, 8)])
def test_the_noisy_top_of_the_head_is_no_worse_than_arc(height, seed):
    rng, protocol = np.random.default_rng(seed), replace(MEDIUM, n_calibration_lines=14, noise_fraction=0.2)
    scanner = Scanner(protocol, rng)
    scanner.scan(phantom_plane(rng), np.zeros((6, 3)), rng)  # the noise is that of the whole scan
    scanned = scanner.scan(phantom_plane(rng, height), draw_poses("walk", protocol, rng, 1.5), rng)
    result = correct(scanned.data)
    assert relative_error(result.image, scanned.truth) < 1.03 * relative_error(result.arc_image, scanned.truth)


@pytest.mark.parametrize(("n_shots", "turning"), [(2, None), (8, 4)])
def test_the_echoes_phases_do_not_run_away_and_shift_the_image(n_shots, turning):
    """They could with long trains, and while a shot in which the head turned was still in the fit."""
    protocol = Protocol(Grid((160, 160), (230.0, 230.0)), 16, 2, 24, n_shots, "interleaved", 0.005, 0.5)
    rng = np.random.default_rng(0)
    plane, scanner = phantom_plane(rng), Scanner(protocol, rng)
    poses = np.outer(np.arange(n_shots) == 0, [7.3, 2.6, 3.4])
    scanned = scanner.scan(plane, poses, rng)
    late = (scanned.data.shots == turning) & (scanned.data.rows > 80)
    scanned.data.lines[:, late] = scanner.scan(plane, poses + 3, rng).data.lines[:, late]
    result = correct(scanned.data)
    assert (result.status, relative_error(result.image, scanned.truth) < 0.033) == ("corrected", True)
