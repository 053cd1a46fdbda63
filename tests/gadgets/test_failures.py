"""A peer that stops reading, and a server that fails in mid-answer."""

import socket
import threading

import h5py
import pytest

from holdstill.pipeline.chain import Chain
from holdstill_gadgets import wire
from holdstill_gadgets.wire import Kind, Wire
from tests.gadgets.peers import CLOSE, header, name, readouts, serving, talk


def test_a_client_that_stops_reading_does_not_hold_up_the_shutdown(raw, monkeypatch, caplog):
    raw.keep(raw.idx["slice"] == 0)
    raw.space("reconSpace", (1536, 1536), (208.0, 240.0))  # more than the sockets hold
    monkeypatch.setattr(wire, "_GRACE_S", 0.2)
    with socket.socket() as connection, serving(method="arc", idle_s=20) as port:
        connection.connect(("127.0.0.1", port))
        connection.sendall(name(b"holdstill") + header(raw) + readouts(raw) + CLOSE)
        assert connection.recv(1)
    assert "shut down before the peer had taken its images" in caplog.text


def test_nothing_follows_half_a_message():
    near, far = socket.socketpair()
    with near, far:
        near.settimeout(0.1)
        ours = Wire(near, threading.Event())
        with pytest.raises(TimeoutError):
            ours.send(Kind.IMAGE, bytes(1 << 24))
        with pytest.raises(BrokenPipeError):
            ours.send(Kind.CLOSE)


@pytest.fixture
def no_memory_after_arc(monkeypatch):
    def bursts(self, _):
        self._watch()
        raise MemoryError

    monkeypatch.setattr(Chain, "bursts", bursts)


@pytest.mark.usefixtures("no_memory_after_arc")
def test_send_keeps_what_came_before_a_failure(raw, tmp_path, run):
    source, output = raw.save(tmp_path / "raw.h5"), tmp_path / "o.h5"
    with serving(method="arc") as port:
        status, _, error = run("holdstill", "send", source, "-o", output, "--report", tmp_path / "r", "--port", port)
    assert (status, "out of memory" in error, "only the 2 images" in error) == (1, True, True)
    with h5py.File(output) as file:
        assert (len(file["dataset/image_2/data"]), (tmp_path / "r").exists()) == (2, False)


@pytest.mark.usefixtures("no_memory_after_arc")
def test_an_error_can_be_read_after_the_probe_for_the_peer(raw):
    with serving(method="arc") as port:
        *images, error = talk(port, name(b"holdstill") + header(raw) + readouts(raw) + CLOSE)
    assert ([int(each.head["image_series_index"]) for each in images], b"memory" in error.text) == ([2, 2, 1], True)


def test_a_busy_server_is_not_the_inputs_fault(raw, tmp_path, run):
    with serving(method="arc", connections=0) as port:
        status, _, error = run("holdstill", "send", raw.save(tmp_path / "r.h5"), "-o", tmp_path / "o", "--port", port)
    assert (status, "busy" in error, (tmp_path / "o").exists()) == (1, True, False)


def test_the_first_scan_gets_its_arc_images_without_room_for_new_threads(raw, monkeypatch):
    start = threading.Thread.start

    def refuse(thread):
        if thread.name.startswith("holdstill"):
            raise RuntimeError("can't start new thread")
        start(thread)

    with serving(method="arc", workers=2) as port:
        monkeypatch.setattr(threading.Thread, "start", refuse)
        messages = talk(port, name(b"holdstill") + header(raw) + readouts(raw) + CLOSE)
    assert [int(each.head["image_series_index"]) for each in messages] == [2, 2, 1, 1]
