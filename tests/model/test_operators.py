import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from holdstill.data import Grid
from holdstill.model.maths.fourier import regrid, to_kspace
from holdstill.model.maths.series import render
from holdstill.model.maths.solvers import conjugate_gradients
from holdstill.model.maths.warp import compose, invert, pose_derivatives, warp
from holdstill.model.operator import ShotOperator
from holdstill.recon.encoding import encode

seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def noise(*shape):
    return torch.randn(*shape, dtype=torch.complex64)


def random_model(n_rows, n_columns, seed):
    torch.manual_seed(seed)
    grid = Grid((n_rows, n_columns), (1.7 * n_rows, 1.1 * n_columns))
    rows, shots = torch.randint(n_rows, (11,)), torch.arange(11) % 3
    poses, maps = 5 * torch.randn(3, 3), noise(3, 5, 2)
    return grid, rows, shots, poses, maps, ShotOperator(grid, rows - n_rows // 2, shots, poses, maps)


def blob(grid, read_mm=0.0, phase_mm=0.0):
    y, x = ((np.arange(n) - n // 2) * size for n, size in zip(grid.matrix, grid.pixel_mm, strict=True))
    return np.exp(-((x - read_mm) ** 2 / 40 + (y[:, None] - phase_mm) ** 2 / 70))


@seeded
@given(st.integers(7, 24), st.integers(7, 24), st.integers(0, 1000))
def test_adjoint(n_rows, n_columns, seed):
    operator = random_model(n_rows, n_columns, seed)[-1]
    image, data = noise(n_rows, n_columns), noise(11, 2, n_columns)
    forward, backward = operator(image), operator.adjoint(data)
    assert (forward.shape, backward.shape) == (data.shape, image.shape)
    gap = (forward.conj() * data).sum() - (image.conj() * backward).sum()
    assert gap.abs() < 1e-5 * forward.norm() * data.norm()


@pytest.mark.parametrize("matrix", [(9, 12), (10, 7)])
def test_both_forward_models_equal_a_dense_matrix(matrix):
    grid, rows, shots, poses, coefficients, operator = random_model(*matrix, 0)
    y, x = (np.arange(n) - n // 2 for n in matrix)
    along_y, along_x = (np.exp(-2j * np.pi * np.outer(k, k) / len(k)) / np.sqrt(len(k)) for k in (y, x))
    fourier = np.kron(along_y, along_x)
    y_only, x_only = np.kron(along_y, np.eye(len(x))), np.kron(np.eye(len(y)), along_x)
    (y_mm, x_mm), (ky, kx) = (
        [each.ravel() for each in np.meshgrid(y * a, x * b, indexing="ij")]
        for a, b in (grid.pixel_mm, 1 / np.array(grid.fov_mm))
    )

    def shear(transform, cycles):
        return transform.conj().T @ np.diag(np.exp(-2j * np.pi * cycles)) @ transform

    image, maps, expected = noise(*matrix), render(coefficients, matrix), []
    for row, (read_mm, phase_mm, rotation_deg) in zip(rows, poses[shots].numpy(), strict=True):
        slope, sine = np.tan(np.radians(rotation_deg) / 2), np.sin(np.radians(rotation_deg))
        motion = shear(y_only, ky * (slope * (x_mm - read_mm) + phase_mm)) @ shear(x_only, kx * (read_mm - sine * y_mm))
        moved = motion @ shear(y_only, ky * slope * x_mm) @ image.numpy().ravel()
        expected.append([(fourier @ (coil.ravel() * moved)).reshape(matrix)[row] for coil in maps.numpy()])
    np.testing.assert_allclose(torch.fft.fftshift(operator(image), -1), expected, atol=2e-3)
    np.testing.assert_allclose(
        encode(image, maps, poses, rows, shots, grid.pixel_mm).transpose(0, 1), expected, atol=2e-3
    )


def test_wrong_shapes_are_refused():
    grid, rows, shots, poses, _, operator = random_model(9, 12, 0)
    with pytest.raises(ValueError, match="operator takes"):
        operator(noise(12, 9))
    with pytest.raises(ValueError, match="shapes disagree"):
        encode(noise(9, 12), noise(2, 12, 9), poses, rows, shots, grid.pixel_mm)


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


def test_gradients_against_finite_differences():
    grid, rows, shots, poses, *_ = random_model(7, 8, 1)
    image, maps = noise(7, 8).cdouble().requires_grad_(), noise(2, 7, 8).cdouble()
    model = lambda image, poses: encode(image, maps, poses, rows, shots, grid.pixel_mm)  # noqa: E731
    assert torch.autograd.gradcheck(model, (image, poses.double().requires_grad_()), fast_mode=True)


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


def test_conjugate_gradients_against_a_direct_solve():
    torch.manual_seed(0)
    factor, wanted = noise(12, 12), noise(12)
    normal = factor.mH @ factor + torch.eye(12)
    solution = conjugate_gradients(lambda x: normal @ x, wanted, torch.clone, 40)
    torch.testing.assert_close(solution, torch.linalg.solve(normal, wanted), atol=1e-4, rtol=0)


def test_operators_stay_on_their_device():
    """Meta tensors refuse to mix with the CPU's, as CUDA's do."""
    grid, rows, shots, poses, maps, _ = random_model(9, 12, 0)
    operator = ShotOperator(grid, *(each.to("meta") for each in (rows - 4, shots, poses, maps)))
    image = noise(9, 12).to("meta")
    outputs = (
        operator.adjoint(operator(image)),
        pose_derivatives(image, grid),
        regrid(image, grid, Grid((8, 8), (9.0, 9.0))),
    )
    assert all(each.is_meta for each in outputs)
