"""What cannot be used exits with 2 and its cause, and leaves nothing behind."""

import json
import subprocess
import sys

import h5py
import numpy as np
import pytest

from holdstill import InputError
from holdstill.raw.header import Header


def three_dimensional(raw):
    raw.idx["kspace_encode_step_2"] = np.arange(len(raw.heads)) % 4


def far_line(raw):
    raw.limits(0, 0, 32)
    raw.idx["kspace_encode_step_1"][-1] = 60_000


def other_encoding(raw):
    raw.heads["encoding_space_ref"] = 3


@pytest.fixture
def refused(run, tmp_path):
    def check(source, words, *options):
        before = set(tmp_path.rglob("*"))
        status, _, error = run(
            "holdstill", "replay", source, "-o", tmp_path / "out.h5", "--report", tmp_path / "r.json", *options
        )
        assert (status, set(tmp_path.rglob("*"))) == (2, before)
        assert words in error

    return check


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (lambda raw: raw.replace("cartesian", "spiral"), "spiral"),
        (three_dimensional, "3D"),
        (lambda raw: raw.keep(slice(8)), "only noise"),
        (lambda raw: raw.keep(slice(0)), "no image lines"),
        (lambda raw: raw.space("reconSpace", (60_000, 80), (200, 200)), "60000"),
        (lambda raw: raw.space("encodedSpace", (64, 80), (0, 200)), "encodedSpace"),
        (far_line, "past the limit"),
        (other_encoding, "encoding 3"),
    ],
)
def test_unusable_scans(raw, tmp_path, refused, form, words):
    form(raw)
    refused(raw.save(tmp_path / "raw.h5"), words)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.h5", b"", "empty"),
        ("a.h5", b"text", "HDF5"),
        ("a.dat", bytes(99), "nor Siemens twix"),
        ("a", bytes(128) + b"DICM", "DICOM"),
    ],
)
def test_other_files(tmp_path, refused, name, content, words):
    (tmp_path / name).write_bytes(content)
    refused(tmp_path / name, words)


def test_other_and_damaged_hdf5_files(raw, tmp_path, refused):
    path = tmp_path / "raw.h5"
    refused(path, "no such file")
    with h5py.File(path, "w") as file:
        file["kspace"], file["ismrmrd_header"] = np.zeros(3), b"<a/>"
    refused(path, "fastMRI")
    path.write_bytes(raw.save(path).read_bytes()[:100_000])
    refused(path, "truncated")
    with h5py.File(raw.save(path), "a") as file:
        record = file["dataset/data"][40]
        record["data"] = record["data"][:-2]
        file["dataset/data"][40] = record
    refused(path, "damaged")
    with h5py.File(raw.save(path, "first"), "a") as file:
        file.copy("first", "second")
    refused(path, "--group")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--method fast", "'method'"),
        ("--method paper", "--weights"),
        ("--weights none.safetensors", "not found"),
        ("--method physics --weights w", "uses no weights"),
        ("--echo-train-length 0", "echo_train_length"),
        ("--nifti out.txt", ".nii"),
    ],
)
def test_wrong_options(raw, tmp_path, refused, options, words):
    refused(raw.save(tmp_path / "raw.h5"), words, *options.split())


def test_raw_data_are_never_overwritten(raw, tmp_path, refused, run):
    source, other = raw.save(tmp_path / "raw.h5"), raw.save(tmp_path / "other.h5")
    (tmp_path / "link.h5").symlink_to(source)
    for target in (source, other, tmp_path / "link.h5"):
        refused(source, "would be overwritten", "--html", target)
    refused(source, "same path", "--html", tmp_path / "r.json")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_header_encodings(raw, encoding):
    assert (
        Header(raw.xml.replace("simulated", "Größe").encode(encoding)).text("measurementInformation/protocolName")
        == "Größe FSE"
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [(b"<a", "well-formed"), (b"<a/>", "no encoding"), (b'<!DOCTYPE a [<!ENTITY b "c">]><a/>', "entities")],
)
def test_bad_headers(text, words):
    with pytest.raises(InputError, match=words):
        Header(text)


def test_inspect_describes_the_scan_without_torch(raw, tmp_path, run):
    source = raw.save(tmp_path / "raw.h5")
    summary = json.loads(run("holdstill", "inspect", source, "--json")[1])
    assert (summary["correctable"], summary["readouts"]["image"], summary["slices"][0]["lines_per_shot"]) == (
        True,
        88,
        [11] * 4,
    )
    program = "import sys, atexit; atexit.register(lambda: print('torch' in sys.modules)); "
    program += "from holdstill_cli.main import main; main()"
    output = subprocess.run(
        [sys.executable, "-c", program, "inspect", source], capture_output=True, text=True, check=True
    ).stdout
    assert "4 of 11 lines, told by time; agreeing: segment" in output
    assert output.endswith("False\n")
