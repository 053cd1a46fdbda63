"""The fused operator, and the whole signal equation around it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from holdstill.data import Grid
from holdstill.model.maths.cut import as_cut
from holdstill.model.maths.series import render
from holdstill.model.operator import Operator
from holdstill.recon.encoding import encode
from tests.model.heads import CPU, HEIGHTS_MM, axes_mm, noise, small_model

seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def random_model(n_rows, n_columns, seed):
    torch.manual_seed(seed)
    grid = Grid((n_rows, n_columns), (1.7 * n_rows, 1.1 * n_columns))
    rows, shots = torch.randint(n_rows, (11,)), torch.arange(11) % 3
    poses, maps = 5 * torch.randn(3, 3), noise(3, 5, 2)
    return (
        grid,
        rows,
        shots,
        poses,
        maps,
        Operator(grid, rows[None] - n_rows // 2, shots[None], poses[None], maps[None]),
    )


@seeded
@given(st.integers(7, 24), st.integers(7, 24), st.integers(0, 1000), st.sampled_from([1, 3]))
def test_adjoint(n_rows, n_columns, seed, n_images):
    operator = random_model(n_rows, n_columns, seed)[-1]
    image, data = noise(1, n_images, n_rows, n_columns), noise(1, 11, 2, n_columns)
    forward, backward = operator(image), operator.adjoint(data, shared=n_images == 1)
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
    np.testing.assert_allclose(torch.fft.fftshift(operator(as_cut(image)[None, None])[0], -1), expected, atol=2e-3)
    np.testing.assert_allclose(
        encode(image, maps, poses, rows, shots, grid.pixel_mm).transpose(0, 1), expected, atol=2e-3
    )


def test_wrong_shapes_are_refused():
    grid, rows, shots, poses, _, operator = random_model(9, 12, 0)
    with pytest.raises(ValueError, match="operator takes"):
        operator(noise(1, 1, 12, 9))
    with pytest.raises(ValueError, match="shapes disagree"):
        encode(noise(9, 12), noise(2, 12, 9), poses, rows, shots, grid.pixel_mm)


def test_gradients_against_finite_differences():
    grid, rows, shots, poses, *_ = random_model(7, 8, 1)
    image, maps = noise(7, 8).cdouble().requires_grad_(), noise(2, 7, 8).cdouble()
    model = lambda image, poses: encode(image, maps, poses, rows, shots, grid.pixel_mm)  # noqa: E731
    assert torch.autograd.gradcheck(model, (image, poses.double().requires_grad_()), fast_mode=True)


@pytest.mark.parametrize("matrix", [(11, 12), (12, 9)])
def test_the_lines_of_a_volume_equal_a_dense_model(monkeypatch, matrix):
    monkeypatch.setattr("holdstill.model.terms.volume.strains_that_matter", lambda _: torch.zeros(3, dtype=torch.bool))
    grid = Grid(matrix, (90.0, 110.0))
    model, (y, x) = small_model("volume", grid, 2.0), axes_mm(grid)
    model = model.changed(model.curve.moved(-model.curve.values))
    lines, planes, volume = model.lines, model.head.prior.planes, noise(*model.head.values.shape)
    found = torch.fft.fftshift(model.changed(replace(model.head, voxels=as_cut(volume))).prediction, -1)
    spline = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5], extrapolate=False)
    for index, height_mm in enumerate(HEIGHTS_MM):
        images = []
        for pose in model.poses.values[index].numpy():
            rotation = Rotation.from_rotvec(pose[3:], degrees=True).as_matrix()
            z = (height_mm - pose[2] - rotation[2, 0] * x - rotation[2, 1] * y[:, None]) / rotation[2, 2]
            weights = spline((z - planes.heights_mm(CPU).numpy()[:, None, None]) / planes.spacing_mm)
            images.append((torch.tensor(np.nan_to_num(weights)).float() * volume).sum(0))
        coils, in_plane = render(model.sensitivities.values[index], matrix), model.head.decompose(model.poses.values)[1]
        for line, (offset, shot) in enumerate(zip(lines.offsets[index], lines.shots[index], strict=True)):
            row = offset[None] + matrix[0] // 2
            expected = encode(images[shot], coils, in_plane[index, shot, None], row, 0 * row, grid.pixel_mm)[:, 0]
            torch.testing.assert_close(
                found[index, line], expected * model.line_multiplier[index, line], atol=2e-3, rtol=0
            )


@pytest.mark.parametrize(("quantity", "size"), [(0, 1.0), (1, 1.0), (2, 1.0), (3, 2.0), (4, 2.0), (5, 2.0)])
def test_a_curve_equals_a_pose_and_a_phase_for_every_line(quantity, size):
    model = small_model("slice images", size=0.0)
    lines, (y, x), images = model.lines, axes_mm(model.lines.grid), model.head.values
    if quantity < 2:  # a shift inside a train takes the coils along
        model = model.changed(replace(model.sensitivities, values=model.sensitivities.values[:, 1:2, 2:3]))
    # The operator needs the taps that real sensitivities have.
    model = model.changed(model.sensitivities.widened(25, 2), model.curve.moved(-model.curve.values))
    change = size * torch.randn_like(model.curve.values) * (torch.arange(9) == quantity)[:, None]
    curved = model.changed(model.curve.moved(4 * change))
    expected = torch.zeros_like(lines.data)
    for index, line in torch.nonzero(lines.present).tolist():
        *pose, phase, along_phase, along_read = curved.curve.of_lines(lines)[index, line, :6].tolist()
        coils = render(model.sensitivities.values[index], lines.grid.matrix)
        coils = coils * torch.tensor(np.exp(1j * (phase + along_phase * y[:, None] + along_read * x))).cfloat()
        row = lines.offsets[index, line, None] + len(y) // 2
        own = encode(images[index], coils, torch.tensor([pose]), row, 0 * row, lines.grid.pixel_mm)[:, 0]
        expected[index, line] = torch.fft.ifftshift(own, -1) * model.line_multiplier[index, line]
    error, effect = (((each.prediction - expected) * lines.measured).norm() for each in (curved, model))
    assert error < 0.05 * effect


def test_two_shears_do_for_slight_rotations(monkeypatch):
    two = small_model(size=0.7).prediction
    monkeypatch.setattr("holdstill.model.terms.volume.is_slight", lambda _: torch.tensor(False))
    three = small_model(size=0.7).prediction
    assert 0 < (two - three).norm() < 2e-3 * three.norm()
