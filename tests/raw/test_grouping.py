"""Which images make a stack."""

import numpy as np
import pytest

from holdstill.raw.stacks import plan_stack
from holdstill.simulation.layout import Layout
from tests.scans import SMALL
from tests.stacks import FEW, correct, editable


@pytest.mark.parametrize(
    ("heights_mm", "groups"),
    [
        ((10, 0, 5, 20, 15, 30), [[1, 2, 0, 4, 3, 5]]),
        ((0, 5, 10, 60, 65, 120), [[0, 1, 2], [3, 4], [5]]),
        ((0, 5, 10, 0, 5, 10), [[0, 1, 2], [3, 4, 5]]),
        ((0,) * 6, [[number] for number in range(6)]),
    ],
)
def test_stacks_are_told_by_geometry(heights_mm, groups):
    raw = editable()
    normal = np.cross(*(raw.heads[name][-1] for name in ("read_dir", "phase_dir")))
    raw.heads["position"] = np.array(heights_mm)[raw.idx["slice"], None] * normal
    assert [group.members for group in raw.plan().groups] == groups


def test_other_orientations_and_repetitions_are_other_stacks():
    raw = editable()
    raw.heads["read_dir"][raw.idx["slice"] >= 4] = 0, 0, 1
    raw.heads["position"][raw.idx["slice"] >= 4] = np.outer(raw.idx["slice"][raw.idx["slice"] >= 4], (0, 5, 0))
    raw.idx["repetition"][raw.idx["slice"] < 2] = 1
    plan = raw.plan()
    found = [sorted(plan.images[index].key.slice for index in group.members) for group in plan.groups]
    assert sorted(found) == [[0, 1], [2, 3], [4, 5]]


def test_without_positions_the_slices_are_corrected_in_the_plane():
    raw = editable(FEW, (2.0, 1.0, 0.0, 0.0, 0.0, 3.0), SMALL, (2.5, 2.8))
    for name in ("position", "read_dir", "phase_dir", "slice_dir"):
        raw.heads[name] = 0
    result = correct(raw)
    assert {(each.status, each.search) for each in result.slices} == {("corrected", "plane")}
    assert "as their positions are unknown" in result.report["notes"][-1]


@pytest.mark.parametrize(
    ("spacing_mm", "stated_mm", "taken_mm"), [(5, 200, 5), (5, 15, 15), (20, 50, 50), (0.5, 4, 1), (5, 0, 1)]
)
def test_two_slices_are_one_head_whatever_thickness_the_header_states(spacing_mm, stated_mm, taken_mm):
    raw = editable(Layout(2, tr_s=3.0), (0.0,) * 6)
    raw.heads["position"] = np.outer(raw.idx["slice"], (0, 0, spacing_mm))
    raw.replace(r"<z>[0-9.]+</z></fieldOfView_mm>", f"<z>{stated_mm}</z></fieldOfView_mm>", count=0)
    assert plan_stack(raw.plan(), [0, 1]).layout.thickness_mm == pytest.approx(taken_mm)
    result = correct(raw)
    assert [each.search for each in result.slices] == ["stack"] * 2
    assert any("a slab's" in note for note in result.report["notes"]) == (taken_mm < stated_mm)
