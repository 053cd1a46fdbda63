"""What the command says, and the files that it writes beside the images."""

import csv
import json
import subprocess
from dataclasses import replace
from importlib.metadata import version

import h5py
import nibabel
import numpy as np
import pytest

from holdstill import SliceResult, TrainPose
from holdstill.export.motion_table import make_motion_table
from holdstill.export.report import sum_up
from holdstill.export.summary import summary_lines
from holdstill.pipeline.workers import _cores
from holdstill.quality.verdict import Stack, make_verdict
from holdstill.raw import layout
from holdstill.settings import Settings
from holdstill_cli import progress
from tests import scans
from tests.gadgets.peers import HOLDSTILL, serving
from tests.stacks import FEW, correct, editable

ARC = "--method", "arc"


def table(text, delimiter="\t"):
    return list(csv.DictReader(text.splitlines(), delimiter=delimiter))


@pytest.mark.parametrize("program", ["holdstill", "holdstill-train"])
def test_version_and_short_help(run, program):
    assert run(program, "--version")[:2] == (0, f"holdstill {version('holdstill')}\n")
    assert run(program, "-h")[:2] == run(program, "--help")[:2]
    assert "--output" in run(program, {"holdstill": "replay"}.get(program, "fit"), "-h")[1]


def test_the_ending_decides_the_format(tmp_path, run):
    source = editable(FEW).save(tmp_path / "raw.h5")
    assert run("holdstill", "replay", source, "-o", tmp_path / "a.NII.gz", *ARC)[0] == 0
    (tmp_path / "a.NII.gz").rename(tmp_path / "a.nii.gz")
    assert nibabel.load(tmp_path / "a.nii.gz").shape == (80, 64, 3)
    assert run("holdstill", "replay", source, "-o", tmp_path / "b.out", *ARC)[0] == 0
    assert h5py.is_hdf5(tmp_path / "b.out")
    before = set(tmp_path.iterdir())
    for call in (
        ("replay", source, "c.dcm"),
        ("replay", source, "c.png"),
        ("send", source, "c.nii"),
        ("simulate", "c.nii"),
    ):
        status, _, error = run("holdstill", *call[:-1], "-o", tmp_path / call[-1])
        assert (status, "end it in .h5" in error, set(tmp_path.iterdir())) == (2, True, before)


def test_the_sidecar_has_the_protocol_and_no_identifier_and_replaces_nothing_else(tmp_path, run, caplog):
    raw = editable(FEW)
    raw.replace("<acquisitionS", "<subjectInformation><patientName>Doe</patientName></subjectInformation><acquisitionS")
    call = "holdstill", "replay", raw.save(tmp_path / "raw.h5"), "-o", tmp_path / "a.nii", *ARC
    assert run(*call)[0] == run(*call)[0] == 0
    text = (tmp_path / "a.json").read_text()
    sidecar = json.loads(text)
    assert (sidecar["RepetitionTime"], sidecar["SliceThickness"], "Doe" in text) == (3.0, 4.0, False)
    assert (sidecar["HoldstillSliceStatus"], caplog.text) == ([["uncorrected"] * 3], "")

    assert run(*call, "--report", tmp_path / "a.json")[0] == 0
    both = (tmp_path / "a.json").read_text()
    assert (len(json.loads(both)["slices"]), json.loads(both)["RepetitionTime"]) == (3, 3.0)
    assert run(*call)[0] == 0
    assert ((tmp_path / "a.json").read_text(), "no sidecar" in caplog.text) == (both, True)


def test_the_motion_table_has_fmripreps_names_units_and_signs():
    plan, plain = editable(FEW).plan(), correct(editable(FEW), method="arc")
    # 2 mm to the left, 0.5 mm back and 1 mm up; then also a turn of 3 deg about the axis that points up.
    poses = [((0, 0, 0), (0, 0, 0)), ((2, 0.5, 1), (0, 0, 0)), ((2, 0.5, 1), (0, 0, 3))]
    results = [
        replace(each, motion=(TrainPose(number, 0, float(number), *poses[number], number != 1),))
        for number, each in enumerate(plain.slices)
    ]
    rows = table(make_motion_table(plan, sum_up(plan, results, Settings()), "\t"))
    found = [[float(row[f"{kind}_{axis}"]) for kind in ("trans", "rot") for axis in "xyz"] for row in rows]
    np.testing.assert_allclose(found, [[0] * 6, [-2, 0.5, -1, 0, 0, 0], [-2, 0.5, -1, 0, 0, -np.radians(3)]], atol=1e-6)
    assert [row["framewise_displacement"] for row in rows] == ["n/a", "3.5", "2.61799"]
    assert [row["reliable"] for row in rows] == ["1", "0", "1"]


