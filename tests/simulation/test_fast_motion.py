"""Drawn motion has the sizes and the rates that the manual gives."""

import numpy as np
import pytest
from scipy import signal

from holdstill.simulation.trace import draw_trace

pytestmark = pytest.mark.parametrize("seed", range(5))
STEP_S = 0.002


def angles_deg(kind, duration_s, seed):
    """(time,): the rotation about the one axis of a trace with one episode, with its largest swing positive."""
    trace = draw_trace(kind, duration_s, np.random.default_rng(seed), limit=100)
    rotations_deg = trace.poses_at(np.arange(0, duration_s, STEP_S))[:, 3:]
    largest = rotations_deg[np.linalg.norm(rotations_deg, axis=1).argmax()]
    return rotations_deg @ largest / np.linalg.norm(largest)


def peak_hz(course):
    frequencies_hz, power = signal.periodogram(course, 1 / STEP_S)
    return frequencies_hz[power.argmax()]


def test_tremor_goes_on_at_4_to_8_hz(seed):
    course = angles_deg("tremor", 20, seed)
    assert 4 <= peak_hz(course) <= 8
    spans_deg = np.ptp(course.reshape(20, -1), axis=1)
    assert 0.7 * 0.2 < spans_deg.min() <= spans_deg.max() <= 3


def test_shaking_is_a_bout_at_1_to_3_hz(seed):
    course = angles_deg("shaking", 25, seed)
    assert 0.95 <= peak_hz(course) <= 3.05
    assert 0.8 < course.max() <= 4
    assert 1.5 < np.ptp(np.flatnonzero(abs(course) > 1e-3)) * STEP_S <= 5


def test_a_jerk_is_over_within_a_long_train_and_mostly_comes_back(seed):
    course = angles_deg("jerks", 14, seed)
    assert 0.5 < course.max() <= 5
    assert 0.04 < (course.argmax() - np.argmax(course > 1e-3)) * STEP_S <= 0.25
    assert course[-1] < 0.75 * course.max()


def test_a_cough_is_two_to_four_heaves(seed):
    course = angles_deg("coughs", 25, seed)
    peaks, _ = signal.find_peaks(course, prominence=0.05 * course.max())
    assert 2 <= len(peaks) <= 4
    np.testing.assert_allclose(np.diff(peaks) * STEP_S, 0.45, atol=0.16)
    assert 1.4 < course.max() < 5.5
