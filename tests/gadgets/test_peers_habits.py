"""What Gadgetron, scanners and people send, and what they must get back."""

import json
import select
import socket
import struct
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest

from holdstill import InputError, SliceResult
from holdstill.pipeline.corrector import Corrector
from holdstill.raw.header import parse_xml
from holdstill_gadgets import request
from holdstill_gadgets.own_folder import own_folder
from holdstill_gadgets.request import LiveSettings
from holdstill_gadgets.session import Session
from holdstill_gadgets.wire import Kind, Wire
from tests.gadgets.peers import CLOSE, answer, gadget, header, name, node, pixels, readouts, serving, stream, talk, text
from tests.gadgets.test_parsers import Replayed

CHAINS = Path(__file__).parents[2] / "chains"
CHAIN = (CHAINS / "holdstill.xml").read_text().replace('"method" value="hybrid"', '"integer_images" value="true"')


@pytest.fixture(scope="module")
def port():
    with serving(method="arc") as number:
        yield number


def meta(message, key):
    return [each.text for each in parse_xml(message.text, "meta").findall(f"meta[name='{key}']/value")]


def parameters(**values):
    return text(5, json.dumps({"version": "1.1.0", "parameters": values}).encode() + b"\0")


def add_user_parameters(raw, **values):
    entries = "".join(
        f"<userParameterString><name>{key}</name><value>{value}</value></userParameterString>"
        for key, value in values.items()
    )
    raw.replace("</ismrmrdHeader>", rf"<userParameters>{entries}</userParameters>\g<0>")


def scan_with_a_pause(connection, opening, raw):
    """The answer; none of it may come before the close."""
    connection.sendall(opening + readouts(raw))
    assert not select.select([connection], [], [], 0.3)[0]
    connection.sendall(readouts(raw) + CLOSE)
    return answer(connection)


@pytest.mark.parametrize(
    ("limits", "opening", "words"),
    [
        ({}, lambda raw: node(method="magic") + header(raw), b"'magic'"),
        ({}, lambda raw: node() + text(3, b"<not"), b"well-formed"),
        ({}, lambda raw: node() + header(raw) + struct.pack("<H", 1050), b"buffers"),
        ({"raw_bytes": 50_000}, lambda raw: node() + header(raw), b"GB of raw data"),
        ({"connections": 0}, lambda raw: node() + header(raw), b"busy"),
    ],
)
def test_gadgetron_gets_its_error_only_after_its_close(raw, limits, opening, words):
    with serving(method="arc", **limits) as port, socket.create_connection(("127.0.0.1", port), 60) as connection:
        (message,) = scan_with_a_pause(connection, opening(raw), raw)
    assert (message.kind, words in message.text) == (Kind.ERROR, True)


def test_the_gadget_too_waits_for_the_close(raw):
    with gadget() as (_, connection):
        # More than the sockets hold, so that the gadget is reading by the time of the pause.
        (message,) = scan_with_a_pause(connection, node(method="magic") + header(raw) + 20 * readouts(raw), raw)
    assert (message.kind, b"'magic'" in message.text) == (Kind.ERROR, True)


@pytest.mark.parametrize("method", ["arc", "magic"])
def test_the_gadget_ends_when_nothing_follows_the_header(raw, method):
    with gadget() as (process, connection):
        connection.sendall(node(method=method) + header(raw))
        connection.close()
        assert process.wait(120) == 0


def test_a_node_that_sends_no_header_is_explained(port, caplog):
    (message,) = talk(port, node(method="arc"))
    assert (message.kind, "<version>" in caplog.text) == (Kind.ERROR, True)


def test_send_leaves_out_the_headers_version(raw, tmp_path, run):
    raw.replace("<ismrmrdHeader[^>]*>", r"\g<0><version>8</version>")
    with serving(method="arc", save=tmp_path / "saved") as port:
        assert run("holdstill", "send", raw.save(tmp_path / "r.h5"), "-o", tmp_path / "o.h5", "--port", port)[0] == 0
    with h5py.File(next((tmp_path / "saved").iterdir())) as file:
        assert file["dataset/xml"][0].decode() == raw.xml.replace("<version>8</version>", "")


