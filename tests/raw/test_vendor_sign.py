"""Siemens' samples are conjugated once, on whatever way they arrive."""

import json

import h5py
import numpy as np
import pytest

import holdstill
from holdstill.export.raw_file import save_scan
from holdstill.raw.scan import open_scan
from holdstill.settings import Settings
from holdstill_training.mix import mix_scans
from tests.gadgets.peers import serving
from tests.raw.test_forms import phase_correction_train
from tests.scans import read_first


@pytest.mark.parametrize("name", ["SIEMENS", "Siemens", "Siemens Healthineers"])
def test_lines_noise_reference_lines_and_navigators(raw, name):
    phase_correction_train(raw)
    middle = raw.lines[22:][abs(raw.idx["kspace_encode_step_1"][raw.lines[22:]].astype(int) - 32) < 10]
    raw.replace("embedded", "separate")
    raw.heads["flags"][raw.lines[22:]] = 0
    raw.insert(0, raw.heads[middle], [raw.samples[index] for index in middle], "IS_PARALLEL_CALIBRATION")
    expected = raw.first()
    raw.as_siemens(name)
    data = raw.first()
    np.testing.assert_array_equal(data.lines, expected.lines)
    np.testing.assert_array_equal(data.noise_covariance, expected.noise_covariance)
    np.testing.assert_array_equal(data.calibration.lines, expected.calibration.lines)


def test_saving_and_mixing_keep_the_vendors_sign(raw, tmp_path):
    expected = raw.first().lines
    raw.as_siemens()
    with open_scan(raw.save(tmp_path / "raw.h5")) as scan:
        save_scan(scan, tmp_path / "saved.h5")
    mix_scans(tmp_path / "raw.h5", tmp_path / "saved.h5", 2, tmp_path / "mixed.h5", Settings())
    for name in ("raw", "saved", "mixed"):
        np.testing.assert_array_equal(read_first(tmp_path / f"{name}.h5")[1].lines, expected)


def test_a_sent_stream_and_its_saved_copy_are_conjugated_once(raw, tmp_path, run):
    settings = Settings(method="arc")
    expected = [each.image for each in holdstill.correct_file(raw.save(tmp_path / "plain.h5"), settings).slices]
    raw.as_siemens()
    noise = raw.save(tmp_path / "noise.h5")
    raw.keep(raw.lines)
    (tmp_path / "scan").write_bytes(raw.stream())
    with serving(save=tmp_path / "saved", method="arc") as port:
        options = ("--noise", noise, "-o", tmp_path / "out.h5", "--port", port)
        assert run("holdstill", "send", tmp_path / "scan", *options)[0] == 0
    with h5py.File(tmp_path / "out.h5") as file:
        np.testing.assert_array_equal(file["dataset/image_1/data"][:, 0, 0], expected)
    (saved,) = (tmp_path / "saved").iterdir()
    np.testing.assert_array_equal([each.image for each in holdstill.correct_file(saved, settings).slices], expected)


def test_outputs_of_an_earlier_version_are_made_again(raw, tmp_path, run):
    raw.save(tmp_path / "in" / "raw.h5")
    command = ("holdstill", "replay", tmp_path / "in", "-o", tmp_path / "out", "--method", "arc")
    assert ["skipped" in run(*command)[2] for _ in range(2)] == [False, True]
    marker = tmp_path / "out" / ".raw.h5.done"
    done = json.loads(marker.read_text())
    released = {name: done["job"][name] for name in ("files", "settings", "group")} | {"format": 1}
    for job in (released, done["job"] | {"library": "another"}):
        marker.write_text(json.dumps(done | {"job": job}))
        assert "skipped" not in run(*command)[2]
