import base64
import io
import itertools
import json
import os
import re
import shutil
import zlib
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from holdstill.data import Shot, SliceResult, TrainPose
from holdstill.export.orientation import upright
from holdstill.export.page import make_page
from holdstill.export.report import sum_up
from holdstill.raw.geometry import locate
from holdstill.settings import Settings
from tests.scans import editable, to_kspace

LEFT, POSTERIOR, SUPERIOR = np.eye(3)
TOWARD = {"L": LEFT, "R": -LEFT, "P": POSTERIOR, "A": -POSTERIOR, "S": SUPERIOR, "I": -SUPERIOR}
CONVENTION = {"axial": "APRL", "coronal": "SIRL", "sagittal": "SIAP"}  # top, bottom, left, right
EDGES = "top", "bottom", "left", "right"
HEIGHTS_MM = np.array([-10.0, 0, 10, -5, 5])  # counted in time, so the order in space is 0, 3, 1, 4, 2
MARKUP = "</script><!--<script>document.title='run'</script><img src=x> &amp; $tally"
DESKTOP = {"viewport": {"width": 1280, "height": 900}}
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


def placed(read=LEFT, phase=POSTERIOR, heights_mm=HEIGHTS_MM):
    raw, normal = editable("still", len(heights_mm)), np.cross(read, phase)
    raw.heads["read_dir"], raw.heads["phase_dir"], raw.heads["slice_dir"] = read, phase, normal
    raw.heads["position"] = np.array(heights_mm)[raw.idx["slice"], None] * normal
    return raw


def found(image, status="corrected", reason="", timed=True, search="stack"):
    """A slice whose uncorrected pixels are 100 and its corrected ones 100 + 2 (slice + 1), but for a white band."""
    key, shape = image.key, image.encoding.recon.matrix
    arc, corrected = np.full(shape, 100, np.float32), np.full(shape, 102 + 2 * key.slice, np.float32)
    arc[:2] = corrected[:2] = 255
    if status == "uncorrected":
        return SliceResult(status, reason, arc, arc)
    shots = tuple(Shot(0.5 * n, -0.25 * n, n, status != "rejected" and n != 3, 0.9) for n in range(4))
    motion = tuple(
        TrainPose(key.slice, n, 5.0 * n + key.slice if timed else None, (n, 0, 0), (0, 0, -n), shot.reliable)
        for n, shot in enumerate(shots)
        if search == "stack"
    )
    shown = arc if status == "rejected" else corrected
    return SliceResult(status, reason, shown, arc, shots, 0.01, 1.0, 0.028, 0.019, search, motion)


def page_of(plan, results=None):
    return make_page(plan, sum_up(plan, results or [found(image) for image in plan.images], Settings()))


def content(page):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])


def pixels_of(entry, series):
    low, high = np.frombuffer(zlib.decompress(base64.b64decode(entry["packed"][series])), np.uint8).reshape(2, -1)
    levels = np.cumsum(low + 256 * high.astype(int)) % 65536
    return levels.reshape(entry["rows"], entry["columns"]) * entry["step"]


def counters(stack):
    return [entry["counter"] for entry in stack["slices"]]


