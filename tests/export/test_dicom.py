"""DICOM that is upright, and that an archive can file."""

import json
import shutil
import subprocess
from itertools import product

import nibabel
import numpy as np
import pydicom
import pytest
from scipy.spatial.transform import Rotation

import holdstill
from holdstill.export.dicom import make_series
from holdstill.export.images import make_image, meta_of
from holdstill.export.report import sum_up
from tests.scans import editable

LEFT, POSTERIOR, SUPERIOR = np.eye(3)
SCREENS = {"axial": (LEFT, POSTERIOR), "coronal": (LEFT, -SUPERIOR), "sagittal": (POSTERIOR, -SUPERIOR)}
FRAME = "1.3.12.2.1107.5.2.43.66666.2.20230915081530123.0.0.0"


def blank_result(plan, marker=(5, 9)):
    pixels = np.zeros(plan.images[0].encoding.recon.matrix, np.float32)
    pixels[marker] = 1
    return sum_up(plan, [holdstill.SliceResult("still", "", pixels, pixels)] * len(plan.images), holdstill.Settings())


def first_instance(raw):
    plan = raw.plan()
    return next(make_series(plan, blank_result(plan), with_arc=False))


def from_a_siemens_converter(number, study="555_777"):
    raw = editable()
    raw.as_siemens()
    ids = f"<measurementID>66666_{study}_{number}</measurementID><frameOfReferenceUID>{FRAME}</frameOfReferenceUID>"
    raw.replace("<measurementInformation>", rf"\g<0>{ids}")
    return raw


