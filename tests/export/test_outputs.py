import json
import re
import shutil
import subprocess

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
from scipy.spatial.transform import Rotation

import holdstill
from holdstill.export.images import make_image
from holdstill.raw.header import parse_xml
from holdstill.raw.layout import ismrmrd
from holdstill.raw.plan import plan_scan
from tests.raw.test_echoes import read_again
from tests.scans import editable, relative_error, simulated, to_kspace

READ, PHASE, NORMAL = Rotation.from_euler("xyz", (20, -35, 50), degrees=True).as_matrix().T
CENTRE, ROW, COLUMN = np.array([11.0, -23.0, 40.0]), 20, 57
SUBJECT = """<subjectInformation><patientName>Müller^Zoë</patientName><patientID>ID\\4711</patientID>
<patientBirthdate>1980-02-29</patientBirthdate></subjectInformation>
<studyInformation><studyInstanceUID>1.2.3.4</studyInstanceUID><studyID>7</studyID></studyInformation>"""


def meta_of(text):
    return {each.findtext("name"): [value.text for value in each.findall("value")] for each in parse_xml(text, "meta")}


@pytest.fixture(params=[(64, 80), (57, 75)], ids=["even", "odd"])
def marked(request, tmp_path, run):
    """An oblique, off-centre, oblong scan with a marker in slice 1; gives the folder and the marker's place."""
    raw, matrix = editable("still", 3), request.param
    y, x = np.indices((64, 80))
    marker = to_kspace(np.exp(-((y - ROW) ** 2 + (x - COLUMN) ** 2) / 3), (0, 1))
    heights_mm = np.array([6.0, -6.0, 0.0])  # not in the order of the counter
    for index in raw.lines:
        counters = raw.idx[index]
        raw.samples[index] += 30 * marker[counters["kspace_encode_step_1"]] * (counters["slice"] == 1)
    raw.heads["read_dir"], raw.heads["phase_dir"], raw.heads["slice_dir"] = READ, PHASE, NORMAL
    raw.heads["position"] = CENTRE + heights_mm[raw.idx["slice"], None] * NORMAL
    raw.space("reconSpace", matrix, (3.25 * matrix[0], 3.0 * matrix[1]))
    raw.replace("<measurementInformation>", lambda match: SUBJECT + match[0])
    outputs = ["--dicom", tmp_path / "dicom", "--nifti", tmp_path / "a.nii.gz", "-o", tmp_path / "out.h5"]
    assert run("holdstill", "replay", raw.save(tmp_path / "raw.h5"), "--method", "arc", *outputs)[0] == 0
    return tmp_path, CENTRE - 6 * NORMAL + (ROW - 32) * 3.25 * PHASE + (COLUMN - 40) * 3.0 * READ


def test_the_marker_is_where_it_was_in_both_formats(marked):
    folder, place = marked
    volume = nibabel.load(folder / "a.nii.gz")
    voxel = np.unravel_index(volume.get_fdata().argmax(), volume.shape)
    for affine in (volume.get_sform(), volume.get_qform()):
        np.testing.assert_allclose(nibabel.affines.apply_affine(affine, voxel) * (-1, -1, 1), place, atol=0.01)

    series = [pydicom.dcmread(path) for path in sorted((folder / "dicom").iterdir())]
    image = max(series, key=lambda each: each.pixel_array.max())
    row, column = np.unravel_index(image.pixel_array.argmax(), image.pixel_array.shape)
    along_row, along_column = np.array(image.ImageOrientationPatient, float).reshape(2, 3)
    found = (
        image.ImagePositionPatient
        + along_row * column * image.PixelSpacing[1]
        + along_column * row * image.PixelSpacing[0]
    )
    np.testing.assert_allclose(found, place, atol=0.01)
    assert (len(series), image.ImageType[0], image.StudyInstanceUID) == (3, "DERIVED", "1.2.3.4")
    assert (image.PatientName, image.PatientID, image.PatientBirthDate) == ("Müller^Zoë", "ID/4711", "19800229")


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")
@pytest.mark.parametrize(
    "subject",
    ["", SUBJECT, SUBJECT.replace("1.2.3.4", "2022061003").replace("Müller^Zoë", "a^" * 60)],
    ids=["bare", "full", "loose"],
)
def test_dciodvfy_finds_no_error(raw, tmp_path, run, subject):
    raw.replace("<measurementInformation>", lambda match: subject + match[0])
    raw.replace("<TE>", "<TI>2600</TI><TE>" if subject else "<TE>")
    run(
        "holdstill",
        "replay",
        raw.save(tmp_path / "raw.h5"),
        "--method",
        "arc",
        "-o",
        tmp_path / "o.h5",
        "--dicom",
        tmp_path,
    )
    verdict = subprocess.run(
        ["dciodvfy", tmp_path / "holdstill_00001.dcm"], capture_output=True, errors="replace", check=False
    )
    assert "MRImage" in verdict.stderr
    assert "Error" not in verdict.stderr


