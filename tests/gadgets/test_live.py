import gc
import json
import signal
import socket
import struct
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

import holdstill
from holdstill.pipeline.corrector import Corrector
from holdstill_gadgets.wire import Kind
from tests.gadgets.peers import (
    CLOSE,
    answer,
    gadget,
    header,
    name,
    node,
    pixels,
    readouts,
    serving,
    serving_process,
    stream,
    talk,
    text,
)
from tests.scans import editable, relative_error

WAVEFORM = struct.pack("<H28xHH8x", 1026, 5, 2) + bytes(40)


@pytest.fixture(scope="module")
def port():
    with serving(method="arc") as number:
        yield number


def test_gadget_server_send_and_replay_give_the_same_images(raw, tmp_path, run):
    source = raw.save(tmp_path / "raw.h5")
    expected = [each.image for each in holdstill.correct_file(source).slices]
    with gadget() as (process, connection):
        connection.sendall(node(method="hybrid") + header(raw) + WAVEFORM + readouts(raw) + CLOSE)
        messages = answer(connection)
        assert process.wait(60) == 0
    assert [int(each.head["image_series_index"]) for each in messages] == [2, 2, 1, 1]
    np.testing.assert_array_equal(pixels(messages, 1), expected)

    with serving(save=tmp_path / "saved") as port:
        assert run("holdstill", "send", source, "-o", tmp_path / "out.h5", "--port", port)[0] == 0
    with h5py.File(tmp_path / "out.h5") as file:
        np.testing.assert_array_equal(file["dataset/image_1/data"][:, 0, 0], expected)
    (saved,) = (tmp_path / "saved").iterdir()
    np.testing.assert_array_equal([each.image for each in holdstill.correct_file(saved).slices], expected)


def test_gadget_names_a_wrong_property_and_hears_the_peer_out(raw):
    with gadget() as (_, connection):
        connection.sendall(stream(raw, iterations=3, virtual_coils="many"))
        (message,) = answer(connection)
        assert connection.recv(9) == b""
    assert (message.kind, b"'iterations'" in message.text, b"'virtual_coils'" in message.text) == (
        Kind.ERROR,
        True,
        True,
    )


def test_gadget_ends_when_the_peer_vanishes(raw):
    with gadget() as (process, connection):
        connection.sendall(stream(raw)[:100_000])
        connection.close()
        log = process.communicate(timeout=120)[1]
    assert "without a close" in log
    assert "Traceback" not in log


def test_fire_form(raw, port):
    parameters = {
        "version": "1.1.0",
        "parameters": {"config": "holdstill", "customconfig": "", "integer_images": "true"},
    }
    opening = (
        name(b"../../no/such.module")
        + text(3, raw.xml.encode() + b"\0")
        + text(5, json.dumps(parameters).encode() + b"\0")
    )
    integers, floats = (
        pixels(talk(port, opening + WAVEFORM + readouts(raw) + CLOSE), 1),
        pixels(talk(port, stream(raw)), 1),
    )
    assert (integers.dtype, 3500 < integers.max() < 4096) == (np.int16, True)
    np.testing.assert_allclose(integers, floats * integers.max() / floats.max(), atol=1.1)
    assert pixels(talk(port, stream(raw, integer_images="true")), 1).dtype == np.uint16


def test_each_peer_gets_errors_in_its_own_form(raw, port):
    (direct,) = talk(
        port, name(b"x") + header(raw) + text(5, b'{"parameters": {"weights": "w"}}') + readouts(raw) + CLOSE
    )
    (external,) = talk(port, stream(raw, weights="w"))
    assert (direct.kind, direct.text[:9], external.kind) == (Kind.TEXT, b"ERROR    ", Kind.ERROR)
    assert b"'weights' is fixed" in direct.text
    assert talk(port, text(2, b"<configuration><stream/></configuration>") + CLOSE) == []


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda good: good[:50_001], b"without a close"),
        (lambda good: b"GET / HTTP/1.1\r\n\r\n", b"message id"),
        (lambda good: struct.pack("<HI", 3, 2**32 - 1), b"past the limit"),
        (lambda good: node() + text(3, b"<not") + CLOSE, b"well-formed"),
        (lambda good: node() + good[good.index(b"</ismrmrdHeader>\n") + 17 :], b"before the ISMRMRD header"),
    ],
)
def test_a_bad_stream_gets_a_clear_end_and_the_next_scan_works(raw, port, spoil, words):
    (message,) = talk(port, spoil(stream(raw)))
    assert words in message.text
    assert len(talk(port, stream(raw), piece=997)) == 4


