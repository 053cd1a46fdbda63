import base64
import io
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from holdstill.data import Shot
from tests.export.pages import (
    EDGES,
    POSTERIOR,
    SUPERIOR,
    content,
    found,
    page_of,
    placed,
    several_stacks,
)
from tests.scans import to_kspace

MARKUP = "</script><!--<script>document.title='run'</script><img src=x> &amp; $tally"
DESKTOP = {"viewport": {"width": 1280, "height": 900}}
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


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


def greys(tab, canvas="#picture"):
    """Of the canvas, at a tenth, four tenths and nine tenths of its width."""
    return tab.eval_on_selector(
        canvas,
        "c => [.1, .4, .9].map(x => c.getContext('2d').getImageData(x * c.width, c.height / 2, 1, 1).data[0])",
    )


def colours(tab, selector):
    """On the screen, at a tenth and nine tenths of the width."""
    screen = np.asarray(Image.open(io.BytesIO(tab.locator(selector).screenshot())).convert("RGB"), int)
    return screen[len(screen) // 2, [screen.shape[1] // 10, 9 * screen.shape[1] // 10]]


def position(tab):
    return int(tab.inner_text("#position").removeprefix("Slice "))


def box_of(tab, selector):
    """As (x, y, width, height)."""
    return np.array([tab.locator(selector).bounding_box()[name] for name in ("x", "y", "width", "height")])


def middle_of(tab, selector):
    box = box_of(tab, selector)
    return box[:2] + box[2:] / 2


def settle(tab):
    """Wheel and touch events are delivered with the next frame."""
    tab.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def drag(tab, start, distance):
    tab.mouse.move(*start)
    tab.mouse.down()
    tab.mouse.move(*(start + distance), steps=2)
    tab.mouse.up()


def swipe(tab, start, distance):
    """Of one finger, or of several as (finger, 2)."""
    session = tab.context.new_cdp_session(tab)
    for kind, share in (("touchStart", 0), ("touchMove", 0.5), ("touchMove", 1), ("touchMove", 1)):
        fingers = np.atleast_2d(start + share * np.array(distance))
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y} for x, y in fingers]})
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
    assert "Oblique sagittal, slice 1\n" in tab.inner_text("#key")
    assert "1 slices" not in tab.inner_text("body")


def test_wheel_keys_and_strip_go_through_space_under_one_window(visit, mixed):
    tab = visit(mixed)
    assert tab.inner_text("body").startswith("Consider scanning again: 1 of 5 slices could not be corrected.")
    tab.get_by_role("button", name="Slice 1: corrected").click()
    tab.hover("#stage")
    seen, scrolled = [], tab.evaluate("scrollY")
    for _ in range(6):
        seen.append((position(tab), greys(tab)[0]))
        tab.mouse.wheel(0, 100)
        settle(tab)
    assert seen == [(1, 102), (2, 100), (3, 104), (4, 110), (5, 100), (5, 100)]
    assert tab.evaluate("scrollY") == scrolled
    for key, number in (("ArrowUp", 4), ("ArrowLeft", 3), ("Home", 1), ("ArrowDown", 2), ("PageDown", 5)):
        tab.keyboard.press(key)
        assert (position(tab), tab.inner_text("#strip [aria-current=true]:focus").split()) == (number, [str(number)])
    signs = tab.eval_on_selector_all("#strip .sign", "all => all.map(e => getComputedStyle(e, '::before').content)")
    assert [signs.index(sign) for sign in signs] == [0, 1, 0, 0, 4]


