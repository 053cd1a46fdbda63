"""The model of a head that moves in three dimensions."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from holdstill.data import Grid, SliceData, StackLayout
from holdstill.model.maths.cut import Cuts, Planes, as_cut, as_image
from holdstill.model.maths.foreshortening import Foreshortening, Strains
from holdstill.model.maths.rigid import decompose, moved_in_plane, rotations
from holdstill.model.maths.series import render
from holdstill.model.maths.solvers import BlockTridiagonal
from holdstill.model.maths.warp import warp
from holdstill.model.whitening import virtual_coils
from holdstill.recon.encoding import encode
from holdstill.search.problem import Problem
from holdstill.search.stack.alignment import aligned
from holdstill.search.stack.equations import BatchEquations
from holdstill.search.stack.problem import Batch, Head, Stack, StackOperator, in_turn, reaches

CPU = torch.device("cpu")


def noise(*shape):
    return torch.randn(*shape, dtype=torch.complex64)


def model(grid, size=2.0):
    """Three slices with unequal numbers of lines and shots, in one batch, and a random head."""
    torch.manual_seed(0)
    problems, times_s = [], []
    for number, (n_lines, n_shots) in enumerate([(9, 3), (8, 2), (7, 3)]):
        rows = np.random.default_rng(number).permutation(grid.matrix[0] // 2 + np.arange(-4, 5))[:n_lines]
        data = SliceData(noise(2, n_lines, grid.matrix[1]).numpy(), rows, np.arange(n_lines) % n_shots, grid, grid)
        problems.append(Problem(data, virtual_coils(data, 2, CPU)))
        times_s.append(3.0 * np.arange(n_shots) + number)
    layout = StackLayout(np.array([-5.0, 0.5, 4.5]), 4.0, tuple(times_s))
    stack = Stack(problems, layout, in_turn)
    head = Head(None, noise(3, 3, 5, 2), size * torch.randn(3, 3, 6), torch.zeros(3, stack.n_terms))
    return stack, Batch(stack, [problem.view() for problem in problems], 0, 2), head


def blobs(x, y, z):
    centres = ((20, -12, 3), (-15, 10, -6))
    return sum(np.exp(-((x - a) ** 2 / 50 + (y - b) ** 2 / 70 + (z - c) ** 2 / 90)) for a, b, c in centres)


def axes_mm(grid):
    return [(np.arange(n) - n // 2) * size for n, size in zip(grid.matrix, grid.pixel_mm, strict=True)]


def blob_volume(grid, planes):
    y, x = axes_mm(grid)
    voxels = blobs(x, y[:, None], planes.heights_mm(CPU).numpy()[:, None, None])
    return as_cut(torch.tensor(voxels, dtype=torch.complex64))


@pytest.mark.parametrize("matrix", [(11, 12), (12, 9)])
def test_the_operator_equals_a_dense_one(matrix):
    grid = Grid(matrix, (90.0, 110.0))
    stack, batch, head = model(grid)
    volume, (y, x) = noise(stack.planes.count, *matrix), axes_mm(grid)
    operator = StackOperator(batch, head, reaches([batch], head)[0]._replace(strains=Strains()))
    found = torch.fft.fftshift(operator(as_cut(volume)), -1).unflatten(0, (3, -1))
    spline = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5], extrapolate=False)
    for index, problem in enumerate(stack.problems):
        images, height_mm = [], stack.layout.heights_mm[index]
        for pose in head.poses[index].numpy():
            turn = Rotation.from_rotvec(pose[3:], degrees=True).as_matrix()
            z = (height_mm - pose[2] - turn[2, 0] * x - turn[2, 1] * y[:, None]) / turn[2, 2]
            weights = spline((z - stack.planes.heights_mm(CPU).numpy()[:, None, None]) / stack.planes.spacing_mm)
            images.append((torch.tensor(np.nan_to_num(weights)).float() * volume).sum(0))
        maps, in_plane = render(head.maps[:, index], matrix), stack.decompose(head.poses)[1][index]
        for line, (offset, shot) in enumerate(zip(problem.offsets, problem.shots, strict=True)):
            row = offset[None] + matrix[0] // 2
            expected = encode(images[shot], maps, in_plane[shot, None], row, 0 * row, grid.pixel_mm)[:, 0]
            torch.testing.assert_close(found[index, line], expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("pose", [*(3 * np.eye(6)), (2, -3, 1.5, 2, -3, 8), (1, 2, 0, 12, 0, 0), (0, 0, 2, 11, -13, 5)])
def test_every_sign_against_the_moved_head_itself(pose):
    grid, planes, height_mm = Grid((61, 96), (122.0, 130.0)), Planes(-20.0, 0.5, 81), 4.0
    cuts, in_plane = decompose(torch.tensor(pose, dtype=torch.float32)[None], torch.tensor(height_mm))
    images = Cuts(grid, planes, cuts[None], Strains(True, True, True))(blob_volume(grid, planes))[0]
    seen = warp(as_image(images), in_plane, grid.pixel_mm)[0]
    y, x = axes_mm(grid)
    points = np.stack(np.broadcast_arrays(x, y[:, None], height_mm), -1) - pose[:3]
    in_head = points @ Rotation.from_rotvec(pose[3:], degrees=True).as_matrix()
    np.testing.assert_allclose(seen.real, blobs(*np.moveaxis(in_head, -1, 0)), atol=4e-3)


@pytest.mark.parametrize("matrix", [(11, 12), (12, 9)])
@pytest.mark.parametrize("axis", [0, 1])
def test_foreshortening_equals_the_fourier_series_at_the_stretched_places(matrix, axis):
    grid, slopes = Grid(matrix, (90.0, 110.0)), 0.4 * torch.eye(2)[1 - axis]
    cycles = [np.fft.fftfreq(n) * n for n in matrix]
    kspace = noise(*matrix).numpy() * np.outer(*(abs(each) < len(each) / 2 for each in cycles))
    image = torch.fft.ifft2(torch.tensor(kspace), norm="forward")
    found = Foreshortening(grid, slopes[None, None], Strains(True, True, True))(torch.stack([image.real, image.imag]))
    scales = [1 / np.hypot(1, 0.4) if each == axis else 1 for each in (0, 1)]
    rows, columns = (np.exp(2j * np.pi * s * np.outer(k, k) / len(k)) for s, k in zip(scales, cycles, strict=True))
    np.testing.assert_allclose(found[0, 0], rows @ kspace @ columns.T, atol=1e-3)


@pytest.mark.parametrize("matrix", [(11, 12), (12, 9)])
@pytest.mark.parametrize("size", [0.5, 5.0])
def test_the_joint_jacobian_has_its_adjoint(matrix, size):
    stack, batch, head = model(Grid(matrix, (90.0, 110.0)), size)
    assert reaches([batch], head)[0][1:] == (size < 1, (size > 1,) * 3)
    shape = stack.planes.count, *matrix
    equations = BatchEquations(batch, head, noise(*shape), joint=True)
    change = [
        noise(*shape),
        torch.randn_like(head.maps),
        *(torch.randn_like(each) + 0j for each in (head.poses, head.gain_terms)),
    ]
    data = torch.randn_like(batch.data)
    for number in range(4):
        alone = [each * (place == number) for place, each in enumerate(change)]
        forward = equations.jacobian(equations.operator, alone[0], alone[1:])
        back = equations.adjoint(equations.operator, data)
        own = alone[0][equations.operator.cuts.windows] if number == 0 else alone[number]
        assert (forward.shape, back[number].shape) == (data.shape, own.shape)
        gap = (forward.conj() * data).real.sum() - (own.conj() * back[number]).real.sum()
        assert gap.abs() < 1e-5 * forward.norm() * data.norm()


@pytest.mark.parametrize("parameter", range(6))
def test_pose_derivatives_against_finite_differences(parameter):
    grid = Grid((48, 56), (122.0, 130.0))
    stack, batch, head = model(grid, 3.0)
    volume, step = blob_volume(grid, stack.planes), 0.05 * torch.eye(6)[parameter].expand(3, 3, 6)
    ahead, behind = (StackOperator(batch, replace(head, poses=head.poses + way * step))(volume) for way in (1, -1))
    equations = BatchEquations(batch, head, volume, joint=True)
    found = equations.jacobian(equations.operator, 0 * volume, [0 * head.maps, step + 0j, head.gain_terms + 0j])
    assert (found - (ahead - behind) / 2).norm() < 0.03 * found.norm()


def test_two_shears_do_for_slight_turns():
    grid = Grid((48, 56), (122.0, 130.0))
    stack, batch, head = model(grid, 0.9)
    volume, reach = blob_volume(grid, stack.planes), reaches([batch], head)[0]
    two, three = (StackOperator(batch, head, reach._replace(slight=slight))(volume) for slight in (True, False))
    assert reach.slight
    assert 0 < (two - three).norm() < 2e-3 * three.norm()


def test_a_move_in_the_plane_composes_with_a_pose():
    pose, move = torch.tensor([1.0, -2, 3, 4, -5, 6]), torch.tensor([7.0, -8, 9])
    outer, inner = Rotation.from_euler("z", 9, degrees=True), Rotation.from_rotvec(pose[3:], degrees=True)
    moved = moved_in_plane(pose, move)
    np.testing.assert_allclose(rotations(moved), (outer * inner).as_matrix(), atol=1e-5)
    np.testing.assert_allclose(moved[:3], outer.apply(pose[:3].numpy()) + np.array([7, -8, 0]), atol=1e-5)


@pytest.mark.parametrize("count", [1, 2, 5, 16])
def test_the_banded_solver_against_a_direct_one(count):
    torch.manual_seed(0)
    factor, upper, wanted = torch.randn(count, 3, 3), torch.randn(count - 1, 3, 3), torch.randn(count, 3)
    diagonal = factor @ factor.mT + 8 * torch.eye(3)
    above = torch.nn.functional.pad(torch.block_diag(*upper), (3, 0, 0, 3)) if count > 1 else torch.zeros(3, 3)
    direct = torch.linalg.solve(torch.block_diag(*diagonal) + above + above.T, wanted.flatten())
    torch.testing.assert_close(BlockTridiagonal(diagonal, upper).solve(wanted).flatten(), direct, atol=1e-5, rtol=0)


def test_alignment_removes_each_slices_own_zero_and_keeps_a_true_move():
    stack, _, head = model(Grid((12, 12), (90.0, 110.0)), 0.0)
    true = head.poses.clone()
    true[:, 2, 0] = 5.0
    found = aligned(stack, true + torch.tensor([1.0, -2.0, 0.5])[:, None, None] * torch.eye(6)[1], stack.trains)
    assert np.ptp((found - true)[stack.trains].numpy(), axis=0).max() < 0.1