def test_the_query_for_a_noise_dependency_gets_only_a_close(port):
    query = b"<gadgetronStreamConfiguration><gadget><name>NoiseSummary</name></gadget></gadgetronStreamConfiguration>"
    assert talk(port, text(2, query) + CLOSE) == []


def test_unknown_parameters_are_named_and_cost_no_image(raw, port, caplog):
    add_user_parameters(raw, Holdstill_Sharpen="Doe", HOLDSTILL_INTEGER_IMAGES="True", Others="1")
    asked = parameters(sendOriginal="Doe", methd="physics", nested={"a": [None]}, intensityScale="2")
    sent = node(passes=3) + header(raw) + asked + readouts(raw) + CLOSE
    expected = [
        "unknown setting 'passes' in the chain was ignored",
        "unknown setting 'Sharpen' in the header was ignored",
        "unknown setting 'sendOriginal' in the JSON was ignored",
        "unknown setting 'methd' in the JSON was ignored (did you mean 'method'?)",
        "unknown setting 'nested' in the JSON was ignored",
    ]
    messages = talk(port, sent)
    assert [(meta(each, "holdstill_notes"), meta(each, "holdstill_scale")) for each in messages] == 4 * [
        (expected, ["2.0"])
    ]
    assert (caplog.messages[:5], "Doe" in caplog.text) == (expected, False)
    session = Session(Wire(Replayed(sent)), LiveSettings(), own_folder)
    session.receive()
    assert list(session.plan().notes) == expected


@pytest.mark.parametrize(
    ("opening", "words"),
    [
        (lambda raw: name(b"x") + header(raw) + parameters(other=1, Method="magic"), b"'method' cannot be 'magic'"),
        (lambda raw: node(integer_image="true") + header(raw), b"did you mean 'integer_images'"),
        (lambda raw: node(holdstill_method="arc") + header(raw), b"did you mean 'method'"),
    ],
)
def test_a_wrong_value_and_a_misspelt_property_stay_errors(raw, port, opening, words):
    (message,) = talk(port, opening(raw) + readouts(raw) + CLOSE)
    assert words in message.text


@pytest.mark.parametrize(
    "content",
    [
        CHAIN.encode("utf-16"),
        CHAIN.strip().replace("UTF-8", "UTF-16").encode("utf-16-le"),
        CHAIN.encode("utf-16-be"),
        CHAIN.encode("utf-32"),
        CHAIN.replace("\n", "\r").replace("scan.", "Zoë").encode("cp1252"),
        CHAIN.replace("stream>", "Stream>").replace("property name", "Property NAME").encode(),
        CHAIN.replace("integer_images", "Integer-Images").replace("true", "TRUE").encode("utf-8-sig"),
        CHAIN.upper().encode(),
    ],
    ids=range(8),
)
def test_send_takes_chains_as_people_save_them(raw, tmp_path, run, port, content):
    (tmp_path / "mine.xml").write_bytes(content)
    call = "holdstill", "send", raw.save(tmp_path / "raw.h5"), "-o", tmp_path / "o.h5", "--port", port
    assert run(*call, "--chain", tmp_path / "mine.xml")[::2] == (0, "")
    with h5py.File(tmp_path / "o.h5") as file:
        assert file["dataset/image_1/data"].dtype == np.int16


