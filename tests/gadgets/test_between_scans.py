"""What outlasts a connection: a prescan's noise, and whose turn it is among the workers."""

import json

import numpy as np
import pytest

from holdstill_gadgets.noise_store import NoiseStore
from holdstill_gadgets.wire import Kind
from tests.gadgets.peers import CLOSE, answer, gadget, header, name, pixels, readouts, serving, stream, talk
from tests.scans import editable, read_first


@pytest.fixture(autouse=True)
def own_temporary_files(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", None)


def prescan(number=7):
    """Noise, and then lines of a 3D scan."""
    raw = editable()
    raw.keep(slice(raw.lines[8]))
    raw.idx["kspace_encode_step_2"][raw.lines] = np.arange(8)
    raw.replace("<protocolName>.*</protocolName>", "<protocolName>AdjCoilSens</protocolName>")
    raw.replace("<measurementInformation>", rf"\g<0><measurementID>9_4711_5_{number}</measurementID>")
    return raw


def scan_after_it(number=7):
    """With a single noise readout, from which the covariance would be another."""
    raw = editable()
    raw.keep(np.r_[0, raw.lines])
    named = f"<dependencyType>Noise</dependencyType><measurementID>9_4711_5_{number}</measurementID>"
    raw.replace("<measurementInformation>", rf"\g<0><measurementDependency>{named}</measurementDependency>")
    return raw


def test_a_prescan_in_the_same_file_outweighs_one_noise_readout(raw, tmp_path):
    (tmp_path / "both").write_bytes(prescan().stream() + scan_after_it().stream())
    np.testing.assert_array_equal(read_first(tmp_path / "both")[0].noise, raw.plan().noise)
    assert not np.allclose(scan_after_it().plan().noise, raw.plan().noise, rtol=0.01, atol=0)


def test_the_server_lends_a_prescans_noise_to_the_scan_that_names_it(raw, tmp_path):
    with serving(method="arc") as port:
        expected, alone = (pixels(talk(port, stream(each)), 2) for each in (raw, scan_after_it()))
        (told,) = talk(port, name(b"openrecon") + header(prescan()) + readouts(prescan()) + CLOSE)
        assert (told.kind, told.text[:4]) == (Kind.TEXT, b"INFO")
        (kept,) = tmp_path.rglob("*.h5")
        assert b"4711_5" not in kept.read_bytes() + kept.name.encode()
        np.testing.assert_array_equal(pixels(talk(port, stream(scan_after_it())), 2), expected)
        np.testing.assert_array_equal(pixels(talk(port, stream(scan_after_it(8))), 2), alone)
    assert not np.array_equal(expected, alone)
    assert not kept.exists()


def test_the_gadget_keeps_it_for_its_next_process(raw):
    answers = []
    for each in (prescan(), scan_after_it()):
        with gadget() as (_, connection):
            connection.sendall(stream(each, method="arc"))
            answers.append(answer(connection))
    with serving(method="arc") as port:
        np.testing.assert_array_equal(pixels(answers[1], 2), pixels(talk(port, stream(raw)), 2))
    assert answers[0] == []


def test_send_says_that_a_prescan_gave_no_images(tmp_path, run):
    with serving() as port:
        status, _, error = run(
            "holdstill", "send", prescan().save(tmp_path / "p.h5"), "-o", tmp_path / "o.h5", "--port", port
        )
    assert (status, "its noise is kept" in error, (tmp_path / "o.h5").exists()) == (2, True, False)


def test_the_store_is_bounded_and_survives_a_damaged_file(tmp_path):
    store = NoiseStore(lambda: tmp_path)
    assert all(store.keep(prescan(number).scan()) for number in range(20))
    assert len(list(tmp_path.iterdir())) == 16
    assert store.named_by(scan_after_it(19).scan().header)
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:900])
    assert store.named_by(scan_after_it(19).scan().header) is None


def test_workers_take_turns_to_be_first(run):
    workers = ["a:9002", "10.0.0.2:9002", "[::1]:9003"]
    lists = [json.loads(run("holdstill", "workers", *workers)[1]) for _ in range(4)]
    assert lists == [workers, [*workers[1:], workers[0]], [workers[2], *workers[:2]], workers]
    assert [run("holdstill", "workers", wrong)[0] for wrong in ("a", "a:0", 'a":1')] == [2] * 3
