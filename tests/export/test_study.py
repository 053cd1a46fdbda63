"""Runs over many scans: what a rerun keeps, makes again and refuses, the names, and the table."""

import csv
import json
import os
import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest

from holdstill.export.names import with_entity
from holdstill_cli import archive
from tests.raw.test_echoes import read_again
from tests.scans import editable

EVERYTHING = "in -o out --nifti nii --dicom dcm --motion out --uncorrected"
FIRST_COLUMNS = "file\tverdict\tmotion_mm\tshare_rejected\tcorrected\tstill\trejected\tuncorrected\tfailure\tformat\n"


@pytest.fixture
def solved(monkeypatch):
    """The plans that were solved."""
    plans, solve = [], archive.correct_plan
    monkeypatch.setattr(archive, "correct_plan", lambda plan, *a, **k: plans.append(plan) or solve(plan, *a, **k))
    return plans


@pytest.fixture
def correct(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda call: run("holdstill", "replay", *call.split(), "--method", "arc")


def rows(path="out/scans.tsv"):
    return list(csv.DictReader(Path(path).read_bytes().decode().splitlines(), delimiter="\t"))


def names(folder):
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("[!.]*") if path.is_file())


def other_scan():
    raw = editable()
    raw.map_lines(lambda line: 2 * line)
    return raw


def test_a_rerun_mends_each_spoiled_output_and_solves_nothing(raw, correct, solved):
    raw.save(Path("in/a.h5"))
    assert correct(EVERYTHING)[0] == 0
    files = [Path(folder, name) for folder in ("out", "nii", "dcm") for name in names(folder) if name != "scans.tsv"]
    assert len(files) == 11
    for number, path in enumerate(files):
        content = path.read_bytes()
        path.write_bytes(content[:-1] + b"\0" if path.suffix == ".tsv" else b"") if number % 2 else path.unlink()
        assert "from the earlier result" in correct(EVERYTHING)[2], path
        assert path.read_bytes() == content or (path.suffix in (".dcm", ".h5") and path.stat().st_size > 10_000), path
    assert ("skipped" in correct(EVERYTHING)[2], len(solved)) == (True, 1)


def test_outputs_of_other_settings_are_never_taken_for_finished(raw, correct, solved):
    raw.save(Path("in/a.h5"))
    for call in (f"{EVERYTHING} --bias-correction", "in -o out", "in -o out --nifti nii --dicom dcm"):
        assert correct(call)[0] == 0
    with h5py.File("out/a.h5") as file:
        np.testing.assert_array_equal(
            nibabel.load("nii/a.nii.gz").get_fdata().T[::-1], file["dataset/image_1/data"][:, 0, 0]
        )
    assert (names("nii"), len(names("dcm")), len(solved)) == (["a.json", "a.nii.gz"], 2, 2)
    assert "wrote motion from" in correct("in -o out --motion out")[2]
    Path("out/.a.result.done").write_bytes(b"PK")
    assert (correct("in -o out --nifti more")[0], len(solved)) == (0, 3)


@pytest.mark.parametrize("second", ["tue -o out", "tue -o other --nifti nii"])
def test_another_scan_of_the_same_name_replaces_nothing(raw, correct, second):
    first, other = raw.save(Path("mon/scan.h5")), other_scan().save(Path("tue/scan.h5"))
    os.utime(other, ns=(first.stat().st_atime_ns, first.stat().st_mtime_ns))
    assert correct("mon -o out --nifti nii")[0] == 0
    before = {path: path.read_bytes() for folder in ("out", "nii") for path in Path(folder).iterdir()}
    status, _, error = correct(second)
    assert (status, "another scan of this name" in error) == (2, True)
    assert {path: path.read_bytes() for path in before} == before


def test_a_moved_archive_is_finished_and_a_changed_file_is_not(raw, correct, solved):
    raw.save(Path("in/a.h5"))
    correct("in -o out")
    shutil.copytree("in", "moved", copy_function=shutil.copyfile)
    assert "skipped" in correct("moved -o out")[2]
    other_scan().save(Path("moved/a.h5"))
    assert ("replaced the outputs of other raw data" in correct("moved -o out")[2], len(solved)) == (True, 2)


