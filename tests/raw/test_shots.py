from dataclasses import replace

import numpy as np
import pytest

from holdstill.data import places_in_train
from tests.scans import SMALL, editable


def hide(raw, *clues):
    if "time" in clues:
        raw.heads["acquisition_time_stamp"] = 1_700_000_000 + np.arange(len(raw.heads)) // 50  # a converter's clock
    if "segment" in clues:
        raw.idx["segment"] = 0
    if "interleaving" in clues:
        raw.keep(np.argsort(raw.idx["slice"], kind="stable"))
    if "train-length" in clues:
        raw.replace("<echoTrainLength>.*</echoTrainLength>", "")


def count_echoes(raw):
    lines = raw.lines
    raw.idx["segment"][lines] = places_in_train(raw.idx["segment"][lines].astype(int) * 9 + raw.idx["slice"][lines])


def assert_true_shots(plan, evidence, protocol=SMALL):
    for image in plan.images:
        rows = image.placement.rows(plan.scan.heads[image.lines])
        assert (image.trains.evidence, image.obstacle) == (evidence, "")
        assert [rows[image.shots == shot].tolist() for shot in range(image.shots.max() + 1)] == [
            t.tolist() for t in protocol.trains()
        ]


@pytest.mark.parametrize("protocol", [SMALL, replace(SMALL, n_shots=6, order="paper")], ids=["equal", "unequal"])
@pytest.mark.parametrize("n_hidden", range(4))
def test_each_clue_in_turn_is_cross_checked(protocol, n_hidden):
    raw, clues = editable("walk", 2, protocol), ["time", "segment", "interleaving", "train-length"]
    hide(raw, *clues[:n_hidden])
    plan = raw.plan()
    assert_true_shots(plan, clues[n_hidden], protocol)
    assert plan.images[0].trains.agreeing == tuple(clues[n_hidden + 1 :])


def test_segment_as_the_echo_index(raw):
    count_echoes(raw)
    hide(raw, "time", "interleaving", "train-length")
    assert_true_shots(raw.plan(), "echo-index")


@pytest.mark.parametrize("day", [34_560_000, 86_400_000])
def test_midnight(raw, day):
    stamps = raw.heads["acquisition_time_stamp"].astype(int)
    raw.heads["acquisition_time_stamp"] = (stamps - stamps[raw.lines[30]]) % day
    assert_true_shots(raw.plan(), "time")


def test_time_stamps_restore_a_sorted_file(raw):
    raw.keep(np.lexsort((raw.idx["kspace_encode_step_1"], raw.idx["slice"])))
    assert_true_shots(raw.plan(), "time")


def test_no_clue_names_the_setting_that_helps(raw):
    hide(raw, "time", "segment", "interleaving", "train-length")
    assert raw.plan().images[0].shots is None
    assert "--echo-train-length" in raw.plan().images[0].obstacle
    assert_true_shots(raw.plan(echo_train_length=11), "train-length")


@pytest.mark.parametrize("settings", [{}, {"echo_train_length": 11}])
def test_a_file_sorted_by_line_is_never_guessed_at(raw, settings):
    raw.keep(np.lexsort((raw.idx["kspace_encode_step_1"], raw.idx["slice"])))
    hide(raw, "time")
    assert raw.plan(**settings).images[0].shots is None
    assert "shots_from" in raw.plan(**settings).images[0].obstacle
    by_order, by_segment = (raw.plan(shots_from=name).images[0].shots for name in ("line-order", "segment"))
    assert by_order.tolist() == by_segment.tolist() == [0, 1, 2, 3] * 11


def test_the_user_wins_and_disagreement_is_reported(raw):
    image = raw.plan(echo_train_length=22).images[0]
    assert (image.shots.max(), image.trains.disagreeing) == (1, ("time", "segment", "interleaving"))


def test_a_dropped_echo_shortens_its_train(raw):
    raw.keep(np.arange(len(raw.heads)) != raw.lines[2])
    raw.heads["flags"][-1] = 0  # nothing says that the scan is whole
    image = raw.plan().images[0]
    assert (np.bincount(image.shots).tolist(), image.obstacle) == ([10, 11, 11, 11], "")