@pytest.mark.parametrize(
    ("chain", "content", "words"),
    [
        ("mien.xml", CHAIN, "not found: mien.xml"),
        ("mine.xlm", CHAIN, "not found: mine.xlm"),
        ("sub/mine.xml", CHAIN, "not found: sub/mine.xml"),
        ("mine.xml", CHAIN.replace("holdstill_gadgets", "holdstil"), "no Holdstill node"),
        ("mine.xml", CHAIN.replace("external>", "extrenal>"), "no Holdstill node"),
        ("mine.xml", CHAIN.replace("<property", "<propery"), "<propery>"),
        ("mine.xml", CHAIN.replace("<execute", '<property name="a" value="b"/><execute'), "properties belong"),
        ("mine.xml", "method = arc", "well-formed"),
    ],
    ids=range(8),
)
def test_send_names_a_mistyped_chain(raw, tmp_path, monkeypatch, run, port, chain, content, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.xml").write_text(content)
    status, _, error = run(
        "holdstill", "send", raw.save(tmp_path / "r.h5"), "-o", "o", "--port", port, "--chain", chain
    )
    assert (status, words in error, (tmp_path / "o").exists()) == (2, True, False)


def test_a_foreign_chain_name_is_noted_and_ours_are_not(raw, tmp_path, run, port):
    call = "holdstill", "send", raw.save(tmp_path / "raw.h5"), "-o", tmp_path / "o.h5", "--port", port, "--chain"
    status, _, error = run(*call, "invertcontrast")
    assert (status, request.UNKNOWN_CHAIN in error) == (0, True)
    for path in CHAINS.glob("*.xml"):
        assert request.chain_notes(path.name.encode()) == request.chain_notes(path.read_bytes()) == []


def test_json_as_people_save_it():
    typed = '{"Parameters": {"Config": "x", "Method": "ARC", "note": "Zoë"}}\r\n'
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        asked = request.from_json(typed.encode(encoding).rstrip(b"\0"))
        assert (request.merged(LiveSettings(), asked).method, request.unknown(asked)) == ("arc", ["note"])
    with pytest.raises(InputError, match="twice"):
        request.merged(LiveSettings(), {"method": "arc", "Method": "physics"})


@pytest.mark.parametrize(
    ("peak", "stated", "largest", "slope"),
    [
        (1.24, {}, 4095, 1),
        (1.99, {"BitsStored": 10}, 1023, 1),
        (7, {}, 32767, 1),
        (7, {"holdstill_intensity_scale": 2000}, 32767, 1),
        (2.5, {"BitsStored": 12}, 4095, 2),
        (40, {}, 32767, 3),
    ],
)
def test_integers_are_never_clipped_and_arc_does_not_wait(raw, monkeypatch, port, peak, stated, largest, slope):
    floats, arc_arrived = pixels(talk(port, stream(raw)), 2), threading.Event()

    def brighter(_, echoes):
        (scanned,) = echoes
        assert arc_arrived.wait(60)
        return [SliceResult("corrected", "", scanned.image * np.float32(peak), scanned.image)]

    monkeypatch.setattr(Corrector, "correct_echoes", brighter)
    add_user_parameters(raw, holdstill_method="physics", holdstill_integer_images="true", **stated)
    with socket.create_connection(("127.0.0.1", port), 60) as connection:
        connection.sendall(name(b"holdstill") + header(raw) + readouts(raw) + CLOSE)
        first = [Wire(connection).read() for _ in floats]
        arc_arrived.set()
        messages = first + answer(connection)
    scale = float(meta(first[0], "holdstill_scale")[0])
    slopes = [int((meta(each, "RescaleSlope") or [1])[0]) for each in messages]
    assert (max(slopes), max(each.values.max() for each in messages) <= largest) == (slope, True)
    for message, own, expected in zip(messages, slopes, [*floats, *floats * peak], strict=True):
        np.testing.assert_allclose(message.values[0, 0], expected * scale / own, atol=0.51)
        assert float(meta(message, "holdstill_scale")[0]) == pytest.approx(scale / own)


def test_no_memory_reaches_the_peer_in_one_line(raw, port, monkeypatch, caplog):
    monkeypatch.setattr("holdstill.pipeline.chain.Chain.arc_images", lambda _: np.empty(1 << 57))
    (message,) = talk(port, stream(raw))
    assert (message.text[:31], "Traceback" in caplog.text) == (b"Holdstill failed: out of memory", False)
