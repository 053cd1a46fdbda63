"""The line, and the figures in it."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill import Shot, SliceResult, TrainPose
from holdstill.quality.distances import furthest_apart_mm
from holdstill.quality.verdict import Stack, make_verdict, verdict_code

IMAGE = np.zeros((2, 2))
STATUSES = {"sharp": "corrected", "blurred": "corrected", "moved": "rejected", "unexplained": "rejected"}


def stack(*qualities, shift_mm=3.0, zero_mm=0.0, first=1, reliable=True, **others):
    shots = (Shot(0, 0, 0, reliable),)
    results = [
        SliceResult(STATUSES[each], "", IMAGE, IMAGE, shots, search="stack", quality=each, **others)
        for each in qualities
    ]
    motion = [TrainPose(0, n, 2.0 * n, (zero_mm + shift_mm * (n > 4), 0, 0), (0, 0, 0), reliable) for n in range(9)]
    return Stack(results, range(first, first + len(results)), motion)


def test_up_to_is_the_largest_distance_that_a_point_travels():
    poses = [
        TrainPose(0, 0, None, (0, shift_mm, 0), (0, 0, angle_deg), True) for shift_mm, angle_deg in ((0, 0), (1, 2))
    ]
    assert furthest_apart_mm(poses) == pytest.approx(1 + 65 * np.radians(2), abs=0.01)


@pytest.mark.parametrize(
    ("qualities", "code", "start", "end"),
    [
        (["sharp"] * 4, "corrected", "No need to scan again: the", "The images are as good as a still scan's."),
        (["blurred"] * 3 + ["sharp", "blurred"], "blurred", "No need", "Some blur is left in slices 1 to 3, 5."),
        (["sharp", "moved"], "rejected", "Consider scanning again: 1 of 2 slices", "8 s into the scan."),
    ],
)
def test_the_three_answers(qualities, code, start, end):
    line = make_verdict([stack(*qualities)], "")
    assert (verdict_code([stack(*qualities)], ""), line[: len(start)], line[-len(end) :]) == (code, start, end)
    assert "moved by up to 3.0 mm" in line


def test_each_stack_has_its_own_zero():
    line = make_verdict([stack("sharp", "sharp"), stack("sharp", "blurred", shift_mm=2, zero_mm=9, first=3)], "")
    assert "Of 2 stacks, that of slices 3, 4 fared worst. The head moved by up to 2.0 mm" in line


def test_tremor_is_no_reason_to_scan_again():
    line = make_verdict([stack("moved", "blurred", tremor=True)], "")
    assert (line.startswith("Check the images by eye"), "tremor" in line) == (True, True)


def test_poses_that_the_data_do_not_bear_out_are_not_told_as_a_fact():
    line = make_verdict([stack("unexplained", "unexplained", reliable=False)], "")
    assert ("The head moved" in line, "may have moved" in line, "fault of the scanner" in line) == (False, True, True)


def test_tissue_that_no_slice_shows_is_placed_and_measured():
    own = stack("sharp", "sharp", "sharp")
    own = replace(
        own, results=[replace(each, unseen_mm=mm) for each, mm in zip(own.results, (0.4, 2.6, 0), strict=True)]
    )
    assert make_verdict([own], "").endswith("slices 2 and 3, up to 2.6 mm more tissue than planned is in no slice.")
