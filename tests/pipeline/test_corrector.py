"""A lone slice through the public functions, on whichever device."""

import numpy as np
import pytest
import torch

import holdstill
from holdstill import InputError, Settings
from holdstill.data import Grid, poses_of
from holdstill.pipeline.corrector import Corrector
from holdstill.simulation.protocol import Protocol
from tests.scans import SMALL, relative_error, simulated
from tests.slices import assert_corrected, correct, scan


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
    scanned = scan(Protocol(Grid((160, 96), (220.0, 220.0)), 8, 2, 20, 6, "paper", 0.003), "step")
    with torch.device("meta"):
        assert corrector.correct(corrector.arc(scanned.data)).status == "corrected"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_the_cpu():
    scanned = scan()
    assert Corrector(Settings()).device.type == "cuda"
    assert relative_error(correct(scanned.data, device="cuda").image, correct(scanned.data, device="cpu").image) < 0.01
