"""What stays unknown of the shown cut when the trains lay elsewhere along the stack."""

from dataclasses import replace

import numpy as np
import torch

from holdstill import Settings
from holdstill.api import correct_plan
from holdstill.estimation.through_plane import Heights, unseen_by_all, unseen_shares
from holdstill.raw.plan import plan_scan
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.trace import Trace
from tests.scans import SMALL
from tests.stacks import AXIAL, error_beyond_shading


def in_the_middle_slice(offsets_mm, weights=(1.0, 1, 1, 1)):
    """Of five slices that are 4 mm thick and 5 mm apart, whose four shots lay so far from the planned cuts."""
    cuts_mm = 5.0 * torch.arange(-2, 3)[:, None, None] + torch.tensor(offsets_mm)[:, None]
    heights, placed = Heights(cuts_mm, torch.ones(5, 1)), torch.ones(5, 4, dtype=torch.bool)
    shares = unseen_shares(heights, placed, slice(2, 3), torch.zeros(1, 1), 4.0)
    return float(unseen_by_all(shares, torch.tensor([weights])))


def test_a_few_near_shots_make_up_for_a_distant_one():
    one_away, one_near = in_the_middle_slice([0, 0, 0, 2.5]), in_the_middle_slice([0, 2.5, 2.5, 2.5])
    assert in_the_middle_slice([0.0] * 4) < 1e-3
    assert one_near > 10 * one_away  # an arithmetic mean would give three times
    assert in_the_middle_slice([0, 5.0, 5.0, 5.0]) < 1e-3  # the neighbours' trains measured this very cut


def test_shots_without_weight_do_not_count():
    assert in_the_middle_slice([0, 2.5, 2.5, 2.5], (1.0, 0, 0, 0)) < 1e-3
    assert in_the_middle_slice([0, 2.5, 2.5, 2.5], (0.0, 0, 0, 0)) == 0


def test_the_estimate_knows_that_a_nod_costs_more_in_the_centre_shot():
    estimates = []
    for shot in (SMALL.centre_shot, SMALL.centre_shot + 2):
        trace = Trace(3.0 * shot + np.array([-0.2, -0.1, 2.8, 2.9]), np.outer([0, 1, 1, 0], [0, 0, 2.5, 0, 0, 0]))
        stack = simulate_stack(replace(SMALL, noise_fraction=0.02), AXIAL, trace=trace, seed=1)
        slices = correct_plan(plan_scan(stack.scan, Settings()), Settings()).slices
        true = np.array([error_beyond_shading(each.image, own) for each, own in zip(slices, stack.truths, strict=True)])
        estimates.append(np.array([each.error_fraction for each in slices]))
        assert (true < estimates[-1]).all()
        assert (estimates[-1] < 2 * true).all()
    assert (estimates[0] > 1.3 * estimates[1]).all()