def test_comparing_and_windowing(visit, mixed):
    tab = visit(mixed)
    assert (greys(tab), tab.inner_text("#label-left")) == ([104] * 3, "Corrected")
    assert tab.inner_text("#error") == "Estimated error: 2.8% corrected, 11.0% uncorrected, 1.9% in a still scan."
    assert "as good as a still scan" in tab.inner_text("#meaning")
    tab.press("#stage", "Space")
    assert (greys(tab), tab.inner_text("#label-left")) == ([100] * 3, "Uncorrected")
    tab.get_by_role("radio", name="Wipe").click()
    assert greys(tab) == [100, 100, 104]
    assert tab.locator("#label-left, #label-right").all_inner_texts() == ["Uncorrected", "Corrected"]
    drag(tab, middle_of(tab, "#wipe"), (-140, 0))
    assert greys(tab) == [100, 104, 104]
    drag(tab, middle_of(tab, "#divider"), (-160, 0))
    assert tab.locator("#label-left, #label-right").all_inner_texts() == ["Corrected", ""]
    tab.get_by_role("radio", name="Difference").click()
    assert greys(tab) == pytest.approx([127.5 + 4 * 4] * 3, abs=1)

    tab.get_by_role("link", name="slice 2").click()
    assert (greys(tab), tab.inner_text("#label-left")) == ([100] * 3, "Uncorrected")
    assert tab.locator("[name=mode]:checked").get_attribute("value") == "uncorrected"
    assert re.search(
        "This is the uncorrected image.*Reason: no fit.*11.0% in this image, 2.8% in the withheld",
        tab.inner_text("#slice"),
        re.DOTALL,
    )
    tab.keyboard.press("ArrowRight")
    assert tab.inner_text("#label-left") == "Difference"

    tab.get_by_role("radio", name="Corrected", exact=True).click()
    drag(tab, middle_of(tab, "#stage"), (-240, -30))
    assert (tab.input_value("#window"), tab.input_value("#level")) == ("20", "40")
    tab.keyboard.press("Home")
    tab.get_by_role("slider", name="Level").press("ArrowLeft")  # it was not clicked, so it keeps its keys
    assert greys(tab) == pytest.approx([127.5 + (102 - 0.395 * 255) / 0.2] * 3, abs=1)
    tab.get_by_role("button", name="Reset").click()
    assert greys(tab) == [102] * 3


def test_the_curves_mark_the_slice_in_view(visit, mixed):
    tab = visit(mixed)

    def points(kind):
        script = "all => all.map(e => [e.cx.baseVal.value, e.cy.baseVal.value])"
        return np.array(tab.locator("#curves svg").first.locator(f"circle{kind}").evaluate_all(script))

    every, own = points(":not(.current)"), points(".current")
    assert (tab.locator("#curves svg").count(), len(every), len(points(".unsure:not(.current)"))) == (6, 12, 6)
    np.testing.assert_allclose(18 * (own[:, 0] - every[:, 0].min()) / np.ptp(every[:, 0]), [1, 6, 11, 16], atol=0.01)
    assert (np.diff(own[:, 1]) < 0).all()  # a rising value goes up the screen
    assert not tab.is_visible("table")
    tab.get_by_text("Table of 4 shots").click()
    assert tab.inner_text("tbody tr:last-child").split() == ["3", "16.0", "1.50", "-0.75", "3.00", "0.90", "unsure"]

    tab.keyboard.press("ArrowRight")
    assert tab.locator("#curves figcaption").all_inner_texts() == [
        "Along read, mm + toward L",
        "Along phase, mm + toward P",
        "Rotation, deg + clockwise as shown",
    ]
    assert (len(points(".current")), len(points(".current.unsure"))) == (4, 1)
    tab.keyboard.press("ArrowRight")
    assert (len(points("")), len(points(".current")), tab.is_visible("summary")) == (12, 0, False)
    assert "No motion was measured for this slice" in tab.inner_text("#motion")