def test_many_scans_give_identical_results_with_flat_memory(raw, port):
    request = stream(raw)
    expected = pixels(talk(port, request), 1)
    tracemalloc.start()
    try:
        for _ in range(20):
            np.testing.assert_array_equal(pixels(talk(port, request), 1), expected)
        for _ in range(300):  # the client has its answer before the server's threads let go of the scan
            gc.collect()
            if tracemalloc.get_traced_memory()[0] < len(request) / 2:
                break
            time.sleep(0.1)
        assert tracemalloc.get_traced_memory()[0] < len(request) / 2
    finally:
        tracemalloc.stop()
    with ThreadPoolExecutor(4) as clients:
        first, *others = clients.map(lambda _: pixels(talk(port, stream(raw, method="hybrid")), 1), range(4))
    assert all(np.array_equal(first, other) for other in others)


def test_slices_on_their_own_connections_share_one_scale(raw, port):
    whole = pixels(talk(port, stream(raw)), 1)
    raw.keep(raw.lines[raw.idx["slice"][raw.lines] == 1])  # the noise scan goes to slice 0 alone
    messages = talk(port, text(2, b'<?xml version="1.0"?>\n') + header(raw) + readouts(raw) + CLOSE)
    assert relative_error(pixels(messages, 1)[0], whole[1]) < 0.02
    assert (b"INCOMPLETE" in messages[-1].text, int(messages[-1].head["image_index"])) == (False, 2)
    assert (
        b"needs intensity_scale"
        in talk(
            port, node() + header(raw) + text(5, b'{"parameters":{"integer_images":true}}') + readouts(raw) + CLOSE
        )[0].text
    )


def test_settings_in_the_header_and_a_scan_cut_short(port):
    raw = editable()
    raw.replace(
        "</ismrmrdHeader>",
        r"<userParameters><userParameterString><name>holdstill_method</name><value>physics</value></userParameterString></userParameters>\g<0>",
    )
    raw.keep(slice(-6))
    messages = talk(port, stream(raw))
    assert all(b"INCOMPLETE SCAN" in each.text for each in messages)
    assert (
        b"Holdstill corrected" in messages[2].text,
        b"Holdstill uncorrected: the scan is incomplete" in messages[3].text,
    ) == (True, True)


@pytest.mark.faulty
def test_a_fault_in_one_slice_gives_its_arc_image(raw, monkeypatch):
    real, faults = Corrector.correct_echoes, iter([RuntimeError("<boom>")])

    def failing_once(*arguments):
        if fault := next(faults, None):
            raise fault
        return real(*arguments)

    monkeypatch.setattr(Corrector, "correct_echoes", failing_once)
    with serving(workers=1) as port:
        messages = talk(port, stream(raw))
    assert (b"RuntimeError: &lt;boom&gt;" in messages[2].text, b"Holdstill corrected" in messages[3].text) == (
        True,
        True,
    )
    np.testing.assert_array_equal(messages[2].values, messages[0].values)


def test_limits(raw):
    with serving(connections=1, raw_bytes=100_000, idle_s=1, method="arc") as port:
        assert b"GB of raw data" in talk(port, stream(raw))[0].text
        with socket.create_connection(("127.0.0.1", port), 60) as silent:
            silent.sendall(struct.pack("<HQQQ", 6, 0, 7, 0))
            assert silent.recv(1, socket.MSG_PEEK)  # the response shows that this connection has its place
            assert b"busy" in talk(port, stream(raw))[0].text
            assert b"nothing arrived for 1 s" in answer(silent)[-1].text


def test_sigterm_tells_the_peer_saves_the_stream_and_exits_cleanly(raw, tmp_path):
    with (
        serving_process("--save", tmp_path) as (process, port),
        socket.create_connection(("127.0.0.1", port), 60) as connection,
    ):
        connection.sendall(name(b"x") + header(raw) + readouts(raw) + struct.pack("<HQQQ", 6, 0, 7, 0))
        assert connection.recv(1, socket.MSG_PEEK)
        process.send_signal(signal.SIGTERM)
        assert b"shut down" in answer(connection)[-1].text
        assert process.wait(60) == 0
    assert [path.name[-7:] for path in tmp_path.iterdir()] == ["-cut.h5"]


def test_send_reports_the_servers_error_and_writes_nothing(raw, tmp_path, run, port):
    raw.replace("cartesian", "radial")
    status, _, error = run(
        "holdstill", "send", raw.save(tmp_path / "raw.h5"), "-o", tmp_path / "out.h5", "--port", port
    )
    assert (status, "radial" in error, [path.name for path in tmp_path.iterdir()]) == (2, True, ["raw.h5"])
