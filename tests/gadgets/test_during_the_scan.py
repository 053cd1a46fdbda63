"""Work that is done while readouts arrive, scans at once, and scans that are dealt out."""

import copy
import re
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from holdstill.estimation import stack as estimation
from holdstill.export.images import Image, meta_of
from holdstill.pipeline.corrector import Corrector
from holdstill.pipeline.following import Following
from holdstill_gadgets import pacing
from holdstill_gadgets.wire import Kind
from tests.gadgets.peers import CLOSE, answer, header, name, node, pixels, readouts, serving, stream, talk, text
from tests.scans import Editable, relative_error
from tests.stacks import FEW, correct, editable, errors, t2

STILL = FEW, (0.0,) * 6
BARE = text(2, b'<?xml version="1.0"?>\n')


def metas(messages, series=1):
    images = [Image(each.head, each.text, each.values) for each in messages if each.kind == Kind.IMAGE]
    return [meta_of(image) for image in images if image.head["image_series_index"] == series]


@pytest.mark.parametrize("late_noise", [False, True])
def test_early_images_count_only_if_the_whole_scan_bears_them_out(monkeypatch, late_noise):
    raw, real, calls, begun = editable(FEW), Corrector.arc, [], threading.Event()
    order = np.r_[raw.lines, np.arange(raw.lines[0])] if late_noise else np.arange(len(raw.heads))
    raw.keep(order)
    expected = np.array([each.image for each in correct(raw, method="arc").slices])

    def arc(self, data):
        calls.append(real(self, data))
        begun.set()
        return calls[-1]

    monkeypatch.setattr(Corrector, "arc", arc)
    # Up to where the first slice is whole, and the second has begun its last train.
    cut = np.flatnonzero((raw.idx["slice"] == 0) & np.isin(np.arange(len(raw.heads)), raw.lines))[-1] + 2
    early, late = editable(FEW), editable(FEW)
    early.keep(order[:cut])
    late.keep(order[cut:])
    with serving(workers=1) as port, socket.create_connection(("127.0.0.1", port), 120) as connection:
        calls.clear()  # of the server's warming up
        begun.clear()
        connection.sendall(node(method="arc") + header(raw) + readouts(early))
        assert begun.wait(120)
        connection.sendall(readouts(late) + CLOSE)
        np.testing.assert_array_equal(pixels(answer(connection), 1), expected)
    assert len(calls) > 3 if late_noise else len(calls) == 3


def test_the_verdict_comes_with_the_first_image_to_read_and_as_text_to_a_direct_client():
    raw = editable(*STILL)
    with serving(verdict_as_text=True) as port:
        direct, via_gadgetron = (
            talk(port, first + header(raw) + readouts(raw) + CLOSE) for first in (name(b"holdstill"), node())
        )
    verdict = "No need to scan again. The head held still."
    assert [each.kind for each in direct] == [Kind.IMAGE] * 4 + [Kind.TEXT] + [Kind.IMAGE] * 2
    assert direct[4].text.rstrip(b"\0").decode() == f"INFO     {verdict}"
    assert (len(via_gadgetron), [meta["holdstill_verdict"] for meta in metas(via_gadgetron)]) == (6, [[verdict]] * 3)


@pytest.mark.parametrize("renumbered", [False, True])
def test_the_motion_is_found_while_the_scan_arrives_and_told_as_provisional(monkeypatch, renumbered):
    stack, found, resumes = t2(4, 3.0, n_shots=6).simulate("nod", seed=1), threading.Event(), []
    raw = Editable(
        stack.scan.header.content.decode(),
        stack.scan.heads.copy(),
        stack.scan.samples(np.arange(len(stack.scan.heads))),
    )
    expected, cut = correct(raw), raw.lines[int(0.8 * len(raw.lines))]
    early, late = copy.deepcopy(raw), copy.deepcopy(raw)
    early.keep(np.arange(cut))
    late.keep(np.arange(cut, len(raw.heads)))
    notice, estimate, resumed = Following.notice, Following._estimate, estimation.resumed
    monkeypatch.setattr("holdstill.pipeline.following._PAUSE_S", 0.0)
    monkeypatch.setattr(Following, "notice", lambda self, *counts: followers.append((self, counts)))
    monkeypatch.setattr(Following, "_estimate", lambda *arguments: (estimate(*arguments), found.set()))
    monkeypatch.setattr(estimation, "resumed", lambda *arguments: resumes.append(1) or resumed(*arguments))
    if renumbered:
        monkeypatch.setattr("holdstill.pipeline.early._goes_on", lambda *_: False)
    followers, n_trains = [], np.count_nonzero(np.diff(raw.idx["slice"][:cut]))
    with serving(provisional_as_text=True) as port, socket.create_connection(("127.0.0.1", port), 120) as connection:
        connection.sendall(name(b"holdstill") + header(raw) + readouts(early))
        while len(followers) < n_trains:
            time.sleep(0.01)
        notice(followers[-1][0], *followers[-1][1])
        assert found.wait(120)
        connection.sendall(readouts(late) + CLOSE)
        messages = answer(connection)
    assert [each.kind for each in messages] == [Kind.IMAGE] * 4 + [Kind.TEXT] + [Kind.IMAGE] * 4
    assert re.match(r"Provisional, from the first 3\d s: the head", metas(messages, 2)[0]["holdstill_provisional"][0])
    said = re.fullmatch(
        r"INFO +Provisional: the head moved by up to (.*) mm\. .*", messages[4].text.rstrip(b"\0").decode()
    )
    assert float(said[1]) == pytest.approx(expected.report["motion_mm"], rel=0.2)
    assert len(resumes) == (not renumbered)
    live = [relative_error(*pair) for pair in zip(pixels(messages, 1), stack.truths, strict=True)]
    assert abs(np.mean(20 * np.log10(live / errors(expected, stack)))) < (1e-3 if renumbered else 0.3)