def test_a_plot_names_the_slice_and_time_and_jumps_there(visit, mixed):
    tab = visit(mixed)
    assert tab.locator("#displacement .tick").count() > 5
    moment_s = int(re.search(r"most of all (\d+) s", tab.inner_text("#verdict"))[1])
    label = tab.locator("#displacement text[text-anchor=middle]").evaluate_all("all => all.map(e => +e.textContent)")
    ticks = [middle_of(tab, f"#displacement .tick >> nth={n}")[0] for n in (0, -1)]
    assert np.interp(middle_of(tab, "#displacement .moment")[0], ticks, (label[0], label[-1])) == pytest.approx(
        moment_s, abs=0.1
    )
    point = np.interp(10, (label[0], label[-1]), ticks), middle_of(tab, "#displacement svg")[1]
    tab.mouse.move(*point)
    assert (tab.inner_text("#displacement .readout"), position(tab)) == ("Slice 1, shot 2, 10.0 s: 4.3 mm", 3)
    tab.mouse.click(*point)
    assert (position(tab), greys(tab)) == (1, [102] * 3)


def test_arrows_change_the_slice_after_a_click_on_any_control(visit, mixed):
    tab = visit(mixed)
    state = "all => all.map(e => [e.value, e.checked])"
    for control in ("[value=wipe]", "#wipe", "#window", "[for=level]", "#zoom", "#overlay", "#reset"):
        tab.click(control)
        before = tab.locator("input").evaluate_all(state)
        for key, number in (("ArrowRight", 4), ("ArrowUp", 3)):
            tab.keyboard.press(key)
            assert (position(tab), tab.locator("input").evaluate_all(state)) == (number, before)
    tab.keyboard.press("Shift+Tab")
    tab.keyboard.press("ArrowRight")
    assert (position(tab), tab.input_value("#zoom")) == (3, "1.1")

    tab.get_by_role("button", name="Slice 2: rejected").click()
    tab.get_by_role("radio", name="Uncorrected").click()
    tab.keyboard.press("ArrowRight")
    assert (position(tab), greys(tab), tab.inner_text("#label-left")) == (3, [100] * 3, "Uncorrected")


def test_dragging_the_wipe_line_and_the_strip_and_a_click_that_slips(visit, mixed):
    tab = visit(mixed)
    tab.get_by_role("radio", name="Wipe").click()
    line = middle_of(tab, "#divider")
    drag(tab, line, (-140, 30))
    drag(tab, line, (2, 2))
    assert (greys(tab), tab.input_value("#window"), tab.input_value("#level")) == ([100, 104, 104], "100", "50")
    assert middle_of(tab, "#divider")[0] == pytest.approx(line[0] - 140, abs=7)
    tab.hover("#strip button >> nth=0")
    tab.mouse.down()
    for number in (2, 5, 4):
        tab.mouse.move(*middle_of(tab, f"#strip button >> nth={number - 1}") + np.array([0, 30]))
        settle(tab)
        assert position(tab) == number
    tab.mouse.up()
    tab.hover("#strip button >> nth=0")
    assert position(tab) == 4


def test_side_by_side_shares_zoom_pan_and_window(visit, mixed):
    tab = visit(mixed)
    tab.get_by_role("radio", name="Side by side").click()
    assert (greys(tab, "#twin-picture"), greys(tab)) == ([100] * 3, [104] * 3)
    whole, apart = box_of(tab, "#twin-picture"), box_of(tab, "#picture") - box_of(tab, "#twin-picture")
    assert apart[0] > whole[2]
    pointer = (whole[:2] + whole[2:] / 4).round()
    tab.mouse.move(*pointer)
    tab.keyboard.down("Control")
    tab.mouse.wheel(0, -200)
    tab.keyboard.up("Control")
    settle(tab)
    zoomed = np.r_[2 * whole[:2] - pointer, 2 * whole[2:]]
    np.testing.assert_allclose(box_of(tab, "#twin-picture"), zoomed, atol=1)
    drag(tab, middle_of(tab, "#pane"), (-40, 25))
    tab.keyboard.press("ArrowRight")
    np.testing.assert_allclose(box_of(tab, "#twin-picture") - zoomed, (-40, 25, 0, 0), atol=1)
    np.testing.assert_allclose(box_of(tab, "#picture") - box_of(tab, "#twin-picture"), apart, atol=1)
    tab.keyboard.down("Shift")
    drag(tab, middle_of(tab, "#pane"), (0, -30))
    tab.keyboard.up("Shift")
    assert [greys(tab, "#twin-picture")[0], greys(tab)[0]] == pytest.approx([125.5, 135.5], abs=1)
    tab.keyboard.press("ArrowRight")
    assert (tab.is_visible("#picture"), tab.inner_text("#label-left")) == (False, "No correction")
    tab.click("#reset")
    np.testing.assert_allclose(box_of(tab, "#twin-picture"), whole, atol=1)


