"""Raw data in an output's place, a full disk, a killed run, and no memory."""

import contextlib
import errno
import os
import resource
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import torch

from holdstill import InputError
from holdstill.errors import NoRoomError
from holdstill.export.atomic import Staging, replacing
from holdstill.export.hdf5 import creating_hdf5
from holdstill.export.leftovers import claiming
from holdstill.export.raw_file import save_scan
from tests.gadgets.peers import HOLDSTILL, pixels, serving, stream, talk

SMALL_SIMULATION = "--matrix", 48, 40, "--coils", 4, "--calibration-lines", 12
WRITER = """
import pathlib, sys
from holdstill.export.atomic import replacing
with replacing(pathlib.Path(sys.argv[1])) as temporary:
    temporary.write_text("whole")
    print(temporary.name, flush=True)
    sys.stdin.read()
"""


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@contextlib.contextmanager
def room_for(n_bytes):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def measured(raw):
    raw.replace("Holdstill simulator", "a vendor")
    return raw


@pytest.mark.parametrize(
    ("place", "call"),
    [
        ("x", "replay in/raw.h5 -o x"),
        ("x", "replay in/raw.h5 -o o.h5 --report x"),
        ("x", "replay in/raw.h5 -o o.h5 --html link"),
        ("x.nii", "replay in/raw.h5 -o o.h5 --nifti x.nii"),
        ("d/holdstill_00002.dcm", "replay in/raw.h5 -o new/o.h5 --dicom d"),
        ("out/raw.json", "replay in -o out"),
        ("x", "send in/raw.h5 -o x --port {port}"),
        ("x", "simulate -o x {small}"),
        ("x.poses.json", "simulate -o x.h5 {small}"),
        ("c/holdstill_connect.xml", "chains --install c --force"),
    ],
)
def test_no_output_replaces_raw_data(measured, tmp_path, monkeypatch, run, place, call):
    monkeypatch.chdir(tmp_path)
    measured.save(tmp_path / "in" / "raw.h5")
    (tmp_path / "link").symlink_to(measured.save(tmp_path / place))
    before = contents(tmp_path)
    with serving(method="arc") as port:
        status, _, error = run("holdstill", *call.format(port=port, small=" ".join(map(str, SMALL_SIMULATION))).split())
    assert (status, "holds raw data" in error, contents(tmp_path) == before) == (2, True, True)


def test_raw_data_that_arrive_during_the_work_are_kept(measured, tmp_path):
    with Staging() as staging:
        staging.reserve(tmp_path / "out.h5", tmp_path / "report.json")
        kept = measured.save(tmp_path / "out.h5").read_bytes()
        with pytest.raises(InputError, match="holds raw data"):
            staging.commit()
    assert contents(tmp_path) == {"out.h5": kept}


def test_stale_instances_go_unless_they_hold_raw_data(measured, tmp_path, run):
    call = "holdstill", "replay", measured.save(tmp_path / "holdstill_00004.dcm"), "--method", "arc"
    (tmp_path / "holdstill_00003.dcm").write_bytes(bytes(128) + b"DICM")
    assert (
        run(*call, "-o", tmp_path / "o.h5", "--report", tmp_path / "holdstill_00005.dcm", "--dicom", tmp_path)[0] == 0
    )
    assert sorted(contents(tmp_path)) == [f"holdstill_0000{number}.dcm" for number in (1, 2, 4, 5)] + ["o.h5"]


@pytest.mark.parametrize("other", ["o.h5", "o.h5/report.json", "d/holdstill_00001.dcm", "d"])
def test_outputs_in_each_others_way(raw, tmp_path, run, other):
    outputs = "-o", tmp_path / "o.h5", "--dicom", tmp_path / "d", "--report", tmp_path / other
    status, _, error = run("holdstill", "replay", raw.save(tmp_path / "raw.h5"), *outputs)
    assert (status, "same path" in error, list(contents(tmp_path))) == (2, True, ["raw.h5"])


