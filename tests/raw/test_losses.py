"""Readouts are lost, and the last one arrives all the same."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill.raw.layout import flag_mask
from tests.scans import SMALL
from tests.stacks import AXIAL, NOD, editable

SIX_SHOTS = replace(SMALL, n_shots=6)


def without(raw, lost, *, recounted):
    """Some converters count the readouts afresh, which hides the loss."""
    raw.keep(np.setdiff1d(np.arange(len(raw.heads)), raw.lines[lost]))
    raw.heads["flags"][-1] |= flag_mask("LAST_IN_MEASUREMENT")
    if recounted:
        raw.heads["scan_counter"] = np.arange(len(raw.heads))
    return raw.plan()


@pytest.mark.parametrize("recounted", [False, True])
@pytest.mark.parametrize("lost", [[0], [2], [5], [2, 3, 4, 5], [0, 1, 2, 3, 4]])
def test_lost_slices_are_counted_and_the_others_kept(lost, recounted):
    raw = editable()
    plan = without(raw, np.isin(raw.idx["slice"][raw.lines], lost), recounted=recounted)
    assert plan.incomplete.startswith(f"{6 - len(lost)} of 6 slices arrived")
    assert plan.incomplete.endswith("with a gap after slice 2") == (lost == [2])
    assert not any(image.obstacle for image in plan.images)


@pytest.mark.parametrize("recounted", [False, True])
@pytest.mark.parametrize("shot", [0, 2, 5])
def test_a_lost_repetition_time_is_told(shot, recounted):
    raw = editable(AXIAL, NOD, SIX_SHOTS)
    lost = np.concatenate([image.lines[image.shots == shot] for image in raw.plan().images])
    plan = without(raw, np.isin(raw.lines, lost), recounted=recounted)
    assert plan.incomplete.startswith(f"slice 1: {44 - len(lost) // 6} of about ")
    assert plan.incomplete.endswith("6 of 6 slices lack lines")


def test_a_lost_train_names_its_slice_by_its_number():
    raw = editable()
    raw.idx["slice"] = 5 - raw.idx["slice"]
    image = next(each for each in raw.plan().images if each.number == 2)
    plan = without(raw, np.isin(raw.lines, image.lines[image.shots == 1]), recounted=True)
    assert plan.incomplete == "slice 2: 33 lines arrived, and other slices have 44"
    assert [each.number for each in plan.images if each.obstacle] == [2]


@pytest.mark.parametrize(("counter", "maximum"), [("slice", 6), ("contrast", 1), ("repetition", 3), ("average", 1)])
def test_a_header_that_promises_more_gets_only_a_note(counter, maximum):
    raw = editable()
    raw.limits(0, maximum, 0, counter)
    plan = raw.plan()
    assert (plan.incomplete, [f"promises {maximum + 1} {counter}s" in note for note in plan.notes]) == ("", [True])


@pytest.mark.parametrize("left_out", [[2, 4, 8, 14, 48, 54, 56, 60], range(12)], ids=["variable density", "partial"])
def test_irregular_sampling_is_no_loss(left_out):
    raw = editable()
    plan = without(raw, np.isin(raw.idx["kspace_encode_step_1"][raw.lines], left_out), recounted=True)
    assert plan.incomplete == ""
