"""Spin history and inversions, against closed forms and a column of spins followed from pulse to pulse."""

import numpy as np
import pytest

from holdstill.simulation.layout import Layout
from holdstill.simulation.spins import Physics, slice_profile
from holdstill.simulation.stack import simulate_stack
from tests.simulation.rods import PLAIN, assert_gains, line_gains, moves, rod, times_of

pytestmark = pytest.mark.usefixtures("even_coil")
TR_S, FLUID_T1_S = 9.0, 4.0
NULL_S = FLUID_T1_S * np.log(2 / (1 + np.exp(-TR_S / FLUID_T1_S)))


def column_signals(heads, layout, height_mm, t1_s, inversion_mm):
    """(line,): what each line's train excites of even tissue, which the function `height_mm` lifts in time."""
    trains = heads[::8]
    starts_s, centres_mm = times_of(trains), trains["position"][:, 2] - layout.centre_mm[2]
    pulses = [(start_s, centre_mm, n) for n, (start_s, centre_mm) in enumerate(zip(starts_s, centres_mm, strict=True))]
    for start_s, centre_mm, n in list(pulses):
        if trains["idx"]["segment"][n] == 0:  # unrecorded trains lead to the steady state
            pulses += [(start_s - layout.tr_s * cycle, centre_mm, -1) for cycle in range(1, 6)]
    if layout.ti_s:
        pulses += [(start_s - layout.ti_s, centre_mm, -2) for start_s, centre_mm, _ in pulses]
    spins_mm, magnetisation, last_s, signals = np.arange(-30, 30, 0.02), 1.0, -1e3, np.zeros(len(trains))
    for time_s, centre_mm, n in sorted(pulses):
        magnetisation, last_s = 1 - (1 - magnetisation) * np.exp((last_s - time_s) / t1_s), time_s
        distances_mm = spins_mm + height_mm(time_s) - centre_mm
        if n >= 0:
            signals[n] = magnetisation @ slice_profile(distances_mm, 4.0) * 0.02 / 4.0
        lost = 2 * slice_profile(distances_mm, inversion_mm) if n == -2 else slice_profile(distances_mm, 4.6)
        magnetisation *= 1 - lost
    return np.repeat(signals, 8)


@pytest.mark.parametrize(("fluid", "t1_s"), [(False, 1.3), (True, FLUID_T1_S)])
@pytest.mark.parametrize("step_mm", [2.5, -5.0])
def test_a_step_through_the_slices_changes_what_has_recovered(step_mm, fluid, t1_s):
    layout, trace = Layout(3, tr_s=2.4), moves([2.7, 2.9], superior_mm=[0, step_mm])
    scan = simulate_stack(PLAIN, layout, rod(fluid=fluid), trace, physics=Physics.only("spin_history", "fluid")).scan
    heads, gains = line_gains(scan)
    expected = column_signals(heads, layout, lambda time_s: step_mm * (time_s > 2.8), t1_s, 0)
    assert np.ptp(expected) > 0.1 * expected.max()
    # The head's brightness is that of the steady state.
    assert_gains(gains, expected / (1 - np.exp(-2.4 / t1_s)), 0.01)


def flair(trace, *effects, fluid=True, n_slices=1, gap_mm=6.0):
    layout = Layout(n_slices, gap_mm=gap_mm, tr_s=TR_S, ti_s=NULL_S)
    return layout, simulate_stack(PLAIN, layout, rod(fluid=fluid), trace, physics=Physics.only(*effects)).scan


@pytest.mark.parametrize(("fluid", "t1_s"), [(False, 1.3), (True, FLUID_T1_S)])
def test_an_inversion_nulls_fluid_and_leaves_tissue(fluid, t1_s):
    _, scan = flair("still", fluid=fluid)
    assert scan.header.number("sequenceParameters/TI") == pytest.approx(1000 * NULL_S, abs=0.01)
    # The slice's edges are not saturated fully, which the closed form leaves out.
    assert_gains(line_gains(scan)[1], 1 - 2 * np.exp(-NULL_S / t1_s) + np.exp(-TR_S / t1_s), 0.025)


@pytest.mark.parametrize("missed", [True, False])
def test_fluid_that_was_elsewhere_during_its_inversion_is_bright(missed):
    away = moves(TR_S - NULL_S + np.array([-1, -0.5, 0.5, 1]), superior_mm=[0, 15, 15, 0])
    heads, gains = line_gains(flair(away, *["missed_inversion"] * missed)[1])
    assert_gains(gains, missed * (heads["idx"]["segment"] == 1) * (1 - np.exp(-TR_S / FLUID_T1_S)), 0.025)


def test_fluid_meets_the_inversions_of_other_slices():
    trace = moves([10.5, 11.0], superior_mm=[0, 3])
    layout, scan = flair(trace, "missed_inversion", "spin_history", n_slices=3, gap_mm=1.0)
    heads, gains = line_gains(scan)
    expected = column_signals(heads, layout, lambda time_s: 3 * (time_s > 10.7), FLUID_T1_S, 5.0)
    assert np.ptp(expected) > 0.2
    assert_gains(gains, expected, 0.01)