def test_scans_at_once_each_get_their_own_images():
    scans = [editable(*STILL), editable(FEW), editable(*STILL)]
    with serving(workers=2) as port, ThreadPoolExecutor(3) as clients:
        answers = list(clients.map(lambda raw: pixels(talk(port, stream(raw)), 1), scans))
    np.testing.assert_array_equal(answers[0], answers[2])
    np.testing.assert_array_equal(answers[1], [each.image for each in correct(scans[1], workers=1).slices])


def test_a_repetition_that_was_dealt_out_is_whole_and_numbered_as_its_own():
    raw = editable(*STILL)
    raw.limits(0, 2, 0, "repetition")
    raw.idx["repetition"], raw.heads["flags"][-1] = 1, 0
    with serving() as port:
        dealt, cut = (talk(port, first + header(raw) + readouts(raw) + CLOSE) for first in (BARE, node(method="arc")))
    assert [(meta["holdstill_search"], "holdstill_incomplete" in meta) for meta in metas(dealt)] == [
        (["stack"], False)
    ] * 3
    assert [int(each.head["image_index"]) for each in dealt[:3]] == [4, 5, 6]
    assert metas(cut)[0]["holdstill_incomplete"] == ["1 of 3 repetitions arrived"]


def test_a_slice_that_was_dealt_out_says_that_it_stayed_in_its_plane():
    raw = editable(*STILL)
    raw.keep(raw.idx["slice"] == 1)
    with serving() as port:
        (meta,) = metas(talk(port, BARE + header(raw) + readouts(raw) + CLOSE))
    assert (meta["holdstill_search"], "holdstill_incomplete" in meta) == (["plane"], False)
    assert any("separate workers" in note and "in-plane only" in note for note in meta["holdstill_notes"])


def test_send_keeps_to_the_time_stamps(tmp_path, run, monkeypatch):
    raw, due_s, real = editable(FEW), [], pacing.Pacer.__init__

    def recording(self, scan):
        real(self, scan)
        self._stopped.wait = due_s.append

    monkeypatch.setattr(pacing.Pacer, "__init__", recording)
    monkeypatch.setattr(pacing, "time", type("Stopped", (), {"monotonic": staticmethod(lambda: 50.0)}))
    with serving(method="arc") as port:
        call = "holdstill", "send", raw.save(tmp_path / "raw.h5"), "-o", tmp_path / "o.h5", "--port", port, "--pace"
        status, output, _ = run(*call)
        assert (status, "after the last readout: first image" in output) == (0, True)
        stamps = raw.heads["acquisition_time_stamp"][raw.lines].astype(float)
        np.testing.assert_allclose(np.array(due_s)[raw.lines], (stamps - stamps[0]) * 0.0025, atol=0.01)
        raw.heads["acquisition_time_stamp"] = 0
        raw.save(tmp_path / "raw.h5")
        assert "--pace needs time stamps" in run(*call)[2]


def test_pace_does_not_take_the_line_from_the_first_trains_for_the_whole_one(tmp_path, run, monkeypatch):
    monkeypatch.setattr(pacing.Pacer, "wait_for", lambda *_: None)
    monkeypatch.setattr(Following, "line_for", lambda *_: "Provisional, from the first 9 s: the head moved.")
    source = editable(FEW).save(tmp_path / "raw.h5")
    with serving(method="arc") as port:
        _, output, error = run("holdstill", "send", source, "-o", tmp_path / "o.h5", "--port", port, "--pace")
    assert re.findall(r"(provisional line[a-z ]*) [-\d]", output) == ["provisional line from the first trains"]
    assert error.count("from the first 9 s") == 1
