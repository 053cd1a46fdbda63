"""Warps, cuts, transforms and solvers, each against a plainer form."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from holdstill.data import Grid
from holdstill.model.maths.cut import Cuts, Planes, as_image
from holdstill.model.maths.foreshortening import Foreshortening, Strains
from holdstill.model.maths.fourier import regrid, to_kspace
from holdstill.model.maths.rigid import decompose, moved_in_plane, rotations
from holdstill.model.maths.solvers import BlockTridiagonal, conjugate_gradients
from holdstill.model.maths.warp import compose, invert, pose_derivatives, warp
from tests.model.heads import axes_mm, blob_volume, blobs, noise


def blob(grid, read_mm=0.0, phase_mm=0.0):
    y, x = ((np.arange(n) - n // 2) * size for n, size in zip(grid.matrix, grid.pixel_mm, strict=True))
    return np.exp(-((x - read_mm) ** 2 / 40 + (y[:, None] - phase_mm) ** 2 / 70))


@pytest.mark.parametrize("pose", [(6, 0, 0), (0, 6, 0), (0, 0, 10), (-4, 7, -9)])
def test_every_sign_against_a_spline_warp(pose):
    grid = Grid((61, 96), (122.0, 130.0))
    image = blob(grid, 22, -12)
    y, x = np.meshgrid(
        *((np.arange(n) - n // 2) * size for n, size in zip(grid.matrix, grid.pixel_mm, strict=True)), indexing="ij"
    )
    cos, sin = np.cos(np.radians(pose[2])), np.sin(np.radians(pose[2]))
    source = cos * (y - pose[1]) - sin * (x - pose[0]), cos * (x - pose[0]) + sin * (y - pose[1])
    places = [mm / size + n // 2 for mm, size, n in zip(source, grid.pixel_mm, grid.matrix, strict=True)]
    moved = warp(torch.tensor(image, dtype=torch.complex64), torch.tensor([pose], dtype=torch.float32), grid.pixel_mm)[
        0
    ]
    np.testing.assert_allclose(moved.real, ndimage.map_coordinates(image, places), atol=2e-3)


def test_pose_derivatives_against_finite_differences():
    grid = Grid((61, 96), (122.0, 130.0))
    image, steps = torch.tensor(blob(grid, 22, -12), dtype=torch.complex64), 0.05 * torch.eye(3)
    differences = (warp(image, steps, grid.pixel_mm) - warp(image, -steps, grid.pixel_mm)) / 0.1
    torch.testing.assert_close(pose_derivatives(image, grid), differences, atol=2e-4, rtol=0)


def test_poses_compose_as_warps_do():
    grid = Grid((61, 96), (122.0, 130.0))
    image, (inner, outer) = (
        torch.tensor(blob(grid, 9, -5), dtype=torch.complex64),
        torch.tensor([[3.0, -5, 8], [-2, 4, 7]]),
    )
    twice = warp(warp(image, inner[None], grid.pixel_mm), outer[None], grid.pixel_mm)
    torch.testing.assert_close(warp(image, compose(outer, inner)[None], grid.pixel_mm), twice, atol=1e-4, rtol=0)
    torch.testing.assert_close(compose(invert(inner), inner), torch.zeros(3), atol=1e-5, rtol=0)


def test_regrid_keeps_place_and_intensity():
    grid, output = Grid((61, 96), (122.0, 130.0)), Grid((70, 51), (100.0, 120.0))
    image = regrid(to_kspace(torch.tensor(blob(grid, 22, -12), dtype=torch.complex64)), grid, output)
    np.testing.assert_allclose(image.abs(), blob(output, 22, -12), atol=1e-3)


def test_a_hint_that_points_to_the_solution_finds_it_at_once():
    torch.manual_seed(0)
    scales, wanted = torch.logspace(0, 3, 30)[None], torch.randn(1, 30)
    with_it, without = (
        conjugate_gradients(scales.mul, wanted, torch.clone, 2, hint=hint) for hint in (-3 * wanted / scales, None)
    )
    torch.testing.assert_close(with_it, wanted / scales, atol=1e-4, rtol=0)
    assert (without - wanted / scales).norm() > 0.5


@pytest.mark.parametrize("hinted", [False, True])
def test_conjugate_gradients_against_a_direct_solve(hinted):
    torch.manual_seed(0)
    factor, wanted, hint = torch.randn(12, 12), torch.randn(12), torch.randn(1, 12) if hinted else None
    normal = factor.mH @ factor + torch.eye(12)
    solution = conjugate_gradients(lambda x: x @ normal.T, wanted[None], torch.clone, 40, hint=hint)[0]
    torch.testing.assert_close(solution, torch.linalg.solve(normal, wanted), atol=1e-4, rtol=0)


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


@pytest.mark.parametrize("matrix", [(41, 48), (48, 39)])
@pytest.mark.parametrize("axis", [0, 1])
def test_foreshortening_equals_the_fourier_series_at_the_stretched_places(matrix, axis):
    grid, slopes = Grid(matrix, (90.0, 110.0)), 0.4 * torch.eye(2)[1 - axis]
    cycles = [np.fft.fftfreq(n) * n for n in matrix]
    kspace = noise(*matrix).numpy() * np.outer(*(abs(each) < 0.35 * len(each) for each in cycles))
    image = torch.fft.ifft2(torch.tensor(kspace), norm="forward")
    found = Foreshortening(grid, slopes[None, None], Strains(True, True, True))(image[None, None].clone())
    scales = [1 / np.hypot(1, 0.4) if each == axis else 1 for each in (0, 1)]
    rows, columns = (np.exp(2j * np.pi * s * np.outer(k, k) / len(k)) for s, k in zip(scales, cycles, strict=True))
    inside = np.outer(
        *(abs(each) < len(each) / 2 - 7 for each in cycles)
    )  # the series wraps round, and a head does not
    assert np.linalg.norm((found[0, 0].numpy() - rows @ kspace @ columns.T) * inside) < 0.005 * image.norm()


def test_a_move_in_the_plane_composes_with_a_pose():
    pose, move = torch.tensor([1.0, -2, 3, 4, -5, 6]), torch.tensor([7.0, -8, 9])
    outer, inner = Rotation.from_euler("z", 9, degrees=True), Rotation.from_rotvec(pose[3:], degrees=True)
    moved = moved_in_plane(pose, move)
    np.testing.assert_allclose(rotations(moved), (outer * inner).as_matrix(), atol=1e-5)
    np.testing.assert_allclose(moved[:3], outer.apply(pose[:3].numpy()) + np.array([7, -8, 0]), atol=1e-5)


@pytest.mark.parametrize("count", [1, 2, 5, 16, 25, 48, 101])
def test_the_banded_solver_against_a_direct_one(count):
    torch.manual_seed(0)
    factor, upper, wanted = torch.randn(count, 3, 3), torch.randn(count - 1, 3, 3), torch.randn(count, 3)
    diagonal = factor @ factor.mT + 8 * torch.eye(3)
    above = torch.nn.functional.pad(torch.block_diag(*upper), (3, 0, 0, 3)) if count > 1 else torch.zeros(3, 3)
    direct = torch.linalg.solve(torch.block_diag(*diagonal) + above + above.T, wanted.flatten())
    torch.testing.assert_close(BlockTridiagonal(diagonal, upper).solve(wanted).flatten(), direct, atol=1e-5, rtol=0)


def test_each_system_stops_by_itself():
    diagonal, wanted = torch.linspace(1, 50, 40), torch.ones(2, 40)
    found = conjugate_gradients(diagonal.mul, wanted, torch.clone, 60, torch.tensor([[1e-12], [1e3]]))
    torch.testing.assert_close(found[0], wanted[0] / diagonal, atol=1e-4, rtol=0)
    torch.testing.assert_close(found[1], wanted[1] / diagonal.mean())  # the first step, of steepest descent
