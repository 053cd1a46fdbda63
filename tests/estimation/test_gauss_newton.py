"""The engine against dense algebra, and the direction that it cannot find."""

from dataclasses import replace

import numpy as np
import torch

from holdstill.data import Grid
from holdstill.estimation.alignment import aligned_poses
from holdstill.estimation.gauss_newton import NormalEquations
from holdstill.model.error import FITTED
from holdstill.model.maths.cut import as_cut
from tests.model.heads import small_model


def test_a_step_solves_the_dense_normal_equations():
    model = small_model("slice images", Grid((12, 10), (90.0, 110.0))).take([0]).renewed()
    head, weights = model.head, (FITTED.weights(model.lines)).expand_as(model.residual).flatten()
    changes = torch.eye(120, dtype=torch.complex64).view(120, 1, 12, 10)
    dense = torch.stack([(model.changed(head.moved(each)).prediction - model.prediction).flatten() for each in changes])
    precisions = as_cut(1 / head.variances).flatten()
    gradient = dense.conj() @ (weights * model.residual.flatten()) - precisions * head.offset().flatten()
    wanted = torch.linalg.solve((dense.conj() * weights) @ dense.T + torch.diag(precisions), gradient)
    found = NormalEquations(model, FITTED, ["head"]).step(100).head.values
    torch.testing.assert_close(found, head.moved(wanted.view(1, 12, 10)).values, atol=1e-3, rtol=0)


def test_alignment_removes_each_slices_own_zero_and_keeps_a_true_move():
    model, true = small_model(grid=Grid((12, 12), (90.0, 110.0))), torch.zeros(3, 3, 6)
    true[:, 2, 0] = 5.0
    astray = true + torch.tensor([1.0, -2.0, 0.5])[:, None, None] * torch.eye(6)[1]
    found = aligned_poses(model.changed(replace(model.poses, values=astray)))
    assert np.ptp((found - true)[model.lines.trains].numpy(), axis=0).max() < 0.1