def test_the_wipe_line_parts_the_images_when_they_are_zoomed(visit, mixed):
    tab = visit(mixed)
    tab.get_by_role("radio", name="Wipe").click()
    tab.mouse.dblclick(*middle_of(tab, "#picture") + np.array([150, 0]))
    drag(tab, middle_of(tab, "#divider"), (-100, 0))
    row = tab.eval_on_selector("#picture", "c => [...c.getContext('2d').getImageData(0, 30, c.width, 1).data]")[::4]
    x, _, width, _ = box_of(tab, "#picture")
    assert (tab.input_value("#zoom"), x + width * row.index(104) / 80) == (
        "2",
        pytest.approx(middle_of(tab, "#divider")[0], abs=1),
    )


def test_the_map_lies_on_corrected_images_only_and_the_mosaic_opens_a_slice(visit, mixed):
    tab = visit(mixed)
    assert not tab.is_visible("#legend")
    tab.get_by_label("Expected error").check()
    tinted = 104 + (np.array([255, 110, 30]) - 104) * 160 / 255  # the legend's fourth colour
    np.testing.assert_allclose(colours(tab, "#picture"), [[104] * 3, tinted], atol=2)
    assert tab.locator("#colours span").all_inner_texts() == ["1%", "2%", "4%", "8%", "≥16%"]
    tab.get_by_role("radio", name="Uncorrected").click()
    assert (greys(tab), "corrected image only" in tab.inner_text("#no-map")) == ([100] * 3, True)
    tab.get_by_role("radio", name="Corrected", exact=True).click()

    tab.get_by_label("All slices").first.check()
    shown = [greys(tab, f"#mosaic button:nth-child({n}) canvas") for n in range(1, 6)]
    assert [(left, right > 150) for left, _, right in shown] == [
        (102, True),
        (100, False),
        (104, True),
        (110, True),
        (100, False),
    ]
    assert tab.inner_text("#no-map") == "There is no map of the error for slices 2, 5."
    assert "2 rejected, uncorrected" in tab.inner_text("#mosaic")
    tab.get_by_role("button", name="Slice 4: corrected").click()
    assert (position(tab), tab.is_visible("#picture"), tab.is_visible("#mosaic")) == (4, True, False)


def test_a_still_head_is_good_news(visit):
    plan = placed(heights_mm=[0, 5]).plan()
    results = [found(image, "still") for image in plan.images]
    results = [replace(each, motion=(), shots=(Shot(0, 0, 0, True),) * 4, search="plane") for each in results]
    results[1] = replace(results[1], image=results[1].arc_image)
    for own, n_modes in ((results, 5), ([results[1]] * 2, 0)):
        tab = visit(page_of(plan, own))
        text = tab.inner_text("body")
        assert ("The head held still" in text, re.search("withheld|could not", text)) == (True, None)
        assert (tab.locator("[name=mode]:visible").count(), tab.locator("[name=mode]:visible:disabled").count()) == (
            n_modes,
            0,
        )


