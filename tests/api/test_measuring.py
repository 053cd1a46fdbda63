"""What a physicist measures in the images: their noise, and T2 from two echoes."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from holdstill.raw.layout import flag_mask
from holdstill.simulation.anatomy import phantom_head
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.trace import Trace
from tests import stacks
from tests.scans import SMALL, Editable

ECHO_GAP_MS = 80.0


@pytest.mark.parametrize("settings", [{}, {"denoising": 0}, {"still_image": "arc"}])
def test_a_still_scan_keeps_arcs_noise_when_asked(settings):
    raw = stacks.editable(stacks.FEW, (0,) * 6, replace(SMALL, noise_fraction=0.05))
    raw.keep(raw.idx["slice"] < 2)
    for result in stacks.correct(raw, **settings).slices:
        assert result.status == "still"
        if settings:
            np.testing.assert_array_equal(result.image, result.arc_image)
        else:
            assert result.image[:6].std() < 0.9 * result.arc_image[:6].std()


@functools.cache
def simulated_echoes():
    """One head twice, with a T2 from 60 to 140 ms that follows the tissue."""
    early = phantom_head(np.random.default_rng(1), 2.0, "t2")
    t2_ms = 60 + 80 * early.voxels / early.voxels.max()
    late = replace(early, voxels=(early.voxels * np.exp(-ECHO_GAP_MS / t2_ms)).astype(early.voxels.dtype))
    trace = Trace(np.array([3.2, 6.4]), np.outer([0, 1], (1.5, -1.0, 0.5, 1.0, -0.5, 2.5)))
    return [simulate_stack(SMALL, stacks.FEW, head, trace, seed=1) for head in (early, late)]


def double_echo(name="scan"):
    """Each line is read twice in a row, 5 ms apart."""
    scans = [getattr(each, name) for each in simulated_echoes()]
    first, second = (
        Editable(each.header.content.decode(), each.heads.copy(), each.samples(np.arange(len(each.heads))))
        for each in scans
    )
    second.keep(second.lines)
    second.idx["contrast"] = 1
    second.heads["acquisition_time_stamp"] += 2
    first.heads["flags"][-1] = 0
    raw = Editable(first.xml, np.concatenate([first.heads, second.heads]), first.samples + second.samples)
    raw.keep(np.argsort(raw.heads["acquisition_time_stamp"], kind="stable"))
    raw.limits(0, 1, 0, "contrast")
    return raw


def t2_ms(slices, tissues):
    early, late = np.reshape([each.image for each in slices], (2, *tissues[0].shape))
    return np.array([ECHO_GAP_MS / np.log(early[each].mean() / late[each].mean()) for each in tissues])


def test_two_echoes_share_one_motion_and_give_a_still_scans_t2():
    result = stacks.correct(double_echo(), method="physics")
    for early, late in zip(result.slices[:3], result.slices[3:], strict=True):
        assert (early.status, late.status, early.pose.shot) == ("corrected", "corrected", late.pose.shot)
        poses = [[(*train.shift_mm, *train.rotation_deg) for train in each.motion] for each in (early, late)]
        np.testing.assert_allclose(*poses, atol=0.01)

    truth = simulated_echoes()[0].truths
    inside = ndimage.binary_erosion(truth > 0.1 * truth.max(), np.ones((1, 3, 3)))
    bands = np.digitize(truth, np.quantile(truth[inside], [0.33, 0.67]))
    tissues = [inside & (bands == band) & (np.arange(3) == n)[:, None, None] for band in range(3) for n in range(3)]
    still = stacks.correct(double_echo("still"), method="arc")
    np.testing.assert_allclose(t2_ms(result.slices, tissues), t2_ms(still.slices, tissues), rtol=0.02)


def test_a_ruined_echo_is_named_and_its_twin_gets_the_same_kind_of_image():
    raw, rng = double_echo("still"), np.random.default_rng(0)
    for index in np.flatnonzero((raw.idx["contrast"] == 1) & (raw.idx["slice"] == 0)):
        raw.samples[index] = raw.samples[index] * np.exp(2j * np.pi * rng.random())
    raw.keep(raw.idx["slice"] < 2)
    raw.heads["flags"][-1] |= flag_mask("LAST_IN_MEASUREMENT")
    result = stacks.correct(raw, method="physics")
    for each in result.slices[::2]:
        assert (each.status, each.shows_correction) == ("rejected", False)
        assert each.reason.startswith("in echo 2, ")
    assert result.slices[1].status == result.slices[3].status
