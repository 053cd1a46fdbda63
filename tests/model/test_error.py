"""The weights of the error model, and the priors that several terms share."""

import numpy as np
import torch

from holdstill.model.error import FITTED, LocalWeights
from holdstill.model.maths.fourier import fft
from holdstill.model.term import alike_in_all_slices
from holdstill.model.terms.poses import Poses, Timeline
from tests.model.heads import CPU, noise, small_model


def test_local_weights_equal_a_dense_matrix():
    lines = small_model().lines
    local, n_columns = torch.ones(3, 3, 64), lines.grid.matrix[1]
    local[1, 1] = 0.25
    by_sample, data = FITTED.weights(lines), noise(*lines.data.shape)
    factors = torch.where((torch.arange(3)[:, None] == 1) & (lines.shots == 1), 0.25, 1)[..., None, None]
    torch.testing.assert_close(LocalWeights(lines, by_sample, local)(data.clone()), data * by_sample * factors)

    local[1, 1, 16:48] = 1  # the outer half of the field of view
    profiles = torch.eye(n_columns)[[0, n_columns // 2]] + 0j
    data = fft(profiles, (-1,)).expand_as(data)
    kept = LocalWeights(lines, torch.ones_like(by_sample), local)(data.clone()) / data
    torch.testing.assert_close(kept[1, lines.shots[1] == 1][0].mean(1), torch.tensor([0.25, 1]) + 0j)


def test_local_trust_falls_only_where_and_when_a_train_is_spoilt():
    lines = small_model().lines
    profiles = 0.1 * noise(*lines.data.shape)
    profiles[2, lines.shots[2] == 1, :, 14] += 30  # a quarter of the field of view from its centre
    trust = FITTED.local_trust(lines, fft(profiles, (-1,)) * lines.measured)
    assert (int(trust[2, 1].argmin()), bool(trust[2, 1].min() < 0.1)) == (16, True)
    assert (trust[:2].min(), trust[2, ::2].min(), trust[2, 1, 32:].min()) == (1, 1, 1)


def test_a_prior_for_the_whole_stack_equals_its_dense_form():
    factors, values = torch.randn(4, 3, 5, generator=torch.manual_seed(0)), torch.randn(4, 3)
    normal = 50 * factors @ factors.mT
    precision = torch.kron(torch.linalg.inv(0.5**2 + 0.1**2 * torch.eye(4)).contiguous(), torch.eye(3))
    block, whole = alike_in_all_slices(normal, 0.5, 0.1), precision + torch.block_diag(*normal)
    torch.testing.assert_close(block.prior(values).flatten(), precision @ values.flatten(), atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(block.preconditioner(values).flatten(), torch.linalg.solve(whole, values.flatten()))


def test_a_steady_move_has_a_velocity_and_a_jump_has_none():
    timeline = Timeline.of([np.arange(0, 3, 0.6), np.arange(0.3, 3, 0.6)], CPU)
    in_time = torch.stack([2 * timeline.times_s, 5.0 * (timeline.times_s > 1.4)], dim=1)
    poses = Poses.each_its_own(timeline.by_slice(in_time, torch.Size((2, 5))), timeline)
    torch.testing.assert_close(timeline.in_time(poses.velocities())[1:-1], torch.tensor([[2.0, 0]]).expand(8, -1))
