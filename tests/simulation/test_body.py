"""The neck and the jaw, which do not follow the skull."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill.simulation.acquisition import Acquisition
from holdstill.simulation.layout import Layout
from holdstill.simulation.spins import Physics
from holdstill.simulation.stack import simulate_stack
from tests.simulation.rods import PLAIN, centroid_mm, lines_of, moves, rod, rod_lines, times_of

pytestmark = pytest.mark.usefixtures("even_coil")


@pytest.mark.parametrize(
    ("offset_mm", "effects", "share"), [(-60, ["neck"], 1), (-110, ["neck"], 0.5), (-150, ["neck"], 0), (-150, [], 1)]
)
def test_the_neck_follows_the_skull_less_and_less(offset_mm, effects, share):
    trace, layout = moves([6, 7], right_mm=[0, 4], anterior_mm=[0, -2]), Layout(1, offset_mm=offset_mm)
    stack = simulate_stack(PLAIN, layout, rod(), trace, physics=Physics.only(*effects))
    heads, samples = lines_of(stack.scan)
    moved = share * (times_of(heads) > 7)
    expected = rod_lines(heads, (4 * moved, -2 * moved))
    np.testing.assert_allclose(samples[:, 0], expected, atol=0.003 * abs(expected).max())
    assert stack.motion[-1]["shift_mm"] == [-4, 2, 0]


@pytest.mark.parametrize(("offset_mm", "front_mm", "lever_mm"), [(-130, 45, 70), (-130, -45, 0), (-40, 0, 0)])
def test_the_chin_swings_back_about_its_hinge_while_the_skull_rests(offset_mm, front_mm, lever_mm):
    protocol, layout = replace(PLAIN, n_shots=8), Layout(1, tr_s=0.7, offset_mm=offset_mm)
    narrow = rod(front_mm=lambda up_mm: front_mm * (up_mm < -80))
    head = replace(narrow, voxels=narrow.voxels**4)
    trace, physics = moves([0, 1]), Physics.only("jaw")
    jaw = Acquisition(protocol, layout, head, trace, physics, [], 0).poses[0, :, 2]
    openings_rad = np.arccos(np.clip((np.trace(jaw, axis1=1, axis2=2) - 2) / 2, -1, 1))
    assert np.radians(1) < openings_rad.max() <= np.radians(5)

    stack = simulate_stack(protocol, layout, head, trace, physics=physics, views=True)
    fronts_mm = [centroid_mm(view**2)[1] for view in stack.views[0]]
    np.testing.assert_allclose(fronts_mm, front_mm - lever_mm * np.tan(openings_rad), atol=0.25)
    assert not np.any([each["rotation_deg"] for each in stack.motion])
