"""All slices in one pose of the head."""

import numpy as np

from holdstill import Settings
from holdstill.api import correct_plan
from holdstill.raw.plan import plan_scan
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.trace import Trace
from tests.scans import SMALL
from tests.stacks import AXIAL, error_beyond_shading


def test_a_step_among_the_centre_shots_leaves_a_zigzag_and_a_gap_unless_the_slices_are_aligned():
    times_s = 3.0 * SMALL.centre_shot + np.array([1.3, 1.4])
    stack = simulate_stack(
        SMALL, AXIAL, trace=Trace(times_s, np.outer([0, 1], [3, 0, 2.2, 0, 0, 2])), seed=1, views=True
    )
    plan = plan_scan(stack.scan, Settings())
    own, aligned = (correct_plan(plan, Settings(method="physics", align_slices=choice)) for choice in (False, True))
    assert (own.report["pose_spread_mm"] > 3, own.report["stacks"][0]["pose"]) == (True, None)
    assert 1.6 < max(each.unseen_mm for each in own.slices) < 2.8
    assert "more tissue than planned is in no slice" in own.verdict

    pose = aligned.report["stacks"][0]["pose"]
    assert (aligned.report["pose_spread_mm"], pose in aligned.report["motion"]) == (0, True)
    assert not any(each.unseen_mm for each in aligned.slices)
    shown, other = (0, -1) if pose["time_s"] < times_s[0] else (-1, 0)
    for each, views in zip(aligned.slices, stack.views, strict=True):
        assert error_beyond_shading(each.image, views[shown]) < 0.4 * error_beyond_shading(each.image, views[other])
