"""The error map, the complex outputs, provenance and DICOM's scale, from one solved stack."""

import csv
import functools
import hashlib
import json
import shutil
import subprocess
from dataclasses import fields, replace
from importlib.metadata import version

import h5py
import nibabel
import numpy as np
import pydicom
import pytest

from holdstill import InputError, Settings, SliceResult
from holdstill.export.outputs import Outputs
from holdstill.export.provenance import provenance
from holdstill.export.report import sum_up
from holdstill.export.saved_result import load_result, save_result
from holdstill.raw.layout import flagged, ismrmrd
from holdstill.raw.scan import open_scan
from holdstill.recon.networks.weights import SHIPPED_PAPER_WEIGHTS, SHIPPED_WEIGHTS
from holdstill_cli import archive
from holdstill_gadgets.request import LiveSettings
from tests.scans import editable as editable_slices
from tests.scans import relative_error, to_image
from tests.stacks import FEW, correct, editable, simulated

SETTINGS = {"method": "physics", "complex_images": True}


@functools.cache
def solved():
    """A Siemens scan, whose samples have the other Fourier sign."""
    raw = editable(FEW)
    raw.as_siemens()
    return raw, correct(raw, **SETTINGS)


def by_number(path):
    """(slice, ..., phase, read), in the order of the plan."""
    numbers = json.loads(path.with_suffix("").with_suffix(".json").read_text())["HoldstillSliceNumbers"][0]
    places = [numbers.index(image.number) for image in solved()[0].plan().images]
    return np.moveaxis(np.asanyarray(nibabel.load(path).dataobj), (0, 1), (-1, -2))[places]


def write_all(folder, slices):
    plan, names = solved()[0].plan(), ("error_map", "complex_image", "sensitivities")
    outputs = Outputs(None, kspace=folder / "k.h5", **{name: folder / f"{name}.nii.gz" for name in names})
    outputs.write(plan, lambda: sum_up(plan, slices, Settings(**SETTINGS)))
    return [by_number(folder / f"{name}.nii.gz") for name in names]


def test_the_maps_are_the_results_and_the_kspace_gives_the_corrected_image(tmp_path):
    (raw, result), truths = solved(), simulated(FEW).truths
    write_all(tmp_path, result.slices)
    maps = write_all(tmp_path, result.slices)  # its own k-space is the only raw data that it replaces
    for name, found in zip(("error_map", "complex_image", "sensitivities"), maps, strict=True):
        np.testing.assert_array_equal(found, [getattr(each, name) for each in result.slices])
    with open_scan(tmp_path / "k.h5") as scan:
        kspace = np.reshape(scan.signals(np.arange(len(scan.heads))), (3, 64, 10, 80))
        for plain, own, truth in zip(
            np.linalg.norm(to_image(kspace, (1, 3)), axis=2), result.slices, truths, strict=True
        ):
            assert relative_error(plain, abs(own.complex_image)) < 1e-4
            assert relative_error(plain, truth) < 0.7 * relative_error(own.arc_image, truth)
        assert ismrmrd.xsd.CreateFromDocument(scan.header.content).encoding[0].encodedSpace.matrixSize.x == 80
        assert (flagged(scan.heads, "USER1").all(), flagged(scan.heads, "LAST_IN_SLICE").sum()) == (True, 3)
        near = scan.heads["idx"]["kspace_encode_step_1"][~flagged(scan.heads, "USER2")]
    assert sorted(near) == sorted(raw.idx["kspace_encode_step_1"][raw.lines])
    with pytest.raises(InputError, match="holds raw data"):
        Outputs(None, kspace=raw.save(tmp_path / "raw.h5")).write(raw.plan(), lambda: result)


def test_a_slice_that_was_not_corrected_does_not_pass_for_it(tmp_path, caplog):
    first, second, third = solved()[1].slices
    slices = [
        replace(first, status="rejected", image=first.arc_image),
        SliceResult("uncorrected", "", second.arc_image, second.arc_image),
        replace(third, status="rejected"),  # as --rejected-image corrected asks
    ]
    errors, images, coils = write_all(tmp_path, slices)
    assert np.isnan(errors).all((1, 2)).tolist() == [True, True, False]
    assert images.any((1, 2)).tolist() == coils.any((1, 2, 3)).tolist() == [False, False, True]
    with open_scan(tmp_path / "k.h5") as scan:
        assert (set(scan.heads["idx"]["slice"]), set(scan.heads["user_int"][:, 0])) == ({2}, {3})
    assert "k-space is left out: 1, 2" in caplog.text
    assert not write_all(tmp_path, [slices[1]] * 3)[1].any()


