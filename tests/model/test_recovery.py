"""The magnetisation that each train finds, against closed forms."""

import numpy as np
import pytest

from holdstill.model.maths.recovery import Spins, magnetisations

WIDE = [Spins(1.0, 3.0, 3.0), Spins(4.0, 3.0, 3.0)]
T1_S = np.array([1.0, 4.0])


def test_a_head_at_rest_has_the_signal_of_saturation_recovery():
    found = magnetisations(WIDE, 0.6 * np.arange(3), np.zeros((3, 1)))[..., 0]
    np.testing.assert_allclose(found, [[1, 1], *[1 - np.exp(-0.6 / T1_S)] * 2], atol=1e-3)


def test_fluid_is_nulled_unless_it_misses_its_inversion():
    tr_s, ti_s, heights = 9.0, 4 * np.log(2 / (1 + np.exp(-9 / 4))), np.zeros((3, 2))
    then = heights + np.outer([0, 0, 1], [0, 5])
    at_rest, missed = magnetisations(WIDE, tr_s * np.arange(3), heights, (ti_s, then))[2].T
    np.testing.assert_allclose(at_rest, 1 - 2 * np.exp(-ti_s / T1_S) + np.exp(-tr_s / T1_S), atol=1e-3)
    assert at_rest[1] == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose(missed, 1 - np.exp(-tr_s / T1_S), atol=1e-3)


def test_half_a_slice_of_fresh_tissue_gives_half_of_what_had_not_recovered():
    found = magnetisations(WIDE, np.array([0, 0.6]), np.array([[0.0], [1.5]]))[1, :, 0]
    np.testing.assert_allclose(found, 1 - np.exp(-0.6 / T1_S) / 2, atol=0.01)
