"""The scores of the benchmark for stacks, on errors of known size."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import stacks


def entries(turns, shifts_mm):
    return [
        {"slice": 0, "shot": shot, "shift_mm": shift, "rotation_deg": turn}
        for shot, (turn, shift) in enumerate(zip(turns.as_rotvec(degrees=True), shifts_mm, strict=True))
    ]


def test_motion_error_ignores_the_common_pose_and_nothing_else():
    rng = np.random.default_rng(0)
    turns, shifts_mm = Rotation.from_rotvec(rng.normal(size=(4, 3)) * 0.1), rng.normal(size=(4, 3))
    errors_mm = np.outer([1, -1, 1, -1], [0.3, 0, 0.4])
    found = entries(turns * Rotation.from_rotvec([0.1, -0.2, 0.05]), shifts_mm + turns.apply(errors_mm + 3))
    np.testing.assert_allclose(stacks.motion_errors_mm(found[::-1], entries(turns, shifts_mm)), 0.5)


def test_image_scores_forgive_a_smooth_gain_and_nothing_else():
    y, x = np.indices((96, 96)) / 48 - 1
    head, lesions = np.hypot(y, x) < 0.8, 0.5 * (np.hypot(y - 0.2, x) < 0.05)
    truth, shading = 0.5 * head + lesions, 3 / (1 + 0.3 * x + 0.2 * y**2)
    noise = 0.01 * np.random.default_rng(0).normal(size=truth.shape)
    assert stacks.psnr_db((truth + noise) * shading, truth, head) == pytest.approx(40, abs=0.2)
    kept = stacks.lesion_contrast((truth - 0.4 * lesions) * shading, truth, lesions, head)
    assert kept == pytest.approx([0.6], abs=0.02)


def test_the_lesion_benchmark_finds_what_is_kept_and_what_leaks(monkeypatch):
    monkeypatch.syspath_prepend(Path(stacks.__file__).parent)
    responses = importlib.import_module("benchmarks.lesions").responses
    spot, planted = np.outer(*[np.hanning(7)] * 2), np.zeros((3, 40, 40))
    planted[1, 5:12, 5:12], planted[1, 25:32, 25:32], planted[2, 25:32, 25:32] = spot, -2 * spot, -spot
    change = 0.8 * planted
    change[[0, 2], 5:12, 5:12] = 0.1 * spot
    np.testing.assert_allclose(list(responses(planted, change)), [(1, True, 0.8, 0.1), (-2, False, 0.8, -0.05)])
