import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from holdstill.data import Shot, SliceResult
from holdstill.export.orientation import upright
from holdstill.export.page import make_page
from holdstill.export.report import sum_up
from holdstill.raw.geometry import locate
from holdstill.raw.grouping import Group
from holdstill.settings import Settings
from tests.export.pages import (
    CONVENTION,
    EDGES,
    LEFT,
    POSTERIOR,
    SUPERIOR,
    TOWARD,
    content,
    found,
    numbers,
    page_of,
    pixels_of,
    placed,
    several_stacks,
)


@pytest.mark.parametrize("plane", CONVENTION)
def test_a_marker_lies_where_it_is_in_the_patient(plane):
    """The slab is tilted and turned in its plane, and then read and phase are swapped and negated in every way."""
    raw = placed(heights_mm=[0])
    raw.space("reconSpace", (57, 40), (185.25, 240))  # pixels of 3.25 by 6 mm
    plan = raw.plan()
    heads, centre = plan.scan.heads, np.array([11.0, -23.0, 40.0])
    slabs = [(0, 0, 0), (12, -9, 7), (0, 0, 40), (0, 0, -40), (28, 0, 0), (-20, 20, 25)]
    frame = np.array([TOWARD[CONVENTION[plane][3]], TOWARD[CONVENTION[plane][1]]])
    frame = np.vstack([frame, np.cross(*frame)])
    for turn_deg, swapped, *signs in itertools.product(slabs, (False, True), *[(1, -1)] * 3):
        right, down, normal = Rotation.from_rotvec(turn_deg @ frame, degrees=True).apply(frame)
        read, phase = np.array([down, right] if swapped else [right, down]) * np.c_[signs[:2]]
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = read, phase, normal * signs[2]
        heads["position"] = centre
        geometry = locate(heads[-1], plan.scan.header, plan.images[0].encoding)
        plan, marked = (
            replace(plan, images=(replace(plan.images[0], geometry=geometry),)),
            np.zeros((57, 40), np.float32),
        )
        offset = centre + 66 * right - 30 * down - geometry.corner
        marked[round(offset @ phase / 3.25), round(offset @ read / 6)] = 1

        (stack,) = content(page_of(plan, [SliceResult("still", "", marked, marked, error_map=marked)]))["stacks"]
        (entry,) = stack["slices"]
        shown = pixels_of(entry, "uncorrected")
        size_mm = np.array((240, 185.25) if swapped else (185.25, 240))
        place_mm = ((np.argwhere(shown)[0] + 0.5) / shown.shape - 0.5) * size_mm
        np.testing.assert_allclose(place_mm, (-30, 66), atol=6)
        errors = pixels_of(entry["errorMap"])
        np.testing.assert_allclose(((np.argwhere(errors)[0] + 0.5) / errors.shape - 0.5) * size_mm, place_mm)
        assert entry["aspect"] == pytest.approx(size_mm[1] / size_mm[0])
        assert plane in stack["name"].lower()
        assert "".join(entry["edges"][edge]["letters"][0] for edge in EDGES) == CONVENTION[plane]


def test_no_orientation_is_mirrored_and_the_letters_point_the_right_way():
    plan = placed(heights_mm=[0]).plan()
    heads, from_the_viewer = plan.scan.heads, {"axial": SUPERIOR, "coronal": POSTERIOR, "sagittal": -LEFT}
    for read, phase, normal in Rotation.from_quat(np.random.default_rng(0).normal(size=(300, 4))).as_matrix():
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = read, phase, normal
        view = upright(locate(heads[-1], plan.scan.header, plan.images[0].encoding))
        places = view.arrange(np.indices((3, 3))[0] * 1.0), view.arrange(np.indices((3, 3))[1] * 1.0)
        down, right = (
            np.diff(places[0], axis=n)[0, 0] * phase + np.diff(places[1], axis=n)[0, 0] * read for n in (0, 1)
        )
        assert np.cross(right, down) @ from_the_viewer[view.plane] > 0.5
        assert view.clockwise == (np.cross(right, down) @ normal > 0)
        for edge, outward in zip(EDGES, (-down, down, -right, right), strict=True):
            shares = sorted(((outward @ axis, letter) for letter, axis in TOWARD.items()), reverse=True)
            assert view.edges[edge] == "".join(letter for share, letter in shares if share > 0.25)


