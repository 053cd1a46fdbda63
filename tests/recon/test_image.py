"""The final images of a stack."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill import Settings
from holdstill.api import correct_plan
from holdstill.data import Grid, poses_of
from holdstill.pipeline.corrector import Corrector
from holdstill.raw.plan import plan_scan
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.trace import Trace
from tests.scans import SMALL, relative_error, to_image, to_kspace
from tests.stacks import AXIAL, FEW, correct, editable, error_beyond_shading, simulated


def test_a_still_head_is_still_and_as_good_as_arc():
    arguments = FEW, (0.0,) * 6
    result, stack = correct(editable(*arguments)), simulated(*arguments)
    assert ({each.status for each in result.slices}, result.verdict) == (
        {"still"},
        "No need to scan again. The head held still.",
    )
    for each, truth in zip(result.slices, stack.truths, strict=True):
        scale, arc_scale = (np.sum(image * truth) / np.sum(image**2) for image in (each.image, each.arc_image))
        assert scale == pytest.approx(arc_scale, rel=0.02)
        assert relative_error(scale * each.image, truth) < 1.05 * relative_error(arc_scale * each.arc_image, truth)


@pytest.mark.parametrize(("noise_fraction", "n_denoised"), [(0.001, 0), (0.05, 3)])
def test_a_calm_stack_is_denoised_whole_if_it_is_noisy_and_else_not_at_all(monkeypatch, noise_fraction, n_denoised):
    contexts = []
    monkeypatch.setattr(
        Corrector, "_denoiser", lambda *_: lambda seen: contexts.extend([seen.context] * len(seen.image)) or seen.image
    )
    result = correct(editable(FEW, (0.0,) * 6, replace(SMALL, noise_fraction=noise_fraction)))
    assert ([each.search for each in result.slices], contexts) == (["stack"] * 3, [None] * n_denoised)


@pytest.mark.parametrize(("gain", "used", "most_ratio"), [(0.25, True, 1.0), (-0.6, False, 0.62)])
def test_a_shot_of_a_calm_slice_is_kept_if_slightly_off_and_else_filled_in(gain, used, most_ratio):
    """One train saw some columns darker, as it would after the eyes had turned."""
    arguments = AXIAL, (0.0,) * 6, Protocol(Grid((96, 96), (208.0, 208.0)), 12, 2, 16, 6, "interleaved", 0.001)
    raw, truth = editable(*arguments), simulated(*arguments).truths[2]
    for index in raw.lines[(raw.idx["slice"][raw.lines] == 2) & (raw.idx["segment"][raw.lines] == 5)]:
        darker = abs(np.linspace(-1, 1, raw.samples[index].shape[1]) - 0.2) < 0.06
        raw.samples[index] = to_kspace(to_image(raw.samples[index]) * np.where(darker, gain, 1))
    result = correct(raw).slices[2]
    assert (result.status != "rejected", [shot.used for shot in result.shots]) == (True, [True] * 5 + [used])
    assert relative_error(result.image, truth) < most_ratio * relative_error(result.arc_image, truth)


@pytest.mark.parametrize(("shift_mm", "calm"), [(0.3, True), (1.0, False)])
def test_only_a_calm_head_is_shown_as_most_of_its_shots_saw_it(shift_mm, calm):
    """The centre shot alone is shifted, in the plane."""
    times_s = 3.0 * SMALL.centre_shot + np.array([-0.2, -0.1, 2.8, 2.9])
    trace = Trace(times_s, np.outer([0, 1, 1, 0], [0, shift_mm, 0, 0, 0, 0]))
    stack = simulate_stack(replace(SMALL, noise_fraction=0.001), FEW, trace=trace, seed=1, views=True)
    result = correct_plan(plan_scan(stack.scan, Settings()), Settings())
    for each, views, shots in zip(result.slices, stack.views, stack.shots, strict=True):
        nearest = np.argmin([error_beyond_shading(each.image, view) for view in views])
        assert (nearest != SMALL.centre_shot) == calm
        assert not poses_of(each.shots)[SMALL.centre_shot].any()
        np.testing.assert_allclose(poses_of(each.shots), shots, atol=0.1)