def test_several_files_and_no_images(raw, correct):
    for name in ("mon/scan.h5", "tue/scan.h5", "tue/b.h5"):
        raw.save(Path(name))
    assert correct("mon/scan.h5 tue/b.h5 tue/b.h5 --report flat")[0] == 0
    assert names("flat") == ["b.json", "scan.json", "scans.tsv"]
    assert correct("mon/scan.h5 tue/scan.h5 -o out")[0] == 0
    assert [row["file"] for row in rows()] == ["mon/scan.h5", "tue/scan.h5"]
    assert (correct("tue/b.h5 --dicom alone")[0], len(names("alone"))) == (0, 2)
    raw.save(Path("tue/b_uncorrected.h5"))
    before = names(".")
    for call, words in (
        ("tue/b.h5", "name an output"),
        ("mon/scan.h5 tue/b.h5 -o new.h5", "named like a file"),
        ("mon/scan.h5 typo.h5 -o new", "no such file"),
        ("tue --nifti new --uncorrected", "would both write"),
        ("tue/b.h5 --error-map e.nii", "gives no error map"),
        ("tue/b.h5 --poses flat/scans.tsv --motion flat/scans.tsv", "is an input"),
    ):
        status, _, error = correct(call)
        assert (status, words in error, names(".")) == (2, True, before), call


def test_odd_names_stay_on_their_own_rows(raw, correct):
    odd = ["a\rb", "a\\rb", "tab\t", 'line\n"', "\x1b[2J", os.fsdecode(b"\xff"), "Zoë 山田", "x" * 250]
    first = raw.save(Path("first.h5"))
    Path("in").mkdir()
    for name in odd:
        shutil.copy(first, Path("in", f"{name}.h5"))
    assert correct("in -o out")[0] == 0
    status, table, log = correct("in -o out")
    assert (status, log.count("skipped"), "\x1b" in table + log) == (0, len(odd), False)
    cells = [row["file"].encode("latin-1", "backslashreplace").decode("unicode_escape") for row in rows()]
    assert sorted(cells) == sorted(f"{name}.h5" for name in odd)


def test_a_folder_of_the_last_release_goes_on(raw, correct):
    raw.replace("<protocolName>.*</protocolName>", "<protocolName>=t2 tse</protocolName>")
    raw.save(Path("in/a.h5"))
    Path("out").mkdir()
    old = "".join(f"{name}\tFine.\t2.5\t0.000\t3\t0\t0\t0\tn/a\t1\n" for name in ("a.h5", "b.h5\r", "./=c.h5"))
    Path("out/scans.tsv").write_bytes((FIRST_COLUMNS + old).encode())
    job = {"format": 2, "library": "0", "files": [[1, 2]], "settings": {}, "group": None, "motion_by_echo": False}
    Path("out/.a.h5.done").write_text(json.dumps({"job": job, "outcome": "3 corrected"}))
    status, _, log = correct("in -o out")
    assert (status, "replaced the outputs" in log) == (0, True)
    assert [(row["file"], row["motion_mm"], row["verdict_code"], row["protocol"]) for row in rows()] == [
        ("./=c.h5", "2.5", "n/a", "n/a"),
        ("a.h5", "n/a", "unchecked", "'=t2 tse"),
        ("b.h5\\r", "2.5", "n/a", "n/a"),
    ]
    assert Path("out/scans.tsv").read_text().startswith(FIRST_COLUMNS[:-1])


def test_bids_names_get_a_file_for_each_echo_and_a_named_file_keeps_them_all(raw, correct):
    read_again(raw, 2, step_ms=1.1)
    source = raw.save(Path("in/sub-01/anat/sub-01_acq-a_run-2_MESE.h5"))
    assert correct("in -o out --nifti nii --motion nii --uncorrected --bids")[0] == 0
    assert [name for name in names("nii/sub-01/anat") if not name.endswith(".json")] == [
        *(f"sub-01_acq-a_rec-uncorrected_run-2_echo-{echo}_MESE.nii.gz" for echo in (1, 2)),
        "sub-01_acq-a_run-2_desc-motionMESE_timeseries.tsv",
        *(f"sub-01_acq-a_run-2_echo-{echo}_MESE.nii.gz" for echo in (1, 2)),
    ]
    assert correct(f"{source} --nifti sub-01_MESE.nii")[0] == 0
    both = nibabel.load("sub-01_MESE.nii")
    for echo, time_s in ((1, 0.1), (2, 0.1011)):
        stem = f"nii/sub-01/anat/sub-01_acq-a_run-2_echo-{echo}_MESE"
        np.testing.assert_array_equal(nibabel.load(f"{stem}.nii.gz").get_fdata(), both.get_fdata()[..., echo - 1])
        np.testing.assert_array_equal(nibabel.load(f"{stem}.nii.gz").affine, both.affine)
        assert json.loads(Path(f"{stem}.json").read_text())["EchoTime"] == time_s
    assert correct("in -o out --nifti nii --motion nii")[0] == 0
    assert [name[18:] for name in names("nii/sub-01/anat")] == ["_MESE.json", "_MESE.nii.gz", "_MESE_motion.tsv"]
    assert with_entity("sub-1_rec-x_T2w", "rec", "uncorrected") == "sub-1_rec-xUncorrected_T2w"