def test_uneven_slices_are_not_forced_into_nifti(tmp_path, run):
    raw = editable("still", 3)
    raw.heads["position"][raw.idx["slice"] == 2] *= 3
    status, _, error = run(
        "holdstill", "replay", raw.save(tmp_path / "raw.h5"), "-o", tmp_path / "o.h5", "--nifti", tmp_path / "o.nii"
    )
    assert (status, "evenly spaced" in error) == (2, True)


@pytest.fixture
def replayed(raw, tmp_path, run):
    raw.replace("<measurementInformation>", lambda match: SUBJECT + match[0])
    raw.samples[raw.lines[-1]][0, 0] = np.inf
    outputs = ["-o", tmp_path / "out.h5", "--report", tmp_path / "r.json"]
    assert run("holdstill", "replay", raw.save(tmp_path / "raw.h5"), *outputs)[0] == 0
    return tmp_path


def test_images_and_report(replayed, run):
    report = json.loads((replayed / "r.json").read_text())
    assert (report["format"], [entry["status"] for entry in report["slices"]]) == (1, ["corrected", "uncorrected"])
    dataset = ismrmrd.Dataset(str(replayed / "out.h5"), create_if_needed=False)
    image, arc = dataset.read_image("image_1", 0), dataset.read_image("image_2", 0)
    dataset.close()
    meta = meta_of(image.attribute_string.encode())
    assert (image.data.shape, tuple(image.field_of_view), arc.image_series_index) == ((1, 1, 64, 80), (240, 208, 4), 2)
    assert (meta["holdstill_status"], meta["ImageComments"]) == (["corrected"], ["Holdstill corrected"])
    assert [float(value) for value in meta["holdstill_read_mm"]] == [
        shot["read_mm"] for shot in report["slices"][0]["shots"]
    ]
    assert not re.search(r"Müller|(?<![\d.])4711|https?:", json.dumps(report, ensure_ascii=False))

    run("holdstill", "replay", replayed / "raw.h5", "-o", replayed / "out.h5", "--method", "arc")
    with h5py.File(replayed / "out.h5") as file:
        assert file["dataset/image_1/header"]["slice"].tolist() == [0, 1]
        np.testing.assert_array_equal(file["dataset/image_1/data"][0], arc.data)


def test_a_folder_goes_on_after_a_bad_file_and_skips_finished_ones(raw, tmp_path, run):
    archive, output = tmp_path / "in", tmp_path / "in" / "out"
    raw.save(archive / "b" / "[red]scan.h5")
    (archive / "a.h5").write_text("not a scan")
    call = "holdstill", "replay", archive, "-o", output, "--method", "arc"
    status, table, _ = run(*call)
    assert (status, "[red]scan.h5" in table, "failed" in table, "skipped" in table) == (1, True, True, False)
    assert json.loads((output / "b" / "[red]scan.json").read_text())["method"] == "arc"
    (archive / "a.h5").unlink()
    assert run(*call)[0] == 0
    assert "skipped" in run(*call)[1]
    assert "wrote html" in run(*call, "--html", output)[2]
    assert "skipped" not in run(*call, "--echo-train-length", 11)[1]


