"""One scan gives the same lines and noise from every container, and every kind of raw data is known."""

import os
import signal
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

import holdstill
from holdstill import InputError
from holdstill.raw import hdf5_trial
from holdstill.raw.formats import holds_raw_data
from holdstill_training.sources import read_sources
from tests.scans import editable, read_first

PREAMBLES = {
    "none": b"",
    "chain name": b"\1\0" + b"default.xml".ljust(1024, b"\0"),
    "chain and text": struct.pack("<HI", 2, 4) + b"<a/>" + struct.pack("<HI", 5, 2) + b"{}",
}


def apart():
    """The noise scan, and the rest."""
    noise, lines = editable(), editable()
    noise.keep(slice(noise.lines[0]))
    lines.keep(lines.lines)
    return noise, lines


def written(path, content):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    return path


def assert_same(data, expected):
    np.testing.assert_array_equal(data.lines, expected.lines)
    np.testing.assert_array_equal(data.noise_covariance, expected.noise_covariance)


@pytest.mark.parametrize("preamble", PREAMBLES)
@pytest.mark.parametrize("name", ["scan.bin", "scan.h5", "scan.dat", "scan"])
def test_streams_under_any_name(raw, tmp_path, name, preamble):
    waveform = struct.pack("<H28xHH8x", 1026, 3, 2) + bytes(24)
    array = struct.pack("<HHHHQQ", 1030, 5, 0, 2, 3, 2) + bytes(24)
    expected = raw.first()
    raw.as_siemens()
    plan, data = read_first(
        written(tmp_path / name, PREAMBLES[preamble] + raw.stream()[:-2] + waveform + array + b"\4\0")
    )
    assert_same(data, expected)
    assert (plan.incomplete, plan.notes) == ("", ())


@pytest.mark.parametrize("padding", [0, 50_000])
@pytest.mark.parametrize("share", [0.75, 0.9, 0.999])
def test_a_stream_cut_off_gives_its_whole_readouts(raw, tmp_path, share, padding):
    content = raw.stream()
    plan, data = read_first(written(tmp_path / "cut", content[: int(share * len(content))] + bytes(padding)))
    assert plan.incomplete
    np.testing.assert_array_equal(data.lines, raw.first().lines[:, : len(data.rows)])


def test_a_stream_that_lacks_only_its_close_message_is_whole(raw, tmp_path):
    plan, data = read_first(written(tmp_path / "open", raw.stream()[:-2]))
    assert_same(data, raw.first())
    assert (plan.incomplete, "no close message" in plan.notes[0]) == ("", True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda content: content[:200], "truncated"),
        (lambda content: content[:50_000], "truncated"),
        (lambda content: content[:-2] + b"rubbish", "damaged MRD stream"),
        (lambda content: content[content.index(b"\xf0\3") :], "without the ISMRMRD header"),
        (lambda _: b"yardl\1\0\0\0", "version 2"),
        (lambda _: b'{"yardl":{"version":1}}', "version 2"),
        (lambda _: bytes(34) + b"GE_MED_NMR", "ge_to_ismrmrd"),
    ],
)
def test_unusable_raw_data_are_named_and_still_protected(raw, tmp_path, change, words):
    path = written(tmp_path / "scan", change(raw.stream()))
    with pytest.raises(InputError, match=words):
        read_first(path)
    assert holds_raw_data(path)


@pytest.mark.parametrize("container", ["groups", "bare group", "streams", "file", "stream file"])
def test_noise_from_elsewhere(raw, tmp_path, container):
    (noise, lines), path, options = apart(), tmp_path / "scan", {}
    if "group" in container:
        with h5py.File(lines.save(path, "b"), "a") as file, h5py.File(noise.save(tmp_path / "noise")) as other:
            other.copy("dataset", file)
            if container == "bare group":
                del file["dataset/xml"]
    elif container == "streams":
        written(path, noise.stream() + lines.stream())
    else:
        spoiled = editable()
        spoiled.samples[:32] = [3 * each for each in spoiled.samples[:32]]
        spoiled.save(path)
        options["noise"] = (
            noise.save(tmp_path / "n") if container == "file" else written(tmp_path / "n", noise.stream())
        )
    assert_same(read_first(path, **options)[1], raw.first())


def test_noise_follows_the_coils_names(raw, tmp_path):
    (noise, lines), order = apart(), np.roll(np.arange(10), 3)
    noise.samples = [each[order] for each in noise.samples]
    for scan, names in ((noise, order), (lines, range(10))):
        labels = "".join(f"<coilLabel><coilName>H{name}</coilName></coilLabel>" for name in names)
        scan.replace("<receiverChannels>", rf"{labels}\g<0>")
    assert_same(read_first(lines.save(tmp_path / "scan"), noise=noise.save(tmp_path / "noise"))[1], raw.first())


def test_wrong_noise_files(tmp_path):
    noise, lines = apart()
    noise.samples = [each[:4] for each in noise.samples]
    source = lines.save(tmp_path / "scan")
    for path, words in ((source, "no readouts"), (noise.save(tmp_path / "n"), "4 channels"), ("typo", "no such")):
        with pytest.raises(InputError, match=words):
            holdstill.correct_file(source, noise=path)


