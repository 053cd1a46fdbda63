from dataclasses import replace

import numpy as np
import pytest
import torch

import holdstill
from holdstill import InputError, Settings
from holdstill.data import Calibration, Grid, poses_of
from holdstill.model.whitening import virtual_coils
from holdstill.pipeline.corrector import Corrector
from holdstill.search.gauss_newton import Linearisation
from holdstill.search.joint import first_guess
from holdstill.search.prior import head_prior
from holdstill.search.problem import Problem
from holdstill.simulation.anatomy import phantom_plane
from holdstill.simulation.motion import draw_poses
from holdstill.simulation.protocol import PAPER_SMALL, Protocol
from holdstill.simulation.scanner import Scanner
from tests.scans import SMALL, relative_error, simulated, to_kspace

MEDIUM = Protocol(Grid((112, 112), (230.0, 230.0)), 16, 2, 28, 6, "interleaved", 0.002)


def scan(protocol=SMALL, motion="walk", nodding=()):
    rng = np.random.default_rng(1)
    poses = draw_poses(motion, protocol, rng, 8.0) if isinstance(motion, str) else np.array(motion, float)
    others = dict.fromkeys(nodding, phantom_plane(rng, 0.5)) if nodding else None
    return Scanner(protocol, rng).scan(phantom_plane(rng), poses, rng, others)


def correct(data, **settings):
    corrector = Corrector(Settings(**settings))
    return corrector.correct(corrector.arc(data))


def assert_corrected(result, scanned, bound=0.08):
    assert result.status == "corrected"
    assert abs(poses_of(result.shots) - scanned.poses).max() < 0.2
    assert relative_error(result.image, scanned.truth) < min(bound, relative_error(result.arc_image, scanned.truth) / 2)


@pytest.mark.parametrize("method", ["hybrid", "physics"])
def test_whole_chain_on_a_file(raw, tmp_path, method):
    _, poses, truths = simulated()
    calls = []
    result = holdstill.correct_file(
        raw.save(tmp_path / "raw.h5"), Settings(method=method), progress=lambda *n: calls.append(n)
    )
    assert calls == [(1, 2), (2, 2)]
    for each, entry, truth in zip(result.slices, result.report["slices"], truths, strict=True):
        assert (each.status, entry["shot_evidence"]) == ("corrected", "time")
        assert abs(poses_of(each.shots) - poses).max() < 0.15
        assert all(shot.reliable for shot in each.shots)
        assert relative_error(each.image, truth) < 0.07 < relative_error(each.arc_image, truth) / 2
        assert 0 < entry["residual_fraction"] < 0.01


def test_odd_matrix_with_echo_decay_and_echo_phase():
    scanned = scan(replace(SMALL, grid=Grid((71, 93), (215.0, 235.0)), echo_decay=0.5, echo_phase_rad=0.3))
    assert_corrected(correct(scanned.data), scanned, 0.12)


def test_echo_decay_and_phase_are_not_taken_for_motion():
    scanned = scan(replace(MEDIUM, echo_decay=1.5, echo_phase_rad=0.3), "still")
    result = correct(scanned.data)
    assert result.status == "still"
    assert relative_error(result.image, scanned.truth) <= relative_error(result.arc_image, scanned.truth)


@pytest.mark.parametrize("first_moved", [2, 4, 5])
def test_peripheral_shots_are_placed(first_moved):
    protocol = Protocol(Grid((176, 176), (220.0, 220.0)), 16, 2, 24, 6, "paper", 0.003)
    scanned = scan(protocol, [(0, 0, 0)] * first_moved + [(4.3, -6.1, 5.2)] * (6 - first_moved))
    result = correct(scanned.data)
    assert result.status == "corrected"
    assert abs(poses_of(result.shots) - scanned.poses).max() < 0.3


def test_separate_reference_scan():
    scanned = scan(replace(MEDIUM, n_calibration_lines=0))
    middle = np.arange(44, 68)
    reference = Calibration(to_kspace(scanned.maps * abs(scanned.image) ** 0.5, (1, 2))[:, middle].astype("c8"), middle)
    assert_corrected(correct(replace(scanned.data, calibration=reference)), scanned, 0.12)


