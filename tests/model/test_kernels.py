"""Each kernel against its twin in torch, which the other tests hold against dense references."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch

from holdstill.data import Grid
from holdstill.model.compiled_operator import CompiledOperator, fastest_operator
from holdstill.model.kernels import compiler, transform
from holdstill.model.maths import fourier
from holdstill.model.maths.cut import Cuts, Planes
from holdstill.model.maths.foreshortening import Strains
from holdstill.model.operator import Operator
from tests.model.heads import CPU, noise


@contextmanager
def torch_alone():
    with mock.patch.object(transform, "can_compile", return_value=False):
        yield


def assert_alike(found, expected):
    assert found.shape == expected.shape
    assert 0 < (found - expected).norm() < 2e-5 * expected.norm()


def test_this_machine_compiles_them():
    assert fastest_operator(Grid((224, 256), (200.0, 230.0)), noise(1, 25, 25, 2)) is CompiledOperator


@pytest.mark.parametrize("shape", [(3, 7, 8), (2, 45, 24), (5, 26, 56), (4, 256, 88), (6, 17 * 19, 8 * 23)])
@pytest.mark.parametrize("dims", [(-1,), (-2,), (-2, -1), (-3, -2, -1)])
def test_transforms_equal_numpys(shape, dims):
    values = noise(*shape).mT.contiguous().mT.conj()
    plain = values.resolve_conj().numpy()
    assert transform.can_transform(CPU, *shape)
    for ours, centred, theirs in (
        (fourier.fft, fourier.to_kspace, np.fft.fftn),
        (fourier.ifft, fourier.to_image, np.fft.ifftn),
    ):
        np.testing.assert_allclose(ours(values, dims), theirs(plain, axes=dims, norm="ortho"), atol=2e-5)
        shifted = theirs(np.fft.ifftshift(plain, dims), axes=dims, norm="ortho")
        np.testing.assert_allclose(centred(values, dims), np.fft.fftshift(shifted, dims), atol=2e-5)


@pytest.mark.parametrize("matrix", [(8, 12), (29, 16), (1, 8)])
def test_other_sizes_are_left_to_torch(matrix):
    assert not transform.can_transform(CPU, *matrix)


@pytest.mark.parametrize("matrix", [(32, 24), (21, 40)])
@pytest.mark.parametrize(("slight", "n_images", "n_coils"), [(True, 3, 5), (False, 3, 4), (True, 1, 2), (False, 1, 9)])
def test_the_operators_agree(matrix, slight, n_images, n_coils):
    torch.manual_seed(0)
    grid, moves = Grid(matrix, (190.0, 230.0)), torch.randn(2, 11, 3) * torch.tensor([1, 0.005, 0.005])
    moves[:, ::3] = 0
    arguments = (
        torch.randint(-9, 9, (2, 11)),
        torch.randint(3, (2, 11)),
        4 * torch.randn(2, 3, 3),
        noise(2, 5, 9, n_coils),
    )
    images, data, taps = noise(2, n_images, *matrix), noise(2, 11, n_coils, matrix[1]), noise(2, 9, n_coils, matrix[1])

    def results(kind):
        operator = kind(grid, *arguments, moves, slight=slight)
        patches, profiles = operator.patches(images), operator.profiles(data)
        back = operator.adjoint(data, shared=n_images == 1), operator.taps_of(patches, profiles)
        return operator(images), *back, operator.read_out(operator.mixed(patches, taps, profiles))

    with torch_alone():
        expected = results(Operator)
    for pair in zip(results(CompiledOperator), expected, strict=True):
        assert_alike(*pair)


@pytest.mark.parametrize(
    "strains", [Strains(), Strains(along_phase=True), Strains(skew=True), Strains(True, True, True)]
)
def test_the_cuts_agree_and_are_adjoint(strains):
    torch.manual_seed(0)
    grid, planes = Grid((21, 24), (190.0, 230.0)), Planes(-30.0, 3.0, 20)
    cuts = torch.randn(3, 4, 3) * torch.tensor([2, 0.15, 0.15]) + torch.tensor(
        [[[-25.0, 0, 0]], [[0, 0, 0]], [[29, 0, 0]]]
    )
    volume, images = noise(20, 21, 24), noise(3, 4, 21, 24)

    def results():
        cut = Cuts(grid, planes, cuts, strains)
        back = torch.zeros_like(volume).index_add_(0, cut.windows.flatten(), cut.adjoint(images).flatten(0, 1))
        return cut(volume), back, *cut.derivatives(volume)

    found = results()
    with torch_alone():
        for pair in zip(found, results(), strict=True):
            assert_alike(*pair)
    assert (
        abs((found[0].conj() * images).sum() - (volume.conj() * found[1]).sum())
        < 1e-5 * found[0].norm() * images.norm()
    )


def test_poses_that_are_not_finite_stay_inside_the_volume():
    cuts = torch.tensor([[[torch.nan, 0, 0], [0, torch.inf, 0], [0, 0, 0]]])
    cut = Cuts(Grid((8, 8), (200.0, 200.0)), Planes(-9.0, 3.0, 7), cuts, n_touched=7)
    torch.testing.assert_close(cut(torch.ones(7, 8, 8) + 0j)[0, 2], torch.ones(8, 8) + 0j)


def test_a_kernel_refuses_tensors_that_do_not_fit():
    with pytest.raises(ValueError, match="cannot take"):
        transform.along(noise(1, 4, 2, 8), noise(1, 4, 3, 8), across=False)
    with pytest.raises(ValueError, match="cannot take"):
        transform.along(noise(1, 4, 2, 4), noise(1, 4, 2, 4), across=False)


def test_a_system_that_forbids_new_machine_code_is_told_once(monkeypatch, caplog):
    monkeypatch.setattr(compiler.binding, "check_jit_execution", mock.Mock(side_effect=PermissionError("no execution")))
    assert not compiler.can_compile.__wrapped__()
    assert "no execution" in caplog.text