@pytest.mark.skipif(not shutil.which("ismrmrd_recon_cartesian_2d"), reason="needs ismrmrd-tools")
def test_ismrmrds_own_reconstruction_reads_the_kspace(tmp_path):
    plan, own = editable_slices("still", 1).plan(), replace(solved()[1].slices[1], motion=(), echo_motion=())
    Outputs(None, kspace=tmp_path / "k.h5").write(plan, lambda: sum_up(plan, [own], Settings(**SETTINGS)))
    subprocess.run(["ismrmrd_recon_cartesian_2d", tmp_path / "k.h5"], capture_output=True, check=True)
    with h5py.File(tmp_path / "k.h5") as file:
        image = file["dataset/cpp/data"][0, 0, 0]
    assert relative_error(image / np.sqrt(image.size), abs(own.complex_image)) < 1e-4


@pytest.mark.parametrize(("spread_mm", "warned"), [(2.9, False), (3.1, True), (None, False)])
def test_a_volume_of_several_poses_comes_with_a_warning(tmp_path, caplog, spread_mm, warned):
    raw, result = solved()
    result = replace(result, report=result.report | {"pose_spread_mm": spread_mm})
    Outputs(None, nifti=tmp_path / "a.nii").write(raw.plan(), lambda: result)
    assert ("--align-slices" in caplog.text) == warned


def test_a_saved_result_comes_back_whole(tmp_path):
    result = solved()[1]
    save_result(tmp_path / "r", result, {"job": 1})
    back = load_result(tmp_path / "r", {"job": 1})
    assert (back.report, back.motion, load_result(tmp_path / "r", {"job": 2})) == (result.report, result.motion, None)
    for theirs, ours in zip(back.slices, result.slices, strict=True):
        for name in {field.name for field in fields(ours)} - {"complex_image", "sensitivities"}:
            np.testing.assert_equal(getattr(theirs, name), getattr(ours, name))


def test_a_folder_gains_outputs_from_its_result_and_the_table_has_its_figures(tmp_path, run, monkeypatch):
    (raw, result), calls = solved(), []
    monkeypatch.setattr(archive, "correct_plan", lambda _, settings, **__: calls.append(settings) or result)
    monkeypatch.chdir(tmp_path)
    raw.save(tmp_path / "in" / "a.h5")
    call, more = (
        "holdstill replay in -o out --method physics",
        "--error-map {0} --motion {0} --html {0} --motion-by-echo",
    )
    for options in (more.format("first"), more.format("later"), *["--save-kspace in/k --save-complex out"] * 2):
        assert run(*f"{call} {options}".split())[0] == 0
    assert [each.complex_images for each in calls] == [False, True]
    for name in ("a_error.nii.gz", "a_motion.tsv", "a.html"):
        assert (tmp_path / "later" / name).read_bytes() == (tmp_path / "first" / name).read_bytes()
    (row,) = csv.DictReader((tmp_path / "out" / "scans.tsv").read_text().splitlines(), delimiter="\t")
    errors = [each.even_error_fraction for each in result.slices]
    expected = result.report["motion_mm"], result.report["mean_motion_mm"], np.mean(errors), max(errors)
    found = [float(row[name]) for name in ("motion_mm", "mean_motion_mm", "mean_error_fraction", "max_error_fraction")]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_provenance_names_no_folder(tmp_path):
    for method, path in (("hybrid", SHIPPED_WEIGHTS), ("paper", SHIPPED_PAPER_WEIGHTS)):
        weights = {"name": path.name, "sha256": hashlib.sha256(path.read_bytes()).hexdigest()}
        assert provenance(Settings(method=method))["weights"] == weights
    (tmp_path / "site.safetensors").write_bytes(b"abc")
    own = LiveSettings(weights=tmp_path / "site.safetensors", noise_folder=tmp_path, poses=tmp_path / "Doe.tsv")
    assert provenance(own)["settings"] == {"weights": "site.safetensors", "poses": "from a file"}
    assert provenance(own)["weights"]["sha256"] == hashlib.sha256(b"abc").hexdigest()
    assert provenance(Settings(method="arc")) == {
        "version": version("holdstill"),
        "settings": {"method": "arc"},
        "weights": None,
    }


def test_dicom_has_its_scale_its_numbers_and_with_the_sidecar_its_provenance(tmp_path):
    plan, slices = solved()[0].plan(), solved()[1].slices
    result = sum_up(plan, slices, Settings(denoising=0.5))
    Outputs(None, dicom=tmp_path, nifti=tmp_path / "a.nii").write(plan, lambda: result)
    made = result.report["provenance"]
    assert json.loads((tmp_path / "a.json").read_text())["HoldstillProvenance"] == made
    for entry, own in zip(result.report["slices"], slices, strict=True):
        file = pydicom.dcmread(tmp_path / f"holdstill_{entry['number']:05}.dcm")
        slope = file.RealWorldValueMappingSequence[0].RealWorldValueSlope
        np.testing.assert_allclose(np.sort(file.pixel_array * slope, None), np.sort(own.image, None), atol=0.51 * slope)
        assert (file.InstanceNumber, file.SoftwareVersions) == (entry["number"], f"Holdstill {made['version']}")
        assert file.DerivationDescription.endswith(f'{made["weights"]["sha256"]}. Settings: {{"denoising": 0.5}}')