def test_peripheral_shots_that_graze_the_middle_are_judged_once_placed():
    scanned = scan(replace(MEDIUM, n_calibration_lines=0, noise_fraction=0.01), "still")
    middle, offsets = np.arange(44, 68), scanned.data.rows - 56
    reference = Calibration(to_kspace(scanned.maps * scanned.image, (1, 2))[:, middle].astype("c8"), middle)
    shots = np.where(abs(offsets) < 20, offsets // 2 % 2, 2 + offsets // 2 % 4)
    result = correct(replace(scanned.data, calibration=reference, shots=shots, echoes=None))
    assert result.status == "still"
    assert max(shot.misfit for shot in result.shots) < 1


@pytest.mark.parametrize("motion", ["walk", "still"])
def test_shots_from_another_plane_reject_the_slice(motion):
    result = correct(scan(MEDIUM, motion, nodding=(3, 4)).data)
    assert result.status == "rejected"
    assert "no rigid motion explains" in result.reason
    assert np.array_equal(result.image, result.arc_image)
    assert not any(shot.reliable for shot in result.shots)


def test_one_shot_from_another_plane_is_left_out_and_named():
    scanned = scan(replace(MEDIUM, n_shots=8, noise_fraction=0.01), nodding=(5,))
    result = correct(scanned.data)
    assert (result.status, [shot.used for shot in result.shots].index(False)) == ("corrected", 5)
    assert "shot 5" in result.reason
    assert relative_error(result.image, scanned.truth) < 0.1


@pytest.mark.parametrize("motion", ["walk", "still"])
def test_a_spike_is_left_out_and_named(motion):
    scanned = scan(replace(MEDIUM, n_shots=8), motion)
    scanned.data.lines[:, np.flatnonzero(scanned.data.shots == 4)[1], 100] += abs(scanned.data.lines).max() / 2
    result = correct(scanned.data)
    assert (result.status, result.reason) == ("corrected", "spikes were removed from shot 4")
    assert relative_error(result.image, scanned.truth) < relative_error(result.arc_image, scanned.truth) / 2


def test_the_thresholds_can_be_set():
    assert "limit of 0.0%" in correct(scan().data, reject_fraction=1e-5).reason
    spoiled = scan(MEDIUM, nodding=(3, 4)).data
    assert "dB above a still scan's" in correct(spoiled, reject_misfit=1e4).reason
    assert correct(spoiled, reject_misfit=1e4, reject_loss_db=99).status == "corrected"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: replace(data, shots=None), "unknown"),
        (lambda data: replace(data, shots=0 * data.shots), "one shot"),
        (lambda data: replace(data, lines=data.lines[:1], noise_covariance=None), "one working coil"),
        (lambda data: replace(data, lines=0 * data.lines), "only zeros"),
    ],
)
def test_what_cannot_be_tried_says_why(change, words):
    result = correct(change(scan().data))
    assert (result.status, result.shots) == ("uncorrected", ())
    assert words in result.reason
    assert np.isfinite(result.image).all()


def test_arrays_with_a_shot_table():
    scanned = scan()
    kspace, shots = np.zeros((SMALL.n_coils, *SMALL.grid.matrix), complex), np.full(64, -1)
    kspace[:, scanned.data.rows], shots[scanned.data.rows] = scanned.data.lines, 10 * scanned.data.shots
    assert_corrected(holdstill.correct_kspace(kspace, shots, SMALL.grid.fov_mm), scanned)
    for arguments, words in (
        ((abs(kspace), shots, (200, 200)), "complex"),
        ((kspace, shots[1:], (200, 200)), "64 rows"),
        ((kspace, abs(shots), (200, 200)), "all zero"),
        ((kspace, shots, (200, 0)), "fov_mm"),
        ((kspace * np.nan, shots, (200, 200)), "NaN"),
    ):
        with pytest.raises(InputError, match=words):
            holdstill.correct_kspace(*arguments)


def test_joint_jacobian_has_its_adjoint():
    data = scan().data
    view = Problem(data, virtual_coils(data, 6, torch.device("cpu"))).view(8.0)
    estimate = replace(first_guess(view), poses=torch.randn(4, 3, generator=torch.manual_seed(0)))
    equations = Linearisation(view, estimate, head_prior(view, estimate), view.weights(), poses=True, maps=True)
    left, right = torch.randn_like(view.data), equations.adjoint(torch.randn_like(view.data))
    forward = (equations.jacobian(right).conj() * left).sum().real
    assert float(forward) == pytest.approx(float((right.conj() * equations.adjoint(left)).sum().real), rel=1e-3)


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (torch.cuda.OutOfMemoryError(), "the GPU was full"),
        (RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR\nmore"), "the GPU failed (cuFFT error: CUFFT_INTERNAL_ERROR)"),
    ],
)
def test_a_failure_on_the_gpu_falls_back_to_the_cpu_and_says_so(monkeypatch, error, cause):
    corrector, scanned, real = Corrector(Settings()), scan(), Corrector._correct
    corrector.device = torch.device("meta")

    def full(self, scanned, device):
        if device.type != "cpu":
            raise error
        return real(self, scanned, device)

    monkeypatch.setattr(Corrector, "_correct", full)
    result = corrector.correct(corrector.zero_filled(scanned.data))
    assert (result.status, result.reason) == ("corrected", f"{cause}, so the CPU did this")


def test_no_tensor_is_made_on_the_default_device():
    """On a GPU such a tensor would be on the wrong one. Here the default is meta, and the data are on the CPU."""
    corrector = Corrector(Settings(device="cpu"))
    scanned = scan(Protocol(Grid((128, 96), (220.0, 220.0)), 8, 2, 20, 6, "paper", 0.003), "step")
    with torch.device("meta"):
        assert corrector.correct(corrector.arc(scanned.data)).status == "corrected"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_the_cpu():
    scanned = scan()
    assert Corrector(Settings()).device.type == "cuda"
    assert relative_error(correct(scanned.data, device="cuda").image, correct(scanned.data, device="cpu").image) < 0.01


@pytest.mark.parametrize("first_moved", [4, 5])
def test_with_coarse_pixels_the_outer_shots_are_peripheral_and_are_placed(first_moved):
    rng, poses = np.random.default_rng(0), np.outer(np.arange(6) >= first_moved, (5.0, -7.0, 6.0))
    scanned = Scanner(PAPER_SMALL, rng).scan(phantom_plane(rng), poses, rng)
    result = correct(scanned.data)
    assert result.status == "corrected"
    np.testing.assert_allclose(poses_of(result.shots), poses, atol=0.4)
