"""Motion inside trains, and echo decay, against closed forms and spins followed through the gradients."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill.simulation.layout import Layout
from holdstill.simulation.spins import Physics, slice_profile
from holdstill.simulation.stack import simulate_stack
from tests.simulation.rods import PIXEL_MM, PLAIN, assert_gains, line_gains, lines_of, moves, rod, rod_lines, times_of

pytestmark = pytest.mark.usefixtures("even_coil")
ONE_TRAIN = replace(PLAIN, n_shots=1, order="centric")  # its first echoes hold the signal
TIMES_S = np.arange(-0.02, 0.4, 0.001)
SPACING_S = 0.01


def scanned(trace, *effects, head=None):
    return simulate_stack(ONE_TRAIN, Layout(1), head or rod(), trace, physics=Physics.only("motion_in_train", *effects))


def spin_phases_rad(read_mm, stacking_mm, n_echoes=32, n_steps=1000):
    """At each echo, for a spin whose places are these functions of time. The first echo is at time 0."""
    shares = (np.arange(n_steps) + 0.5) / n_steps  # of the time from one echo to the next
    # Half a readout at each end, which goes to the edge of k-space; and two short crushers of two cycles in 4 mm.
    read = (abs(shares - 0.5) > 0.25) * np.pi / PIXEL_MM / (0.25 * n_steps)
    crushers = (abs(abs(shares - 0.5) - 0.175) < 0.01) * 2 * np.pi * 2 / 4.0 / (0.02 * n_steps)
    phases_rad = [0.0]
    for echo in range(n_echoes):
        times_s = SPACING_S * (echo - 1 + shares)
        gained = -(read * read_mm(times_s) + crushers * stacking_mm(times_s))
        phases_rad.append(-(phases_rad[-1] + gained[shares < 0.5].sum()) + gained[shares > 0.5].sum())
    return np.array(phases_rad[1:])


def test_each_echo_sees_the_head_where_it_then_is():
    def course(times_s):
        return np.sin(2 * np.pi * 6 * times_s)

    swing = course(TIMES_S)
    stack = scanned(moves(TIMES_S, right_mm=1.5 * swing, anterior_mm=-swing, yaw_deg=3 * swing), "carried_tissue")
    heads, samples = lines_of(stack.scan)
    swing = course(times_of(heads))
    expected = rod_lines(heads, (1.5 * swing, -swing), np.radians(3 * swing))
    np.testing.assert_allclose(samples[:, 0], expected, atol=0.002 * abs(expected).max())
    assert abs(rod_lines(heads) - expected).max() > 0.1 * abs(expected).max()
    np.testing.assert_allclose([each["rotation_deg"][2] for each in stack.echo_motion], 3 * swing, atol=1e-3)


def test_without_it_the_train_holds_the_pose_of_its_middle():
    trace = moves([-1, 1], right_mm=[-10, 10])
    heads, samples = lines_of(simulate_stack(ONE_TRAIN, Layout(1), rod(), trace, physics=Physics.only()).scan)
    expected = rod_lines(heads, (10 * 15.5 * SPACING_S, 0))
    np.testing.assert_allclose(samples[:, 0], expected, atol=0.002 * abs(expected).max())


@pytest.mark.parametrize("speed_mm_s", [20, -20])
def test_tissue_is_chosen_at_the_excitation_and_fades_as_it_leaves_the_slab(speed_mm_s):
    # The head is brighter higher up, so tissue that moved in would show.
    head = rod(lambda up_mm: np.clip(1 + up_mm / 20, 0.5, 1.5))
    trace = moves([-1, 1], superior_mm=[-speed_mm_s, speed_mm_s])
    heads, gains = line_gains(scanned(trace, "carried_tissue", head=head).scan)
    # At each depth, spins that need more or less of a pulse to be refocused. One that misses a pulse is lost.
    depths_mm, needs = np.linspace(-8, 8, 321), np.linspace(0.002, 0.998, 250)[:, None]
    spins, kept = slice_profile(depths_mm, 4.0), []
    at_rest = (spins * (slice_profile(depths_mm, 4.6) > needs)).sum()
    for drift_mm in speed_mm_s * (times_of(heads) + SPACING_S / 2):
        spins = spins * (slice_profile(depths_mm + drift_mm, 4.6) > needs)
        kept.append(spins.sum() / at_rest)
    assert_gains(gains, (1 + speed_mm_s * SPACING_S / 20) * np.array(kept), 0.005)
    assert np.nanmin(abs(gains)) < 0.3


def test_tissue_that_left_the_slab_does_not_come_back():
    trace = moves([0.01, 0.02, 0.04, 0.05], superior_mm=[0, 8, 8, 0])
    _, gains = line_gains(scanned(trace, "carried_tissue").scan)
    assert_gains(gains, np.r_[1, 1, abs(gains[2]), np.zeros(29)], 0.005)


@pytest.mark.parametrize("exact", [(), ("acceleration_phase",)])
@pytest.mark.parametrize(("read_mm_s", "stacking_mm_s"), [(30, 0), (0, 20), (-30, 10)])
def test_a_steady_speed_gives_odd_echoes_a_phase(read_mm_s, stacking_mm_s, exact):
    trace = moves([-1, 1], anterior_mm=[-read_mm_s, read_mm_s], superior_mm=[-stacking_mm_s, stacking_mm_s])
    expected_rad = spin_phases_rad(lambda times_s: read_mm_s * times_s, lambda times_s: stacking_mm_s * times_s)
    assert abs(expected_rad[1::2]).max() < 1e-9 < 0.05 < abs(expected_rad[::2]).min()
    assert_gains(line_gains(scanned(trace, "speed_phase", *exact).scan)[1], np.exp(1j * expected_rad), 0.003)


def test_a_changing_speed_leaves_a_phase_in_even_echoes_too():
    def course_mm(times_s):
        return np.sin(2 * np.pi * 5 * times_s)

    trace = moves(TIMES_S, anterior_mm=course_mm(TIMES_S), superior_mm=0.5 * course_mm(TIMES_S))
    expected_rad = spin_phases_rad(course_mm, lambda times_s: 0.5 * course_mm(times_s))
    assert abs(expected_rad[1:16:2]).max() > 0.2
    gains = line_gains(scanned(trace, "speed_phase", "acceleration_phase").scan)[1]
    assert_gains(gains, np.exp(1j * expected_rad), 0.005)


def test_the_phase_of_a_rotation_varies_over_the_image():
    rate_rad_s = np.radians(40)
    trace = moves([-1, 1], yaw_deg=[-40, 40])
    (heads, samples), (_, plain) = (lines_of(scanned(trace, *effects).scan) for effects in (["speed_phase"], []))
    # A point 1 mm to the right moves forward, along the readout, at this rate.
    slopes_rad_mm = spin_phases_rad(lambda times_s: rate_rad_s * times_s, np.zeros_like)
    expected, without = (rod_lines(heads, (0, 0), rate_rad_s * times_of(heads), k) for k in (-slopes_rad_mm, 0))
    np.testing.assert_allclose((samples - plain)[:, 0], expected - without, atol=0.03 * abs(expected - without).max())


@pytest.mark.parametrize(("fluid", "t2_s"), [(False, 0.11), (True, 2.0)])
@pytest.mark.parametrize("spacing_s", [0.0075, 0.0125])
def test_echoes_decay_with_the_spacing_that_the_stamps_and_the_header_tell(spacing_s, fluid, t2_s):
    protocol, head = replace(ONE_TRAIN, echo_spacing_s=spacing_s), rod(lambda up_mm: 0.15 + 0 * up_mm, fluid=fluid)
    scan = simulate_stack(protocol, Layout(1), head, "still", physics=Physics.only("echo_decay", "fluid")).scan
    heads, gains = line_gains(scan)
    np.testing.assert_allclose(times_of(heads), spacing_s * np.arange(32))
    assert scan.header.number("sequenceParameters/echo_spacing") == 1000 * spacing_s
    assert scan.header.number("sequenceParameters/TE") == 1000 * spacing_s
    assert_gains(gains / 0.15, np.exp(-times_of(heads) / t2_s), 0.01)