@pytest.mark.parametrize("screen", SCREENS.values(), ids=SCREENS)
@pytest.mark.parametrize("tilt_deg", [(0, 0, 0), (25, -15, 20)])
@pytest.mark.parametrize("matrix", [(64, 80), (57, 75)])
def test_files_and_live_images_are_upright_and_keep_every_pixel_in_place(screen, tilt_deg, matrix):
    raw, centre = editable("still", 1), np.array([4.0, -31, 17])
    raw.space("reconSpace", matrix, (3.25 * matrix[0], 3.0 * matrix[1]))
    axes = Rotation.from_rotvec(tilt_deg, degrees=True).apply(screen)
    for swap, *signs in product((1, -1), repeat=3):
        read, phase = axes[::swap] * np.c_[signs]
        raw.heads["read_dir"], raw.heads["phase_dir"], raw.heads["position"] = read, phase, centre
        place = centre + (5 - matrix[0] // 2) * 3.25 * phase + (9 - matrix[1] // 2) * 3.0 * read

        image = first_instance(raw)
        np.testing.assert_allclose(np.array(image.ImageOrientationPatient, float), axes.ravel(), atol=1e-6)
        steps_mm = np.argwhere(image.pixel_array)[0] * np.array(image.PixelSpacing, float)
        np.testing.assert_allclose(
            np.array(image.ImagePositionPatient, float) + steps_mm @ axes[::-1], place, atol=1e-3
        )
        assert image.InPlanePhaseEncodingDirection == ("COL" if swap > 0 else "ROW")

        plan = raw.plan()
        live = make_image(plan, 0, blank_result(plan).slices[0], "hybrid", arc=False, turn_upright=True)
        np.testing.assert_array_equal(live.pixels[0, 0] > 0, image.pixel_array > 0)
        told = np.array([meta_of(live)[name] for name in ("ImageRowDir", "ImageColumnDir")], float)
        sizes = live.head["matrix_size"][:2]
        steps_mm = (np.argwhere(live.pixels[0, 0])[0, ::-1] - sizes // 2) * live.head["field_of_view"][:2] / sizes
        np.testing.assert_allclose(live.head["position"] + steps_mm @ told, place, atol=1e-3)
        np.testing.assert_allclose([live.head["read_dir"], live.head["phase_dir"]], [read, phase], atol=1e-6)


def test_a_study_has_one_set_of_keys_and_each_scan_its_number():
    first, second, other = (first_instance(from_a_siemens_converter(*each)) for each in ((41,), (44,), (41, "556_778")))
    keys = ("PatientID", "StudyID", "StudyInstanceUID", "StudyDate", "StudyTime")
    assert [first[key].value for key in keys] == [second[key].value for key in keys]
    assert (first.PatientID, first.StudyDate, first.StudyTime) == ("66666_555", "20230915", "081530")
    assert (first.SeriesNumber, second.SeriesNumber) == (1041, 1044)
    assert all(first[key].value != other[key].value for key in keys[:3])


def test_scans_that_name_nobody_are_not_filed_as_one_person():
    first, second = first_instance(editable("still", 1)), first_instance(editable("still", 2))
    assert first.PatientID != second.PatientID
    assert first.SeriesNumber != second.SeriesNumber
    assert first.StudyDate == "19000101"


def test_limits_count_characters(raw):
    groups = ["Ω" * 70 + "^B", "山田\u3000太郎^" + "字" * 40, "や" * 64]
    subject = f"<subjectInformation><patientName>{'='.join(groups)}=more</patientName></subjectInformation>"
    raw.replace("<measurementInformation>", lambda match: subject + match[0])
    raw.replace("<protocolName>.*</protocolName>", f"<protocolName>{'ж' * 80}</protocolName>")
    image = first_instance(raw)
    assert str(image.PatientName).split("=") == ["Ω" * 64, *groups[1:]]
    assert (image.ProtocolName, image.SeriesDescription) == ("ж" * 64, "ж" * 54 + " HOLDSTILL")


@pytest.mark.skipif(not shutil.which("dcmmkdir"), reason="needs DCMTK")
def test_dcmtk_files_several_studies(tmp_path, run):
    disc = tmp_path / "disc"
    disc.mkdir()
    for number, raw in enumerate((from_a_siemens_converter(41), from_a_siemens_converter(44), editable())):
        outputs = "-o", tmp_path / "out.h5", "--dicom", tmp_path / "dicom", "--uncorrected"
        assert run("holdstill", "replay", raw.save(tmp_path / "raw.h5"), "--method", "arc", *outputs)[0] == 0
        for count, path in enumerate((tmp_path / "dicom").iterdir()):
            path.rename(disc / f"I{number}{count}")  # a DICOMDIR admits only such names
    done = subprocess.run(["dcmmkdir", "-a", "+r"], cwd=disc, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    kinds = [record.DirectoryRecordType for record in pydicom.dcmread(disc / "DICOMDIR").DirectoryRecordSequence]
    assert [kinds.count(kind) for kind in ("PATIENT", "STUDY", "SERIES", "IMAGE")] == [2, 2, 6, 12]


def test_the_uncorrected_images_come_on_request_and_on_the_same_scale(raw, tmp_path, run):
    call = "holdstill", "replay", raw.save(tmp_path / "raw.h5"), "-o", tmp_path / "a.nii.gz", "--dicom", tmp_path / "d"
    assert run(*call, "--uncorrected")[0] == 0
    volumes = [nibabel.load(tmp_path / f"a{name}.nii.gz") for name in ("", "_uncorrected")]
    files = [pydicom.dcmread(path) for path in sorted((tmp_path / "d").iterdir())]
    np.testing.assert_array_equal(*(each.affine for each in volumes))
    expected = holdstill.correct_file(tmp_path / "raw.h5", holdstill.Settings(method="arc")).slices
    np.testing.assert_array_equal(volumes[1].get_fdata().T[::-1], [each.image for each in expected])
    sums = np.concatenate([each.get_fdata().sum((0, 1))[::-1] for each in volumes])
    scales = [each.pixel_array.sum() for each in files] / sums
    np.testing.assert_allclose(scales, scales[0], rtol=1e-3)
    assert [each.SeriesDescription.split()[-1] for each in files] == ["HOLDSTILL"] * 2 + ["ARC"] * 2
    assert [len({each[key].value for each in files}) for key in ("StudyInstanceUID", "SeriesNumber")] == [1, 2]
    assert json.loads((tmp_path / "a_uncorrected.json").read_text())["HoldstillSliceStatus"] == [["uncorrected"] * 2]

    assert run(*call, "--method", "arc")[0] == 0
    names = [pydicom.dcmread(path).SeriesDescription.split()[-1] for path in (tmp_path / "d").iterdir()]
    assert names == ["UNCORRECTED"] * 2