def test_replay_and_send_end_alike(tmp_path, run):
    raw = editable(FEW, (0.0,) * 6)
    raw.samples[raw.lines[raw.idx["slice"][raw.lines] == 2][3]][0, 5] = np.nan
    raw.idx["segment"][raw.lines] //= 2
    source = raw.save(tmp_path / "raw.h5")
    _, replayed, log = run("holdstill", "replay", source, "-o", tmp_path / "a.h5", "--motion", tmp_path / "m.csv")
    with serving(verdict_as_text=True) as port:
        _, sent, told = run("holdstill", "send", source, "-o", tmp_path / "b.h5", "--port", port)
    lines = replayed.splitlines()
    assert sent.splitlines()[1:] == lines
    assert (lines[0], lines[-2][:20], lines[-1][:23]) == (
        "2 still, 1 uncorrected",
        "slice 3 uncorrected:",
        "Check the images by eye",
    )
    assert "this evidence disagreed: segment" in replayed
    assert lines[-1] in told
    assert ("finding the motion: " in log, "\r" in log or "\x1b" in log) == (True, False)
    assert len(table((tmp_path / "m.csv").read_text(), ",")) == 8


def test_reasons_of_one_kind_are_grouped():
    reasons = [
        f"an error of about {size}% would remain, {loss} dB above a still scan's" for size, loss in ((12, 9), (5, 9))
    ]
    slices = [
        {"slice": n, "status": "rejected", "reason": text} for n, text in enumerate([*reasons, "shot 1", "shot 2"])
    ]
    assert summary_lines({"slices": slices, "incomplete": "", "notes": [], "verdict": "Scan."}) == [
        "4 rejected",
        "slices 0, 1 rejected: an error of about 5 to 12% would remain, 9 dB above a still scan's",
        "slice 2 rejected: shot 1",
        "slice 3 rejected: shot 2",
        "Scan.",
    ]


def test_progress_tells_the_time_left(monkeypatch, capsys):
    now_s = [100.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now_s[0])
    with progress.showing_progress() as tell:
        for stage, done in (("ARC", 0), ("first", 0.2), ("first", 0.3), ("second", 0.75)):
            tell(stage, done)
            now_s[0] += 5
    assert capsys.readouterr().err == "first: 20% done, about 20 s left\nsecond: 75% done, about 5 s left\n"


def test_one_slice_is_singular(tmp_path, run):
    assert (
        "1 slice, 1 image, 10 coils"
        in run("holdstill", "inspect", scans.editable("still", 1).save(tmp_path / "a.h5"))[1]
    )


def test_runs_side_by_side_fill_one_folder_and_one_table(tmp_path, run):
    names = ["=a.h5", "b.h5", "deep/c.h5", "deep/d.h5", "e.h5"]
    for name in names[:-1]:
        editable(FEW).save(tmp_path / "in" / name)
    (tmp_path / "in" / "e.h5").write_bytes(b"not a scan")
    call = "replay", tmp_path / "in", "-o", tmp_path / "out", *ARC
    # The last takes every file, and so meets the others on the same outputs.
    runs = [subprocess.Popen([*HOLDSTILL, *call, "--part", part]) for part in ("1/2", "2/2", "1/1")]
    assert [each.wait(600) for each in runs] == [1, 0, 1]
    rows = table((tmp_path / "out" / "scans.tsv").read_text())
    assert [row["file"] for row in rows] == ["./=a.h5", *names[1:]]
    assert [(row["uncorrected"], row["share_rejected"]) for row in rows] == [("3", "0.000")] * 4 + [("n/a", "n/a")]
    assert (rows[0]["verdict"][:9], rows[-1]["failure"][:7]) == ("Check the", "failed:")
    for name in names[:-1]:
        with h5py.File(tmp_path / "out" / name) as file:
            assert len(file["dataset/image_1/data"]) == 3
    assert {path.suffix for path in (tmp_path / "out").rglob("*.*")} == {".h5", ".json", ".done", ".tsv"}

    assert [run("holdstill", *call, "--part", part)[0] for part in ("0/2", "3/2", "half", "7/9")] == [2, 2, 2, 0]
    (tmp_path / "out" / "scans.tsv").write_text("my own notes\n")
    assert (run("holdstill", *call)[0], (tmp_path / "out" / "scans.tsv").read_text()) == (2, "my own notes\n")


def test_a_stack_past_the_limit_is_refused_with_its_name(tmp_path, run, monkeypatch):
    monkeypatch.setitem(layout.LIMITS, "the number of pixels in one stack", 3 * 64 * 80 - 1)
    status, _, error = run("holdstill", "replay", editable(FEW).save(tmp_path / "raw.h5"), "-o", tmp_path / "o.h5")
    assert (status, "in one stack is 15360, past the limit of 15359" in error) == (2, True)


def test_a_containers_quota_bounds_the_workers(tmp_path):
    (tmp_path / "limited").write_text("50000 100000\n")
    (tmp_path / "free").write_text("max 100000\n")
    assert (_cores(tmp_path / "limited"), _cores(tmp_path / "free")) == (1, _cores(tmp_path / "absent"))


@pytest.mark.parametrize(
    ("reliable", "ending"), [(True, "moved by up to 1.5 mm, too little to show."), (False, "held still.")]
)
def test_a_head_that_moved_without_harm_is_not_said_to_have_held_still(reliable, ending):
    trains = [TrainPose(0, shot, None, (1.5 * shot, 0, 0), (0, 0, 0), reliable) for shot in (0, 1)]
    still = SliceResult("still", "", np.ones((2, 2)), np.ones((2, 2)), search="stack")
    assert make_verdict([Stack([still], [1], trains)], "") == f"No need to scan again. The head {ending}"