def test_touch_on_a_phone(visit, mixed):
    tab = visit(mixed, PHONE)
    tab.get_by_role("radio", name="Wipe").tap()
    tab.locator("#strip").scroll_into_view_if_needed()
    swipe(tab, middle_of(tab, "#divider"), (-80, 0))
    assert (greys(tab), position(tab)) == ([100, 104, 104], 3)
    swipe(tab, middle_of(tab, "#stage"), (-56, 0))
    assert position(tab) == 1
    swipe(tab, middle_of(tab, "#strip button >> nth=0"), (200, 0))
    assert position(tab) == 4

    tab.evaluate("scrollTo(0, 0)")
    swipe(tab, middle_of(tab, "#stage") + np.array([[-20, 0], [20, 0]]), [[-40, -30], [40, -30]])
    zoomed = box_of(tab, "#picture")
    swipe(tab, middle_of(tab, "#stage"), (30, 40))
    np.testing.assert_allclose(box_of(tab, "#picture") - zoomed, (30, 40, 0, 0), atol=1)
    assert (tab.input_value("#zoom"), position(tab), tab.evaluate("[scrollY, visualViewport.scale]")) == (
        "3",
        4,
        [0, 1],
    )


def test_a_phone_shows_the_reason_and_scrolls_over_the_image(visit, mixed):
    tab = visit(mixed, PHONE | {"viewport": {"width": 360, "height": 640}})
    swipe(tab, middle_of(tab, "#stage"), (-30, 0))
    _, top, _, height = box_of(tab, "#alert")
    assert (tab.inner_text("#alert"), 0 < top <= 640.5 - height) == ("Slice 2, rejected: no fit.", True)
    assert tab.inner_text("#label-right") == "Rejected"
    for mode in ("pair", "uncorrected"):
        tab.tap(f"[value={mode}]")
        assert tab.evaluate("document.documentElement.scrollWidth") == 360
    swipe(tab, middle_of(tab, "#stage"), (4, -120))
    assert (position(tab), tab.evaluate("scrollY") > 50) == (2, True)


def test_each_stack_keeps_its_place_and_window_and_tells_its_status(visit):
    tab = visit(page_of(*several_stacks()))
    assert [each[0] + each.split(":")[1] for each in tab.locator("option").all_inner_texts()[-2:]] == [
        "✓ 2 corrected",
        "✕ 1 rejected",
    ]
    tab.get_by_role("slider", name="Level").press("End")
    tab.press("#stage", "Home")
    tab.click("#stack")
    for key in ("ArrowDown", "ArrowDown", "Enter"):
        tab.keyboard.press(key)
    tab.wait_for_selector("#position:text('Slice 5')")
    assert (greys(tab), tab.inner_text("#stack-verdict")[:33]) == ([104] * 3, "This stack: No need to scan again")
    tab.keyboard.press("ArrowUp")
    assert position(tab) == 4
    tab.get_by_role("link", name="slice 9", exact=True).click()
    assert (tab.inner_text("#status").strip(), tab.inner_text("#edge-left")) == ("Rejected", "A")
    assert tab.eval_on_selector("#picture", "c => [c.height, c.width]") == [40, 48]
    tab.get_by_role("combobox", name="Stack").select_option(index=0)
    assert (greys(tab), position(tab)) == ([0] * 3, 1)


def test_paper_is_white_and_has_the_verdict_and_every_slice(visit, mixed, tmp_path):
    if not shutil.which("pdftoppm"):
        pytest.skip("needs poppler")
    visit(mixed).pdf(path=tmp_path / "page.pdf")
    subprocess.run(["pdftoppm", "-gray", "-r", "30", "page.pdf", "sheet"], cwd=tmp_path, check=True)
    sheets = np.concatenate([np.asarray(Image.open(each)).ravel() for each in tmp_path.glob("sheet*")])
    assert np.median(sheets) == 255
    assert (np.bincount(sheets)[[100, 102, 104, 110]] > 1000).all()
    text = subprocess.run(["pdftotext", "page.pdf", "-"], cwd=tmp_path, check=True, capture_output=True).stdout
    assert b"Consider scanning again" in text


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
    assert set(tab.locator(".edge").all_text_contents()) == {""}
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
