"""Pulsation adds ghosts to a few read positions, and nothing to the truth."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill.data import Grid
from holdstill.simulation.anatomy import phantom_head
from holdstill.simulation.block import Block
from holdstill.simulation.layout import Layout
from holdstill.simulation.pulsation import Pulsation
from holdstill.simulation.spins import Physics
from holdstill.simulation.stack import simulate_stack
from tests.scans import SMALL
from tests.simulation.test_stack import lines_of

AXES_MM = [np.arange(-30.0, 31), np.arange(-60.0, 61), np.arange(-80.0, 81)]
POINTS_MM = np.array(np.meshgrid(0.0, *AXES_MM[1:], indexing="ij"))[:, 0]


@pytest.fixture(scope="module")
def stacks():
    protocol = replace(SMALL, n_coils=4, grid=Grid((48, 128), (200.0, 240.0)))
    head = phantom_head(np.random.default_rng(0), 2.5)
    return [simulate_stack(protocol, Layout(3), head, physics=Physics(pulsation=on)) for on in (True, False)]


def test_the_truth_stays_and_the_still_scan_pulses_alike(stacks):
    pulsing, quiet = stacks
    np.testing.assert_array_equal(pulsing.truths, quiet.truths)
    moving, still = (lines_of(getattr(pulsing, n))[1] - lines_of(getattr(quiet, n))[1] for n in ("scan", "still"))
    assert np.linalg.norm(moving) > 1e-3 * np.linalg.norm(lines_of(quiet.scan)[1])
    assert np.linalg.norm(moving - still) < 0.01 * np.linalg.norm(moving)


def test_it_lies_in_a_few_read_positions(stacks):
    added = np.subtract(*(lines_of(each.scan)[1] for each in stacks))
    energies = np.sort(np.square(abs(np.fft.ifft(added))).sum((0, 1)))
    assert energies[-len(energies) // 5 :].sum() > 0.95 * energies.sum()


@pytest.mark.parametrize("tr_s", [1.0, 4.0, 5.0])
def test_shares_have_no_mean_and_unit_power_at_any_tr(tr_s):
    starts_s, block = tr_s * np.arange(1500.0)[None], Block(np.ones(tuple(map(len, AXES_MM))), AXES_MM)
    for seed in range(3):
        pulsation = Pulsation(block, starts_s, np.random.default_rng(seed))
        shares = np.concatenate([pulsation.shares(0, shot, np.array([0, 0.1])) for shot in range(1500)], axis=1)
        np.testing.assert_allclose(shares.mean(1), 0, atol=0.1)
        np.testing.assert_allclose(np.square(abs(shares)).mean(1), 1, atol=0.15)


def test_spots_lie_in_the_tissue():
    voxels = np.zeros(tuple(map(len, AXES_MM)))
    voxels[30, 80, 40] = 1  # at (0, 20, -40) mm
    image = (1 + 0.01 * POINTS_MM[1] + 0.02j * POINTS_MM[2]).astype(np.complex64)
    for part in abs(
        Pulsation(Block(voxels, AXES_MM), np.zeros((1, 1)), np.random.default_rng(0)).parts(image, POINTS_MM)
    ):
        np.testing.assert_allclose((POINTS_MM * part).sum((1, 2)) / part.sum(), [0, 20, -40], atol=0.5)