def test_folders_take_every_container_and_pass_over_noise(raw, tmp_path, run):
    source = tmp_path / "in"
    written(source / "a.bin", raw.stream())
    written(source / "notes.txt", b"text")
    written(source / "P01234.7", b"GE")
    raw.save(source / "a.h5")
    raw.save(source / "b")
    apart()[0].save(source / "noise.h5")
    status, _, log = run("holdstill", "replay", source, "-o", tmp_path / "out", "--method", "arc")
    assert (status, "ge_to_ismrmrd" in log, "noise scan" in log) == (0, True, True)
    assert sorted(path.name for path in (tmp_path / "out").glob("*.h5")) == ["a.bin.h5", "a.h5", "b.h5"]
    sources = read_sources(source)
    assert (len(sources), len({each.digest for each in sources})) == (3, 1)


def test_what_holds_raw_data(raw, tmp_path, run):
    whole = raw.save(tmp_path / "whole").read_bytes()
    run("holdstill", "replay", tmp_path / "whole", "-o", tmp_path / "images", "--method", "arc")
    for name, members in (("fastmri", ("kspace", "ismrmrd_header")), ("archive", ("Header/a", "Data/b"))):
        with h5py.File(tmp_path / name, "w") as file:
            file.update(dict.fromkeys(members, 0))
    contents = {"cut": whole[:3000], "unsigned": bytes(8) + whole[8:], "a.raw": b"1", "a.lab": b"1", "b.raw": b"1"}
    contents |= {"cut images": (tmp_path / "images").read_bytes()[:30_000], "empty": b"", "report": b"{}"}
    for name, content in contents.items():
        written(tmp_path / name, content)
    with h5py.File(raw.save(tmp_path / "locked"), "a"):
        held = {path.name for path in tmp_path.iterdir() if holds_raw_data(path)}
    assert held == {"whole", "fastmri", "archive", "cut", "unsigned", "a.raw", "a.lab", "locked"}


def with_zeroed_heap(raw, path, share):
    content = bytearray(raw.save(path).read_bytes())
    start = content.index(b"GCOL", int(share * len(content))) + 16
    content[start : start + 512] = bytes(512)
    return written(path, content)


@pytest.mark.parametrize("share", [0, 0.7], ids=["header", "samples"])
def test_a_heap_that_hdf5_spins_on_gets_one_line_and_the_folder_goes_on(raw, tmp_path, run, monkeypatch, share):
    monkeypatch.setattr(hdf5_trial, "PATIENCE_S", 0.4)
    damaged = with_zeroed_heap(raw, tmp_path / "in" / "a.h5", share)
    raw.save(tmp_path / "in" / "b.h5")
    status, _, error = run("holdstill", "inspect", damaged)
    assert (status, error.count("\n"), "damaged ISMRMRD file (HDF5 gets stuck" in error) == (2, 1, True)
    assert run("holdstill", "replay", tmp_path / "in", "-o", tmp_path / "out", "--method", "arc")[0] == 1
    assert [path.name for path in (tmp_path / "out").glob("*.h5")] == ["b.h5"]


def test_a_program_with_threads_is_guarded_too(raw, tmp_path, monkeypatch):
    monkeypatch.setattr(hdf5_trial, "PATIENCE_S", 0.4)
    with ThreadPoolExecutor(1) as other:
        assert_same(other.submit(read_first, raw.save(tmp_path / "sound.h5")).result()[1], raw.first())
        with pytest.raises(InputError, match="gets stuck"):
            other.submit(holdstill.correct_file, with_zeroed_heap(raw, tmp_path / "a.h5", 0.3)).result()
        monkeypatch.setattr("sys.executable", "")  # as in a program that embeds Python
        assert_same(other.submit(read_first, tmp_path / "sound.h5").result()[1], raw.first())


def test_ctrl_c_is_heard_while_hdf5_spins(raw, tmp_path, monkeypatch):
    parent, children = os.getpid(), tmp_path / "child"
    read = hdf5_trial._read

    def interrupting(*arguments):
        children.write_text(str(os.getpid()))
        time.sleep(0.2)
        os.kill(parent, signal.SIGINT)
        return read(*arguments)

    monkeypatch.setattr(hdf5_trial, "_read", interrupting)
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        read_first(with_zeroed_heap(raw, tmp_path / "a.h5", 0.3))
    signal.signal(signal.SIGINT, before)
    with pytest.raises(ProcessLookupError):
        os.kill(int(children.read_text()), 0)


def test_records_that_are_blank_or_claim_gigabytes_are_damage(raw, tmp_path):
    with h5py.File(raw.save(tmp_path / "blank.h5"), "a") as file:
        stored = file["dataset/data"]
        record = stored[40:41]
        record["head"], record["data"][0] = np.zeros(1, record["head"].dtype), np.zeros(0, np.float32)
        stored[40:41] = record
    with pytest.raises(InputError, match="1 readout are blank"):
        read_first(tmp_path / "blank.h5")

    content, head = bytearray(raw.save(tmp_path / "long.h5").read_bytes()), raw.scan().heads[40]
    place = content.index(struct.pack("<I", 2 * raw.samples[40].size), content.index(head.tobytes()) + head.nbytes)
    content[place : place + 4] = struct.pack("<I", 600_000_000)
    with pytest.raises(InputError, match=r"damaged.*alloc"):
        read_first(written(tmp_path / "long.h5", content))
