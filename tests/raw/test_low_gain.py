"""Lines that Siemens measured at a lower gain are restored from a moving head's own data."""

import numpy as np
import pytest

from holdstill.raw.layout import LOW_GAIN_FLAG, flag_mask, flagged
from tests.raw.test_forms import phase_correction_train
from tests.scans import editable, to_image, to_kspace

FACTORS = 1.9 * np.exp(0.08 * np.cos(np.arange(10)) + 0.15j * np.sin(np.arange(10) * 2 * np.pi / 5))


def oversample_with_noise(raw):
    root, rng = np.linalg.cholesky(raw.plan().noise), np.random.default_rng(0)
    for index in raw.lines:
        profile = root @ (rng.normal(size=(10, 160, 2)) @ [1, 1j]) / 2**0.5
        profile[:, 40:120] = to_image(raw.samples[index])
        raw.samples[index] = to_kspace(profile)
    raw.space("encodedSpace", (64, 160), (208, 480))
    raw.heads["center_sample"] = 80


def lower(raw, reach, factors, navigators=True):
    near = abs(raw.idx["kspace_encode_step_1"][raw.lines].astype(int) - 32) <= reach
    for index in raw.lines[near & (navigators | ~flagged(raw.heads[raw.lines], "IS_PHASECORR_DATA"))]:
        raw.samples[index] = raw.samples[index] / factors[:, None]
        raw.heads["flags"][index] |= flag_mask(LOW_GAIN_FLAG)
    raw.as_siemens()


def error(data, expected):
    return np.linalg.norm(data.lines - expected.lines) / np.linalg.norm(expected.lines)


@pytest.mark.parametrize("reach", [3, 10])
@pytest.mark.parametrize("with_navigators", [False, True])
def test_each_coils_factor_is_estimated(raw, reach, with_navigators):
    if with_navigators:
        phase_correction_train(raw)
    oversample_with_noise(raw)
    expected = raw.first()
    lower(raw, reach, FACTORS)
    data = raw.first()
    assert error(data, expected) < 0.06  # one factor for all coils would leave 0.11
    assert data.low_gain.tolist() == (abs(data.rows - 32) <= reach).tolist()
    assert "low-gain" in raw.plan().notes[0]


def test_twins_tell_the_common_phase_too(raw):
    phase_correction_train(raw)
    expected = raw.first()
    lower(raw, 4, FACTORS * np.exp(0.7j), navigators=False)
    assert error(raw.first(), expected) < 0.04


@pytest.mark.parametrize(("motion", "reach"), [("walk", 3), ("walk", 7), ("still", 15)])
@pytest.mark.parametrize("common", [1j, 4.6 * np.exp(2.58j), 5.5 * np.exp(-1j)])
def test_without_twins_neighbouring_lines_tell_the_common_phase(motion, reach, common):
    raw = editable(motion)
    oversample_with_noise(raw)
    expected = raw.first()
    lower(raw, reach, FACTORS * common)
    assert error(raw.first(), expected) < 0.15


def test_a_dead_coil_and_a_partial_echo_do_no_harm(raw):
    oversample_with_noise(raw)
    raw.samples = [each * (np.arange(10) != 3)[:, None] for each in raw.samples]
    raw.heads["discard_pre"][raw.lines] = 30
    expected = raw.first()
    lower(raw, 6, FACTORS)
    assert error(raw.first(), expected) < 0.08


def test_the_noise_scan_sets_the_scale_when_every_line_is_low(raw):
    oversample_with_noise(raw)
    expected = raw.first()
    lower(raw, 64, np.full(10, 2.0))
    assert error(raw.first(), expected) < 0.08


@pytest.mark.parametrize("reach", [0, 3, 10, 64])
def test_flagged_lines_at_full_gain_are_left_exactly_alone(raw, reach):
    expected = raw.first()
    lower(raw, reach, np.ones(10))
    data = raw.first()
    np.testing.assert_array_equal(data.lines, expected.lines)
    assert (data.low_gain, raw.plan().notes) == (None, ())
