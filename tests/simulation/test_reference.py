"""A separate reference scan, and partial Fourier."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill.raw.assembly import assemble
from holdstill.raw.layout import flagged
from holdstill.raw.plan import plan_scan
from holdstill.settings import Settings
from holdstill.simulation.layout import Layout
from holdstill.simulation.spins import Physics
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.study import simulate_scan
from tests.scans import SMALL, to_image
from tests.simulation.rods import AXIS_MM, PLAIN, WIDTHS_MM, centroid_mm, lines_of, rod, rod_lines

SEPARATE = replace(PLAIN, acceleration=2, n_calibration_lines=32, reference="separate")


def reference_image(scan):
    heads, samples = lines_of(scan)
    assert flagged(heads, "IS_PARALLEL_CALIBRATION").tolist() == [True] * 32 + [False] * 16
    return to_image(samples[:32, 0], (0, 1))


def first_image(scan):
    plan = plan_scan(scan, Settings())
    return assemble(plan, plan.images[0])[0]


@pytest.mark.usefixtures("even_coil")
def test_the_reference_has_its_own_contrast_and_phase():
    scan = simulate_stack(SEPARATE, Layout(1), rod(), "still", physics=Physics.only()).scan
    image, tissue = reference_image(scan), np.outer(*np.exp(-0.5 * (AXIS_MM / WIDTHS_MM[:, None]) ** 2))
    np.testing.assert_allclose(abs(image), 0.6 * tissue / (tissue + 0.15), atol=0.01)
    assert np.ptp(np.angle(image / image[16, 16])[tissue > 0.1]) > 0.1
    heads, samples = lines_of(scan)
    np.testing.assert_allclose(samples[32:, 0], rod_lines(heads[32:]), atol=0.002)


@pytest.mark.usefixtures("even_coil")
@pytest.mark.parametrize("seed", [0, 1])
def test_the_reference_lies_in_the_pose_that_is_reported(seed):
    stack = simulate_stack(SEPARATE, Layout(1), rod(), "still", seed, physics=Physics.only("reference_pose"))
    left_mm, posterior_mm, _ = stack.reference_pose["shift_mm"]
    assert np.hypot(left_mm, posterior_mm) > 0.5
    np.testing.assert_allclose(centroid_mm(abs(reference_image(stack.scan)) ** 2), (-left_mm, -posterior_mm), atol=0.1)
    np.testing.assert_allclose(centroid_mm(abs(reference_image(stack.still)) ** 2), 0, atol=0.02)


@pytest.mark.parametrize("in_3d", [False, True])
def test_the_reader_keeps_the_reference_apart_from_the_trains(in_3d):
    protocol = replace(SMALL, n_coils=4, reference="separate")
    scan = simulate_stack(protocol, Layout(2), rod()).scan if in_3d else simulate_scan(protocol, 2, "walk", 5, 0)[0]
    data = first_image(scan)
    assert sorted(data.rows) == list(range(0, 64, 2))
    assert sorted(data.calibration.rows) == list(range(20, 44))
    assert np.bincount(data.shots).tolist() == [8] * 4


@pytest.mark.usefixtures("even_coil")
@pytest.mark.parametrize(("side", "rows"), [("low", range(8, 32)), ("high", range(24))])
def test_partial_fourier_omits_one_end_of_kspace(side, rows):
    protocol = replace(PLAIN, partial_fourier=0.75, omitted_side=side)
    scan = simulate_stack(protocol, Layout(1), rod(), "still", physics=Physics.only()).scan
    heads, samples = lines_of(scan)
    assert sorted(heads["idx"]["kspace_encode_step_1"]) == list(range(24))
    heads["idx"]["kspace_encode_step_1"] += rows[0]
    np.testing.assert_allclose(samples[:, 0], rod_lines(heads), atol=0.002)
    assert sorted(first_image(scan).rows) == list(rows)