def test_simulate_writes_its_poses_and_spares_measured_scans(raw, tmp_path, run):
    nibabel.save(
        nibabel.Nifti1Image(np.pad(np.ones((20, 24, 2)), ((5, 5), (5, 5), (0, 0))), np.diag([6, 6, 5, 1])),
        tmp_path / "head.nii",
    )
    call = (
        "holdstill",
        "simulate",
        tmp_path / "head.nii",
        "--matrix",
        48,
        40,
        "--coils",
        4,
        "--calibration-lines",
        12,
        "-o",
    )
    assert run(*call, tmp_path / "s.h5")[0] == run(*call, tmp_path / "s.h5")[0] == 0
    assert len(json.loads((tmp_path / "s.poses.json").read_text())["shots"]) == 6
    assert json.loads(run("holdstill", "inspect", tmp_path / "s.h5", "--json")[1])["protocol"]["recon"]["matrix"] == [
        48,
        40,
    ]
    raw.replace("Holdstill simulator", "a vendor")
    assert run(*call, raw.save(tmp_path / "real.h5"))[0] == 2


def test_a_rejected_slice_can_show_its_correction(raw, tmp_path):
    path, truths = raw.save(tmp_path / "raw.h5"), simulated()[2]
    usual, shown = (
        holdstill.correct_file(path, holdstill.Settings(reject_fraction=1e-9, rejected_image=image)).slices[0]
        for image in ("arc", "corrected")
    )
    assert (usual.status, usual.reason) == ("rejected", shown.reason) == (shown.status, shown.reason)
    np.testing.assert_array_equal(usual.image, usual.arc_image)
    assert relative_error(shown.image, truths[0]) < 0.4 * relative_error(usual.image, truths[0])
    comments = [
        meta_of(make_image(raw.plan(), 0, each, "hybrid", arc=False).meta)["ImageComment"][0] for each in (usual, shown)
    ]
    assert comments[1] == f"{comments[0]}. The rejected correction is shown"


def test_images_are_numbered_along_the_stack():
    raw = editable("still", 3)
    raw.heads["position"] = np.array([6.0, -6.0, 0.0])[raw.idx["slice"], None] * raw.heads["slice_dir"]
    raw.idx["repetition"] = 1
    raw.limits(0, 1, 0, "repetition")
    pixels = np.ones((64, 80), np.float32)
    result = holdstill.SliceResult("still", "", pixels, pixels)
    for one_of_many, numbers in ((False, [3, 1, 2]), (True, [6, 4, 5])):
        plan = plan_scan(raw.scan(), holdstill.Settings(), one_of_many=one_of_many)
        assert [
            make_image(plan, index, result, "hybrid", arc=False).head["image_index"] for index in range(3)
        ] == numbers


@pytest.mark.parametrize(("name", "inversion_s"), [("t2_tse", None), ("t2_tirm", 0.3)])
def test_the_sidecar_has_each_volumes_echo_time_and_only_a_real_inversion(raw, tmp_path, run, name, inversion_s):
    read_again(raw, 3, step_ms=1.1)
    raw.as_siemens()
    raw.replace("<TE>", "<TI>300</TI><TE>")
    raw.replace("<protocolName>.*</protocolName>", f"<protocolName>{name}</protocolName>")
    assert (
        run("holdstill", "replay", raw.save(tmp_path / "raw.h5"), "--method", "arc", "-o", tmp_path / "a.nii")[0] == 0
    )
    sidecar = json.loads((tmp_path / "a.json").read_text())
    assert (sidecar["EchoTime"], sidecar.get("InversionTime")) == ([0.1, 0.1011, 0.1022], inversion_s)