@pytest.mark.parametrize(
    "call",
    [
        "replay raw.h5 --method arc -o a/b/o.h5 --report c/r.json --dicom a/d",
        "send raw.h5 -o a/b/o.h5 --port {port}",
        "simulate -o a/b/s.h5 {small}",
        "chains --install a/b",
    ],
)
def test_a_full_disk_ends_in_one_line_with_nothing_left(raw, tmp_path, call):
    raw.save(tmp_path / "raw.h5")
    limited = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1500, 1500)); {HOLDSTILL[-1]}"
    with serving(method="arc") as port:
        arguments = call.format(port=port, small=" ".join(map(str, SMALL_SIMULATION))).split()
        command = [sys.executable, "-B", "-c", limited, *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    (line,) = done.stderr.strip().splitlines()  # an old rich adds an empty one
    assert (done.returncode, line[:23], list(contents(tmp_path))) == (1, "error: cannot write a/b", ["raw.h5"])


def test_hdf5_survives_a_disk_that_fills_at_any_point(raw, tmp_path):
    whole = raw.save(tmp_path / "raw.h5").read_bytes()
    for n_bytes in (0, 50, 3000, *range(9000, len(whole), len(whole) // 9), len(whole) - 1):
        with pytest.raises(NoRoomError, match=r"raw\.h5"), room_for(n_bytes):
            save_scan(raw.scan(), tmp_path / "raw.h5")
    assert contents(tmp_path) == {"raw.h5": whole}


def test_ctrl_c_waits_until_hdf5_is_closed(tmp_path):
    def write():
        with creating_hdf5(tmp_path / "a.h5") as file:
            signal.raise_signal(signal.SIGINT)
            file["after"] = 7

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        write()
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["after"][()] == 7


@pytest.mark.parametrize("failing", range(6))
def test_a_disk_that_fills_at_any_output_keeps_the_earlier_run(raw, tmp_path, monkeypatch, run, failing):
    monkeypatch.chdir(tmp_path)
    raw.save(tmp_path / "raw.h5")
    call = "replay raw.h5 --method arc -o o.h5 --report r.json --nifti n.nii --html p.html --dicom d"
    assert run("holdstill", *call.split())[0] == 0
    before, turns = contents(tmp_path), iter(range(9))

    def sync(_):
        if next(turns) == failing:
            raise OSError(errno.EDQUOT, "over")

    monkeypatch.setattr(os, "fsync", sync)
    status, _, error = run("holdstill", *call.split())
    assert (status, error.strip().count("\n"), "quota" in error, contents(tmp_path) == before) == (1, 0, True, True)


def test_a_demo_that_fails_late_leaves_nothing(tmp_path, monkeypatch, run):
    def fail(source, *_, **__):
        assert source.is_file()
        raise NoRoomError("full")

    monkeypatch.setattr("holdstill_cli.demo.replay_file", fail)
    assert (run("holdstill", "demo", "-o", tmp_path / "a" / "b")[::2], contents(tmp_path)) == ((1, "error: full\n"), {})


def test_a_stream_that_cannot_be_saved_still_gets_its_images(raw, tmp_path, caplog):
    with serving(method="arc", save=tmp_path) as port, room_for(200_000):
        messages = talk(port, stream(raw))
    assert (len(pixels(messages, 1)), "not saved: cannot write" in caplog.text, contents(tmp_path)) == (2, True, {})


def test_a_killed_runs_files_go_and_a_live_runs_stay(tmp_path):
    def start(name):
        command = [sys.executable, "-c", WRITER, tmp_path / name]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    with start("killed") as killed, start("live") as live:
        left, in_use = (tmp_path / each.stdout.readline().strip() for each in (killed, live))
        killed.kill()
        killed.wait()
        (tmp_path / ".download.partial").write_text("someone else's")
        assert left.exists()
        with replacing(tmp_path / "next"):
            assert (left.exists(), in_use.exists()) == (False, True)
    assert contents(tmp_path) == {"live": b"whole", "next": b"", ".download.partial": b"someone else's"}


def test_runs_side_by_side_in_a_folder_that_failing_ones_remove(tmp_path):
    def write(number):
        with contextlib.suppress(ZeroDivisionError), replacing(tmp_path / str(number // 4) / "a" / str(number)) as file:
            file.write_text(str(1 / (number % 4 == 3)))

    with ThreadPoolExecutor(4) as runs:
        list(runs.map(write, range(200)))
    files = {name: content for name, content in contents(tmp_path).items() if content is not False}
    assert files == {f"{number // 4}/a/{number}": b"1.0" for number in range(3, 200, 4)}


def test_a_folder_that_is_slow_to_go_is_waited_for(tmp_path, monkeypatch):
    waited_s = []

    def claiming_once_gone(folder):
        if sum(waited_s) < 0.1:
            raise FileNotFoundError
        return claiming(folder)

    monkeypatch.setattr("holdstill.export.atomic.time.sleep", waited_s.append)
    monkeypatch.setattr("holdstill.export.atomic.claiming", claiming_once_gone)
    with replacing(tmp_path / "out") as file:
        file.write_text("whole")
    assert contents(tmp_path) == {"out": b"whole"}


@pytest.mark.parametrize("allocate", [np.empty, torch.empty, bytearray])
def test_no_memory_is_one_line(raw, tmp_path, monkeypatch, run, allocate):
    monkeypatch.setattr("holdstill.pipeline.chain.Chain.arc_images", lambda _: allocate(1 << 57))
    status, _, error = run("holdstill", "replay", raw.save(tmp_path / "raw.h5"), "-o", tmp_path / "a" / "o.h5")
    (line,) = error.strip().splitlines()
    assert (status, line[:20], list(contents(tmp_path))) == (1, "error: out of memory", ["raw.h5"])
