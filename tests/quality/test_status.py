"""Which slices are rejected or left uncorrected, and what is said of them."""

from dataclasses import replace

import numpy as np
import pytest

from tests import stacks
from tests.scans import SMALL, relative_error
from tests.slices import MEDIUM, correct, scan


@pytest.mark.parametrize("motion", ["walk", "still"])
def test_shots_from_another_plane_reject_the_slice(motion):
    result = correct(scan(MEDIUM, motion, nodding=(3, 4)).data)
    assert result.status == "rejected"
    assert "no rigid motion explains" in result.reason
    assert np.array_equal(result.image, result.arc_image)
    assert not any(shot.reliable for shot in result.shots)


def test_the_thresholds_can_be_set():
    assert "limit of 0.0%" in correct(scan().data, reject_fraction=1e-5).reason
    spoiled = scan(MEDIUM, nodding=(3, 4))
    assert "dB above a still scan's" in correct(spoiled.data, reject_misfit=1e4).reason
    kept = correct(spoiled.data, reject_misfit=1e4, reject_loss_db=99)
    assert kept.status == "corrected"
    assert kept.error_fraction > relative_error(kept.image, spoiled.truth) / 2


def test_the_same_nod_with_less_noise_passes_and_has_less_error():
    errors = []
    for noise_fraction in (4e-3, 4e-5):
        arguments = stacks.AXIAL, stacks.NOD, replace(SMALL, noise_fraction=noise_fraction)
        result = stacks.correct(stacks.editable(*arguments))
        assert {each.status for each in result.slices} == {"corrected"}
        errors.append(stacks.errors(result, stacks.simulated(*arguments)))
    assert (errors[1] < errors[0]).all()
    # Against so clean a still scan, only the floor lets them pass.
    assert all(each.even_error_fraction > 10 ** (9 / 20) * each.even_still_error_fraction for each in result.slices)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: replace(data, shots=None), "unknown"),
        (lambda data: replace(data, shots=0 * data.shots), "one shot"),
        (lambda data: replace(data, lines=data.lines[:1], noise_covariance=None), "one working coil"),
        (lambda data: replace(data, lines=0 * data.lines), "only zeros"),
    ],
)
def test_what_cannot_be_tried_says_why(change, words):
    result = correct(change(scan().data))
    assert (result.status, result.shots) == ("uncorrected", ())
    assert words in result.reason
    assert np.isfinite(result.image).all()


def test_a_head_that_leaves_the_stack_is_rejected():
    result = stacks.correct(stacks.editable(stacks.FEW, (3.0, -4.0, 16.0, 12.0, 0.0, 0.0), SMALL, (4.4, 4.6)))
    assert {each.status for each in result.slices} == {"rejected"}
    assert all(np.array_equal(each.image, each.arc_image) for each in result.slices)
    assert not any(train.reliable for train in result.motion)
    assert result.verdict.startswith("Consider scanning again: 3 of 3 slices")
