"""A drift of phase between averages is removed, whichever lines each of them takes."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill import Settings
from holdstill.api import correct_plan
from tests.scans import SMALL, editable, relative_error, simulated

WHOLE = replace(SMALL, acceleration=1)


def drift(raw, drifts_rad):
    for index in raw.lines:
        raw.samples[index] = raw.samples[index] * np.exp(1j * drifts_rad[raw.idx["average"][index]])


def gap(data, expected):
    """Less the phase that all lines share."""
    common = np.exp(-1j * np.angle(np.sum(data.lines * expected.lines.conj())))
    return np.linalg.norm(data.lines * common - expected.lines) / np.linalg.norm(expected.lines)


@pytest.mark.parametrize("drifts_rad", [(0, 0), (0, 0.4), (0, -2.2), (0, 3.1), (0, 1.9, -2.5)])
@pytest.mark.parametrize(("motion", "limit"), [("still", 0.005), ("walk", 0.1)])
def test_averages_without_a_line_in_common(drifts_rad, motion, limit):
    raw = editable(motion, 1, WHOLE)
    expected = raw.first()
    raw.idx["average"] = raw.idx["kspace_encode_step_1"] % len(drifts_rad)
    raw.heads["acquisition_time_stamp"] = 0
    drift(raw, drifts_rad)
    assert gap(raw.first(), expected) < limit


def test_a_small_head_far_from_the_centre_stays_there():
    raw = editable("still", 1, WHOLE)
    rows = raw.idx["kspace_encode_step_1"].astype(int) - 32
    by_row = {rows[index]: raw.samples[index] for index in raw.lines}
    image = np.fft.ifft([by_row[(row + 32) % 64 - 32] for row in range(64)], axis=0)
    small = np.fft.fft(np.roll(image * (abs(np.fft.fftfreq(64)) < 0.1)[:, None, None], 20, axis=0), axis=0)
    for index in raw.lines:
        raw.samples[index] = small[rows[index]]
    expected = raw.first()
    raw.idx["average"] = rows % 2
    drift(raw, (0, 1.0))
    assert gap(raw.first(), expected) < 0.01


@pytest.mark.parametrize("counted", [True, False])
def test_lines_that_one_average_alone_takes_follow_those_it_shares(counted):
    raw = editable("still", 1, WHOLE)
    lines, rows = raw.lines, raw.idx["kspace_encode_step_1"][raw.lines].astype(int)
    first, second = (lines[(rows % 2 == parity) | (abs(rows - 32) < 6) | (not counted)] for parity in (0, 1))
    raw.keep(np.r_[: lines[0], first, second])
    raw.heads["acquisition_time_stamp"] = 0
    raw.idx["average"][-len(second) :] = 1
    expected = raw.first()
    drift(raw, (0, 2.5))
    raw.idx["average"] *= counted
    assert gap(raw.first(), expected) < 1e-4


@pytest.mark.parametrize("drift_rad", [0.7, 2.8])
def test_a_drift_between_whole_averages_cancels_nothing(drift_rad):
    raw, truth = editable("still", 1), simulated("still", 1)[2][0]
    n_first = len(raw.heads)
    raw.keep(np.r_[:n_first, raw.lines])
    raw.idx["average"][n_first:] = 1
    raw.heads["acquisition_time_stamp"][n_first:] += 8000
    drift(raw, (0, drift_rad))
    (result,) = correct_plan(raw.plan(), Settings()).slices
    assert result.status == "still"
    assert max(relative_error(image, truth) for image in (result.image, result.arc_image)) < 0.04
