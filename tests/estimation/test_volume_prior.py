"""What the volume's prior learns from a stack: how nearly real the head is, and where its detail lies."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.stacks import motion_errors_mm
from holdstill.estimation.realness import with_realness
from holdstill.model.maths.cut import as_image
from holdstill.model.terms.volume import IMAGINARY
from holdstill.simulation import slice_signal
from holdstill.simulation.presets import PRESETS
from holdstill.simulation.trace import Trace
from tests.estimation.test_physics import corrected
from tests.model.heads import SMOOTH, axes_mm, noise, small_model
from tests.stacks import errors


@pytest.mark.parametrize(
    ("order", "phase_rad", "share"), [("centric", 0, 0.002), ("centric", 0.1, 0.01), ("linear", 0, IMAGINARY)]
)
def test_the_volume_is_held_to_be_real_as_far_as_the_order_and_the_data_allow(order, phase_rad, share):
    model = small_model()
    offsets = torch.arange(-4, 5).expand(3, -1)
    lines = replace(model.lines, offsets=offsets, measured=torch.ones_like(model.lines.measured))
    curve = replace(model.curve, echoes=offsets.abs() if order == "centric" else offsets + 4)
    model = model.changed(curve, replace(model.head, voxels=model.head.voxels * np.exp(1j * phase_rad)))
    assert with_realness(model, lines).head.imaginary == pytest.approx(share, rel=0.02)


def test_a_rough_phase_does_not_ruin_a_scan_of_short_trains(monkeypatch):
    """With a prior that took every centric scan for real, this stack had 20 % of error, and passed."""
    rng, smooth = np.random.default_rng(0), slice_signal.phase_factor
    waves_per_mm, starts_rad = 0.3 * rng.normal(size=(40, 3)), rng.uniform(0, 7, (40, 1, 1))

    def rough(terms, points_mm, added_rad=0.0):
        waves = np.cos(np.tensordot(waves_per_mm, points_mm, 1) + starts_rad)
        return smooth(terms, points_mm, added_rad + 0.045 * waves.sum(0).astype(np.float32))

    monkeypatch.setattr(slice_signal, "phase_factor", rough)
    preset, times_s = PRESETS["t1"].shrunk(4, 2.5, 8), np.linspace(0, 10, 200)
    protocol = replace(preset.protocol, n_shots=len(preset.protocol.rows()) // 3)
    trace = Trace(times_s, np.outer(np.exp(-(((times_s - 3.5) / 1.5) ** 2)), [0.5, 1.5, 0.5, 1, 0, 1.5]))
    stack = replace(preset, protocol=protocol, layout=replace(preset.layout, concatenations=1)).simulate(trace, seed=1)
    result = corrected(stack)
    assert errors(result, stack).mean() < 0.4 * errors(result, stack, "arc_image").mean()
    assert motion_errors_mm(result.report["motion"], stack.motion).mean() < 0.3


def test_a_prior_that_follows_the_detail_keeps_the_volume_and_expects_more_at_its_edges():
    model = small_model()
    y, x = axes_mm(SMOOTH)
    radii_mm = torch.tensor(np.hypot(y[:, None], x))
    disc = torch.fft.ifftshift((radii_mm < 35).to(torch.complex64)).expand_as(model.head.voxels)
    volume = replace(model.head, voxels=disc).following_detail(model.lines)
    torch.testing.assert_close(volume.moved(0 * volume.values).voxels, disc)

    drawn = as_image(volume.prior.volume(noise(*disc.shape))).abs().square().mean(0)
    assert drawn[(radii_mm - 35).abs() < 2].mean() > 10 * drawn[radii_mm < 20].mean()
    change = volume.prior.volume(noise(*disc.shape))
    assert (volume.prior.volume(volume.prior.coefficients(change)) - change).norm() < 0.05 * change.norm()
