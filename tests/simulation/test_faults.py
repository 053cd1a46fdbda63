"""Hardware faults, as the difference between scans with and without them."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill.simulation.layout import Layout
from holdstill.simulation.spins import Physics
from holdstill.simulation.stack import simulate_stack
from tests.simulation.rods import N_PIXELS, PLAIN, lines_of, rod, times_of


def struck(fault, twin):
    """The faults; which lines follow their onset; and the samples (line, coil, read) with and without this one."""
    faulty, sound = (
        simulate_stack(replace(PLAIN, n_coils=4), Layout(3), rod(), "still", physics=Physics.only(*names))
        for names in ([fault], [])
    )
    heads, samples = lines_of(getattr(faulty, twin))
    late = times_of(heads) >= faulty.faults.onset_s
    assert 0.2 < late.mean() < 0.8
    return faulty.faults, late, samples, lines_of(getattr(sound, twin))[1]


pytestmark = pytest.mark.parametrize("twin", ["scan", "still"])


def test_a_coil_falls_silent_in_mid_scan(twin):
    faults, late, samples, expected = struck("coil_dropout", twin)
    expected[late, faults.dead_coil] = 0
    np.testing.assert_array_equal(samples, expected)


def test_a_coil_turns_noisy_in_mid_scan(twin):
    faults, late, samples, sound = struck("noisy_coil", twin)
    added = samples - sound
    assert added[late, faults.noisy_coil].std() == pytest.approx(faults.noise_size * sound.std(), rel=0.06)
    added[late, faults.noisy_coil] = 0
    assert not added.any()


def test_a_zipper_is_one_column_of_the_image_with_a_new_phase_in_each_line(twin):
    faults, _, samples, sound = struck("zipper", twin)
    # The inverse Fourier transform along the readout, at the one place.
    column = (samples - sound) @ np.exp(2j * np.pi * faults.zipper_place * np.arange(N_PIXELS)) / N_PIXELS
    np.testing.assert_allclose(abs(column), np.tile(abs(faults.zipper_sizes) * sound.std(), (96, 1)), rtol=0.01)
    np.testing.assert_allclose(abs(samples - sound).max(-1), abs(column), rtol=0.001)
    assert (abs(column.mean(0)) < 0.3 * abs(column).mean(0)).all()