def test_stacks_are_told_apart_and_each_has_its_own_white_and_zero():
    scan = content(page_of(*several_stacks()))
    assert [(stack["name"], numbers(stack)) for stack in scan["stacks"]] == [
        (f"{plane}, encoding {encoding}, contrast {contrast}, {words}", own)
        for n, encoding, contrast in ((1, 0, 0), (4, 0, 1), (7, 1, 0))
        for plane, words, own in (
            ("Axial", f"slices {n}, {n + 1}", [n, n + 1]),
            ("Sagittal", f"slice {n + 2}", [n + 2]),
        )
    ]
    assert scan["stacks"][1]["verdict"].startswith("For slices 3, 6, 9 together: Consider")
    firsts = [stack["slices"][0] for stack in scan["stacks"]]
    assert [(entry["rows"], entry["columns"]) for entry in firsts[::2]] == [(64, 80), (64, 80), (48, 40)]
    np.testing.assert_allclose([np.median(pixels_of(entry, "uncorrected")) for entry in firsts], 100 / 255, atol=1e-3)
    for stack in scan["stacks"]:
        indices = {entry["index"] for entry in stack["slices"]}
        assert all(set(scan["charts"][scan["chartOf"][str(index)]]["images"]) == indices for index in indices)


def test_a_routine_stack_of_noise_is_small_and_keeps_12_bits_even_beside_a_spike():
    raw = placed(heights_mm=[0])
    raw.space("reconSpace", (224, 256), (208, 240))
    plan = raw.plan()
    plan = replace(plan, images=plan.images * 20, parallel=[list(range(20))], groups=(Group(list(range(20)), None),))
    pairs = np.random.default_rng(0).uniform(0, 1e-6, (20, 2, 224, 256)).astype(np.float32)
    pairs[:, 0, 5, 5], pairs[3] = 1.5e-5, pairs[3] / 8
    page = page_of(plan, [SliceResult("corrected", "", *pair) for pair in pairs])
    assert len(page.encode()) < 10e6
    white = np.percentile(pairs[:, 0], 99.7)
    for entry, pair in zip(content(page)["stacks"][0]["slices"], pairs, strict=True):
        shown = [pixels_of(entry, series) for series in ("corrected", "uncorrected")]
        assert abs(shown - pair / white).max() < 0.51 / 4096


def test_an_empty_image_and_one_that_is_the_arc_image_offer_no_comparison():
    plan = placed(heights_mm=[0, 5]).plan()
    zeros = np.zeros((64, 80), np.float32)
    results = [replace(found(plan.images[0], "still"), image=zeros, arc_image=zeros.copy())]
    (stack,) = content(page_of(plan, [*results, SliceResult("uncorrected", "", zeros, zeros)]))["stacks"]
    for entry in stack["slices"]:
        assert (list(entry["packed"]), pixels_of(entry, "uncorrected").any()) == (["uncorrected"], False)
    assert stack["slices"][1]["meaning"].startswith("This is the uncorrected image")


@pytest.mark.parametrize(
    ("words", "point", "way"),
    [
        ("to the patient's left", np.zeros(3), LEFT),
        ("backward", np.zeros(3), POSTERIOR),
        ("toward the crown", np.zeros(3), SUPERIOR),
        ("chin down", -POSTERIOR, -SUPERIOR),
        ("toward the left shoulder", SUPERIOR, LEFT),
        ("nose to the patient's left", -POSTERIOR, LEFT),
    ],
)
def test_the_curves_words_say_where_the_head_goes(words, point, way):
    plan = placed(heights_mm=[0, 5]).plan()
    results = [found(image) for image in plan.images]
    turn_deg, shift_mm = 3 * np.cross(point, way), way * (not point.any())
    assert (Rotation.from_rotvec(turn_deg, degrees=True).apply(point) + shift_mm - point) @ way > 0.05
    moved = replace(results[0].motion[0], shift_mm=tuple(shift_mm), rotation_deg=tuple(turn_deg))
    results[0] = replace(results[0], motion=(moved, *results[0].motion[1:]))
    (chart,) = content(page_of(plan, results))["charts"]
    assert [(curve["positive"], curve["values"][0] > 0) for curve in chart["curves"] if curve["values"][0]] == [
        (words, True)
    ]


def test_without_times_the_trains_are_in_their_order():
    plan = placed(heights_mm=[5, 0]).plan()
    result = sum_up(plan, [found(image, timed=False) for image in plan.images], Settings())
    (chart,) = content(make_page(plan, result))["charts"]
    assert (chart["places"], chart["images"]) == (list(range(8)), [train.slice for train in result.motion])
    assert "in order" in chart["axis"]


def moved(result, shift_mm):
    """With this shift (3,) for each shot, and every pose well known."""
    trains = zip(result.motion, shift_mm, strict=True)
    return replace(
        result,
        shots=tuple(replace(shot, reliable=True) for shot in result.shots),
        motion=tuple(replace(each, shift_mm=tuple(mm), rotation_deg=(0, 0, 0), reliable=True) for each, mm in trains),
    )


