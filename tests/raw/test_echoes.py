"""Readouts that share a spin echo are one echo of their train."""

import numpy as np
import pytest

from tests.raw.test_shots import assert_true_shots, count_echoes, hide


def read_again(raw, count, counter="contrast", ticks_apart=0, step_ms=2.4):
    """Each echo is read `count` times, and every other echo in the opposite order."""
    n_noise, lines = raw.lines[0], raw.lines
    raw.keep(np.r_[:n_noise, np.repeat(lines, count)])
    places = np.tile(np.arange(count), len(lines))
    raw.idx[counter][n_noise:] = np.where(np.repeat(lines % 2, count), places, count - 1 - places)
    raw.heads["acquisition_time_stamp"][n_noise:] += (ticks_apart * places).astype(np.uint32)
    if counter == "contrast":
        raw.replace("<TE>100</TE>", "".join(f"<TE>{100 + step_ms * number}</TE>" for number in range(count)))


@pytest.mark.parametrize(("count", "counter", "ticks_apart"), [(2, "contrast", 0), (3, "contrast", 1), (2, "set", 1)])
@pytest.mark.parametrize("n_hidden", range(4))
def test_every_clue_counts_echoes(raw, count, counter, ticks_apart, n_hidden):
    clues = ["time", "echo-index", "interleaving", "train-length"]
    count_echoes(raw)
    read_again(raw, count, counter, ticks_apart)
    hide(raw, *(clue.replace("echo-index", "segment") for clue in clues[:n_hidden]))
    plan = raw.plan()
    assert len(plan.images) == 2 * count
    assert_true_shots(plan, clues[n_hidden])
    assert plan.images[0].trains.agreeing == tuple(clues[n_hidden + 1 :])


@pytest.mark.parametrize("by_contrast", [False, True])
def test_the_clock_and_a_users_train_length_hold_too(raw, by_contrast):
    expected = raw.plan()
    read_again(raw, 2)
    if by_contrast:
        raw.keep(np.argsort(raw.idx["contrast"], kind="stable"))
    plan = raw.plan(echo_train_length=11)
    assert_true_shots(plan, "train-length")
    for image, alone in zip(plan.images, 2 * expected.images, strict=True):
        np.testing.assert_allclose(plan.times_s[image.lines], expected.times_s[alone.lines])


def test_contrasts_a_whole_echo_spacing_apart_are_two_echoes(raw):
    read_again(raw, 2, step_ms=20)
    hide(raw, "time", "segment", "interleaving")
    raw.replace("<echoTrainLength>11", "<echoTrainLength>22")
    assert_true_shots(raw.plan(), "train-length")
