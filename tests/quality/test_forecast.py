"""The provisional line."""

import pytest

from holdstill import Settings
from holdstill.pipeline.chain import Chain
from holdstill.pipeline.corrector import Corrector
from holdstill.pipeline.workers import Workers
from tests.stacks import AXIAL, editable


@pytest.mark.parametrize(("shift_mm", "outlook"), [(1.0, "No trouble is expected"), (7.0, "Some slices may not be")])
def test_trouble_is_expected_when_the_head_leaves_its_slices(shift_mm, outlook):
    lines, plan = [], editable(AXIAL, (0.0, 0.0, shift_mm, 0.0, 0.0, 0.0)).plan()
    with Workers(1) as workers, Chain(plan, Corrector(Settings()), workers, announce=lines.append) as chain:
        list(chain.results(chain.arc_images()))
    assert (len(lines), lines[0].startswith("Provisional: the head moved"), outlook in lines[0]) == (1, True, True)