def test_two_slabs_have_their_own_line_figures_and_displacement():
    """They are parallel, and far apart. The first goes 1 mm to one side and then 3 mm to the other."""
    plan = placed(heights_mm=[0, 5, 60, 65]).plan()
    courses = [np.outer([0, -1, -1, 3], LEFT), np.outer([7, 7, 9, 9], SUPERIOR)]
    results = [moved(found(image), courses[image.key.slice // 2]) for image in plan.images]
    result = sum_up(plan, results, Settings())
    scan = content(make_page(plan, result))
    assert [stack["verdict"] for stack in scan["stacks"]] == [each["verdict"] for each in result.report["stacks"]]
    expected = ([1, 0, 0, 4], 5, 11), ([0, 0, 2, 2], 0, 6)  # the moment is the last train before the move
    for stack, chart, (values_mm, zero_s, moment_s) in zip(scan["stacks"], scan["charts"], expected, strict=True):
        assert chart["displacement"]["values"] == np.repeat(values_mm, 2).tolist()
        assert all(f"up to {max(values_mm)}.0 mm" in stack[words] for words in ("verdict", "figures"))
        first_s = chart["places"][0]
        assert [chart["places"][chart[name]] - first_s for name in ("zero", "moment")] == [zero_s, moment_s]
        assert f"{moment_s + first_s:.0f} s into the scan" in stack["verdict"]


def test_a_rotation_in_a_lone_slice_is_a_displacement_over_time():
    plan = placed(heights_mm=[0]).plan()
    shots = tuple(Shot(0, 0, deg, True, 1, used=deg < 9) for deg in (0, 2, 10, 0))
    (chart,) = content(page_of(plan, [replace(found(plan.images[0], search="plane"), shots=shots)]))["charts"]
    np.testing.assert_allclose(chart["displacement"]["values"], 130 * np.sin(np.radians([0, 1, 5, 0])), atol=1e-3)
    np.testing.assert_allclose(np.diff(chart["places"]), 4, atol=0.01)  # the scan's TR


def test_a_rejected_slice_calls_no_well_known_pose_unsure_and_its_map_is_withheld():
    plan = placed(heights_mm=[0, 5]).plan()
    results = [found(image, "rejected") for image in plan.images]
    results[0] = moved(results[0], np.zeros((4, 3)))
    (stack,) = content(page_of(plan, results))["stacks"]
    assert [{row[-1] for row in entry["shots"]} for entry in stack["slices"]] == [{"sure"}, {"unconfirmed"}]
    assert [entry["errorMap"] for entry in stack["slices"]] == [None, None]


def test_a_slice_of_noise_is_not_blamed_on_motion():
    plan = placed(heights_mm=[0, 5]).plan()
    results = [
        replace(found(plan.images[0], "rejected"), quality="noise"),
        replace(found(plan.images[1]), quality="blurred"),
    ]
    noise, blurred = content(page_of(plan, results))["stacks"][0]["slices"]
    assert ("noise" in noise["meaning"], "motion" in noise["meaning"].lower()) == (True, False)
    assert ("blur" in blurred["meaning"], blurred["mark"]) == (True, "blurred")


def test_the_map_of_the_error_is_small_and_keeps_its_values():
    raw = placed(heights_mm=[0])
    raw.space("reconSpace", (448, 512), (208, 240))
    plan = raw.plan()

    def hill(shape):
        rows, columns = (np.indices(shape) + 0.5) / np.reshape(shape, (2, 1, 1))
        return 0.01 + 0.1 * np.exp(-((rows - 0.3) ** 2 + (columns - 0.6) ** 2) / 0.02)

    result = replace(found(plan.images[0]), error_map=255 * hill((448, 512)))
    errors = content(page_of(plan, [result]))["stacks"][0]["slices"][0]["errorMap"]
    assert len(errors["packed"]) < 5000
    np.testing.assert_allclose(pixels_of(errors), hill((70, 80)), atol=1e-3)


def test_provenance_is_shown_when_it_is_there():
    plan = placed(heights_mm=[0]).plan()
    result = sum_up(plan, [found(plan.images[0])], Settings())

    def footer(provenance):
        report = {name: value for name, value in result.report.items() if name != "provenance"} | provenance
        return re.search("<footer>(.*) For research", make_page(plan, replace(result, report=report)))[1]

    given = {"version": "9.1", "settings": {"align_slices": True}, "weights": {"name": "<b>.pt", "sha256": "ab12"}}
    assert (
        footer({"provenance": given})
        == "Holdstill 9.1. Settings: align_slices true. Weights: &lt;b&gt;.pt, SHA-256 ab12."
    )
    assert (
        footer({"provenance": given | {"settings": {}, "weights": None}})
        == "Holdstill 9.1. Default settings. No network."
    )
    assert footer({}) == "Holdstill."