def several_stacks():
    """Two axial slices and a sagittal one, again as a darker second contrast, and again on a smaller grid."""
    raw = placed(heights_mm=[5, 0, 0])
    side = raw.idx["slice"] == 2
    raw.heads["read_dir"][side], raw.heads["slice_dir"][side] = SUPERIOR, LEFT
    heads, samples = raw.heads[raw.lines], [raw.samples[index] for index in raw.lines]
    echo, small = heads.copy(), heads.copy()
    echo["idx"]["contrast"], small["encoding_space_ref"] = 1, 1
    raw.heads, raw.samples = np.concatenate([raw.heads, echo, small]), raw.samples + samples + samples
    encoding = re.search("<encoding>.*</encoding>", raw.xml, re.DOTALL)[0]
    raw.space("reconSpace", (48, 40), (156, 120))
    raw.replace("<encoding>", lambda match: encoding + match[0])
    plan = raw.plan()
    results = [found(image, "rejected" if image.key == plan.images[-1].key else "corrected") for image in plan.images]
    return plan, [
        replace(each, image=each.image / 10**image.key.contrast, arc_image=each.arc_image / 10**image.key.contrast)
        for image, each in zip(plan.images, results, strict=True)
    ]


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

        (stack,) = content(page_of(plan, [SliceResult("uncorrected", "", marked, marked)]))["stacks"]
        (entry,) = stack["slices"]
        shown = pixels_of(entry, "uncorrected")
        size_mm = np.array((240, 185.25) if swapped else (185.25, 240))
        place_mm = ((np.argwhere(shown)[0] + 0.5) / shown.shape - 0.5) * size_mm
        np.testing.assert_allclose(place_mm, (-30, 66), atol=6)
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
    assert [(stack["name"], stack["size"], counters(stack)) for stack in scan["stacks"]] == [
        (f"{plane}, encoding {encoding}, contrast {contrast}", size, slices)
        for encoding, contrast in ((0, 0), (0, 1), (1, 0))
        for plane, size, slices in (("Axial", "2 slices", [0, 1]), ("Sagittal", "1 slice", [2]))
    ]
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
    plan = replace(plan, images=plan.images * 20, parallel=[list(range(20))])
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
        assert entry["meaning"].startswith("This is the uncorrected image")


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


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")):
        pytest.skip("needs chromium")
    flags = ["--disable-gpu", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=flags, chromium_sandbox=not is_root)


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a page offline. No page may raise an error or ask for anything but itself."""
    contexts, complaints, path = [], [], tmp_path / "page.html"

    def call(page, device=DESKTOP, until="#picture"):
        path.write_text(page, encoding="utf-8")
        contexts.append(browser.new_context(offline=True, **device))
        tab = contexts[-1].new_page()
        tab.on("pageerror", lambda error: complaints.append(error))
        tab.on("console", lambda message: message.type == "error" and complaints.append(message.text))
        tab.on("request", lambda request: request.url == path.as_uri() or complaints.append(request.url))
        tab.goto(path.as_uri())
        tab.wait_for_selector(until)
        return tab

    yield call
    for context in contexts:
        context.close()
    assert not complaints


@pytest.fixture(scope="module")
def mixed():
    """In space: corrected, rejected, corrected, corrected in its plane, uncorrected."""
    plan = placed().plan()
    outcomes = [{}, {}, {"status": "uncorrected", "reason": "one coil"}, {"status": "rejected", "reason": "no fit"}]
    outcomes.append({"search": "plane"})
    return page_of(plan, [found(image, **outcome) for image, outcome in zip(plan.images, outcomes, strict=True)])


def greys(tab):
    """Of the canvas, at a tenth, four tenths and nine tenths of its width."""
    return tab.eval_on_selector(
        "#picture",
        "c => [.1, .4, .9].map(x => c.getContext('2d').getImageData(x * c.width, c.height / 2, 1, 1).data[0])",
    )


def middle_of(tab, selector):
    box = tab.locator(selector).bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def settle(tab):
    """Wheel and touch events are delivered with the next frame."""
    tab.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def drag(tab, start, distance):
    tab.mouse.move(*start)
    tab.mouse.down()
    tab.mouse.move(*(start + distance), steps=2)
    tab.mouse.up()


def swipe(tab, start, distance):
    session = tab.context.new_cdp_session(tab)
    for kind, share in (("touchStart", 0), ("touchMove", 0.5), ("touchMove", 1)):
        x, y = start + share * np.array(distance)
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    settle(tab)


def test_a_marker_in_raw_data_reaches_its_place_on_the_screen(visit, tmp_path, run):
    """An oblique sagittal slice, read from the crown down, with the phase running forward and oblong pixels."""
    right, down = Rotation.from_euler("xz", (8, 20), degrees=True).apply([POSTERIOR, -SUPERIOR])
    raw, place_mm = placed(down, -right, [0]), -52 * right - 75 * down  # in the forehead
    rows, columns = np.indices((64, 80))
    distances = np.hypot(rows - 32 - place_mm @ -right / 3.25, columns - 40 - place_mm @ down / 3)
    marker = to_kspace(np.exp(-(distances**2) / 3), (0, 1))
    for index in raw.lines:
        raw.samples[index] += 30 * marker[raw.idx["kspace_encode_step_1"][index]]
    raw.space("reconSpace", (128, 80), (208, 240))
    outputs = "-o", tmp_path / "out.h5", "--html", tmp_path / "out.html"
    assert run("holdstill", "replay", raw.save(tmp_path / "raw.h5"), "--method", "arc", *outputs)[0] == 0

    tab = visit((tmp_path / "out.html").read_text(encoding="utf-8"))
    tab.get_by_role("slider", name="Window", exact=True).press("End")
    screen = np.asarray(Image.open(io.BytesIO(tab.locator("#picture").screenshot())).convert("L"))
    assert screen.shape[1] / screen.shape[0] == pytest.approx(208 / 240, abs=0.01)
    seen_mm = (np.argwhere(screen > 0.9 * screen.max()).mean(0) / screen.shape - 0.5) * (240, 208)
    np.testing.assert_allclose(seen_mm, (-75, -52), atol=3)
    for edge, text, way in zip(EDGES, ("S", "I", "AL", "PR"), ((0, -1), (0, 1), (-1, 0), (1, 0)), strict=True):
        assert tab.inner_text(f"#edge-{edge}") == text
        assert (middle_of(tab, f"#edge-{edge}") - middle_of(tab, "#picture")) @ way > 200
    assert "Oblique sagittal, 1 slice\n" in tab.inner_text("#key")
    assert "1 slices" not in tab.inner_text("body")


def test_wheel_keys_and_strip_go_through_space_under_one_window(visit, mixed):
    tab = visit(mixed)
    assert tab.inner_text("body").startswith("Consider scanning again: 1 of 5 slices could not be corrected.")
    tab.get_by_role("button", name="Image 1: corrected").click()
    tab.hover("#stage")
    seen = []
    for _ in range(6):
        seen.append((tab.inner_text("#counter").split()[1], greys(tab)[0]))
        tab.mouse.wheel(0, 100)
        settle(tab)
    assert seen == [("0", 102), ("3", 100), ("1", 104), ("4", 110), ("2", 100), ("2", 100)]
    assert tab.evaluate("scrollY") == 0
    for key, position in (("ArrowUp", 4), ("ArrowLeft", 3), ("Home", 1), ("ArrowDown", 2), ("PageDown", 5)):
        tab.keyboard.press(key)
        assert tab.inner_text("#position") == f"Image {position} of 5"
        assert tab.inner_text("#strip [aria-current=true]:focus").split() == [str(position)]
    signs = tab.eval_on_selector_all("#strip .sign", "all => all.map(e => getComputedStyle(e, '::before').content)")
    assert [signs.index(sign) for sign in signs] == [0, 1, 0, 0, 4]


def test_comparing_and_windowing(visit, mixed):
    tab = visit(mixed)
    assert (greys(tab), tab.inner_text("#label-left")) == ([104] * 3, "Corrected")
    assert tab.inner_text("#error") == "Estimated remaining error: 2.8% (a still scan's: 1.9%)."
    tab.press("#stage", "Space")
    assert (greys(tab), tab.inner_text("#label-left")) == ([100] * 3, "Uncorrected")
    tab.get_by_role("radio", name="Wipe").click()
    assert greys(tab) == [100, 100, 104]
    assert tab.locator("#label-left, #label-right").all_inner_texts() == ["Uncorrected", "Corrected"]
    drag(tab, middle_of(tab, "#wipe"), (-140, 0))
    assert greys(tab) == [100, 104, 104]
    tab.keyboard.press("Home")
    assert tab.locator("#label-left, #label-right").all_inner_texts() == ["Corrected", ""]
    tab.get_by_role("radio", name="Difference").click()
    assert greys(tab) == pytest.approx([127.5 + 4 * 4] * 3, abs=1)

    tab.get_by_role("link", name="image 2").click()
    assert (greys(tab), tab.inner_text("#label-left")) == ([100] * 3, "Uncorrected")
    assert tab.locator("[name=mode]:enabled").get_attribute("value") == "uncorrected"
    assert re.search("This is the uncorrected image.*Reason: no fit.*withheld", tab.inner_text("#slice"), re.DOTALL)
    tab.keyboard.press("ArrowRight")
    assert tab.inner_text("#label-left") == "Difference"

    tab.get_by_role("radio", name="Corrected", exact=True).click()
    drag(tab, middle_of(tab, "#stage"), (-240, -30))
    assert (tab.input_value("#window"), tab.input_value("#level")) == ("20", "40")
    tab.keyboard.press("Home")
    tab.get_by_role("slider", name="Level").press("ArrowLeft")
    assert greys(tab) == pytest.approx([127.5 + (102 - 0.395 * 255) / 0.2] * 3, abs=1)
    tab.get_by_role("button", name="Reset").click()
    assert greys(tab) == [102] * 3


def test_the_curves_mark_the_slice_in_view(visit, mixed):
    tab = visit(mixed)

    def points(kind):
        script = "all => all.map(e => [e.cx.baseVal.value, e.cy.baseVal.value])"
        return np.array(tab.locator("#curves svg").first.locator(f"circle{kind}").evaluate_all(script))

    every, own = points(""), points(".current")
    assert (tab.locator("#curves svg").count(), len(every), len(points(".unsure"))) == (6, 12, 6)
    np.testing.assert_allclose(18 * (own[:, 0] - every[:, 0].min()) / np.ptp(every[:, 0]), [1, 6, 11, 16], atol=0.01)
    assert (np.diff(own[:, 1]) < 0).all()  # a rising value goes up the screen
    assert not tab.is_visible("table")
    tab.get_by_text("Table of 4 shots").click()
    assert tab.inner_text("tbody tr:last-child").split() == ["3", "16.0", "1.50", "-0.75", "3.00", "0.90", "unsure"]

    tab.keyboard.press("ArrowRight")
    assert tab.locator("figcaption").all_inner_texts() == [
        "Along read, mm + toward L",
        "Along phase, mm + toward P",
        "Turn, deg + clockwise as shown",
    ]
    assert (len(points("")), len(points(".unsure"))) == (4, 1)
    tab.keyboard.press("ArrowRight")
    assert (len(points("")), len(points(".current")), tab.is_visible("summary")) == (12, 0, False)
    assert "No motion was measured for this slice" in tab.inner_text("#motion")


def test_touch_on_a_phone(visit, mixed):
    tab = visit(mixed, PHONE)
    tab.get_by_role("radio", name="Wipe").tap()
    swipe(tab, middle_of(tab, "#wipe"), (-80, 0))
    assert (greys(tab), tab.inner_text("#position")) == ([100, 104, 104], "Image 3 of 5")
    for distance, position in (((0, -56), 1), ((80, 0), 4)):
        swipe(tab, middle_of(tab, "#stage"), distance)
        assert tab.inner_text("#position") == f"Image {position} of 5"
    tab.get_by_role("button", name="Image 2: rejected").tap()
    assert tab.inner_text("#label-right") == "Rejected"
    tab.tap("summary")
    assert tab.evaluate("document.documentElement.scrollWidth") == 360


def test_each_stack_keeps_its_window_and_links_reach_other_stacks(visit):
    tab = visit(page_of(*several_stacks()))
    tab.get_by_role("slider", name="Level").press("End")
    tab.get_by_role("combobox", name="Stack").select_option(label="Axial, encoding 0, contrast 1, 2 slices")
    assert (greys(tab), tab.inner_text("#position")) == ([104] * 3, "Image 2 of 2")
    tab.get_by_role("link", name="image 1 (sagittal, encoding 1, contrast 0)").click()
    assert (tab.inner_text("#status").strip(), tab.inner_text("#edge-left")) == ("Rejected", "A")
    assert tab.eval_on_selector("#picture", "c => [c.height, c.width]") == [40, 48]
    tab.get_by_role("combobox", name="Stack").select_option(index=0)
    assert greys(tab) == [0] * 3


def test_text_stays_text_and_what_is_missing_is_said(visit):
    raw = placed(np.zeros(3), np.zeros(3), [0, 0])
    subject = "<subjectInformation><patientName>Müller</patientName><patientID>ID-4711</patientID></subjectInformation>"
    raw.replace("<measurementInformation>", lambda match: subject + match[0])
    for field in ("simulated FSE", "Holdstill simulator"):
        raw.replace(field, MARKUP.replace("&", "&amp;").replace("<", "&lt;"))
    plan = raw.plan()
    plan = replace(plan, incomplete=MARKUP, notes=(*plan.notes, MARKUP))
    page = page_of(plan, [found(image, reason=MARKUP, search="plane") for image in plan.images])
    assert not re.search("Müller|u00fcller|ID-4711|https?:", page)

    tab = visit(page)
    text = tab.inner_text("body")
    assert (tab.title(), text.count(MARKUP), tab.locator("img").count()) == ("Holdstill: 2 corrected", 5, 0)
    assert (tab.inner_text("h1"), tab.inner_text("#label-warning")) == (
        "Scan again: the scan is incomplete.",
        "Incomplete scan",
    )
    assert tab.locator(".edge").all_inner_texts() == [""] * 4
    assert not re.search("axial|toward|edge:", text + tab.get_attribute("#picture", "aria-label"), re.IGNORECASE)
    assert "The file gives no orientation" in text
    assert "For research; not a medical device." in text


def test_damaged_pixels_or_no_script_leave_the_verdict_and_no_image(visit, mixed):
    packed = content(mixed)["stacks"][0]["slices"][0]["packed"]["corrected"]
    deflated = bytearray(base64.b64decode(packed))
    deflated[-1] ^= 1
    damaged = visit(mixed.replace(packed, base64.b64encode(deflated).decode()), until="text=cannot be shown")
    for tab in (damaged, visit(mixed, {"java_script_enabled": False}, until="text=rather than in a preview")):
        assert (tab.is_visible("#picture"), tab.inner_text("h1")[:23]) == (False, "Consider scanning again")
