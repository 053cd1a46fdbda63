"""Live is not the lesser path."""

import json
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest

from holdstill.data import SliceResult
from holdstill.export.images import make_images, meta_of
from holdstill.export.report import sum_up
from holdstill.export.summary import report_of, summary_lines
from holdstill.settings import Settings
from holdstill_gadgets import request
from holdstill_gadgets.findings import Findings
from holdstill_gadgets.open_recon_label import make_label
from holdstill_gadgets.open_recon_site import Site
from holdstill_gadgets.request import LiveSettings
from tests.gadgets.peers import CLOSE, header, name, pixels, readouts, serving, stream, talk, text
from tests.stacks import FEW, correct, editable


def options(folder):
    names = {"-o": "o.h5", "--report": "r.json", "--motion": "m.tsv", "--nifti": "n.nii", "--dicom": "dicom"}
    return [part for option, file in names.items() for part in (option, folder / file)]


def test_send_writes_what_replay_writes_though_the_images_came_as_for_a_scanner(tmp_path, run):
    raw, live, replayed = editable(replace(FEW, n_slices=2)), tmp_path / "live", tmp_path / "replayed"
    raw.heads["read_dir"], raw.heads["phase_dir"] = raw.heads["phase_dir"].copy(), -raw.heads["read_dir"]
    source, asked = raw.save(tmp_path / "raw.h5"), ("--echo-train-length", 11, "--align-slices", "--bias-correction")
    settings = {"echo_train_length": 11, "align_slices": True, "bias_correction": True}
    assert run("holdstill", "replay", source, *options(replayed), "--method", "physics", *asked)[0] == 0
    with serving(method="physics", integer_images=True, upright_images=True, **settings) as port:
        assert run("holdstill", "send", source, *options(live), "--port", port)[0] == 0

    reports = [json.loads((each / "r.json").read_text()) for each in (live, replayed)]
    assert reports[0]["provenance"]["settings"].pop("integer_images")
    assert reports[0]["provenance"]["settings"].pop("upright_images")
    assert all(entry.pop("seconds") > 0 for report in reports for entry in report["slices"])
    assert (reports[0], len(reports[0]["motion"])) == (reports[1], 8)
    assert (live / "m.tsv").read_text() == (replayed / "m.tsv").read_text()
    first, second = (nibabel.load(each / "n.nii").get_fdata() for each in (live, replayed))
    np.testing.assert_allclose(first, second, atol=second.max() / 2000)
    first, second = (pydicom.dcmread(min((each / "dicom").iterdir())).pixel_array for each in (live, replayed))
    np.testing.assert_allclose(first, second, atol=4)


def test_send_checks_its_outputs_before_it_sends(raw, tmp_path, run):
    source = raw.save(tmp_path / "raw.h5")
    with serving(method="arc", save=tmp_path / "saved") as port:
        status, _, error = run("holdstill", "send", source, "-o", tmp_path / "o.h5", "--report", source, "--port", port)
    assert (status, "holds raw data" in error, list((tmp_path / "saved").iterdir())) == (2, True, [])


def test_each_stack_has_its_own_line_as_soon_as_it_is_done():
    raw, blank = editable(), np.ones((64, 80), np.float32)
    raw.heads["position"][raw.idx["slice"] >= 3, 2] += 200
    plan, findings = raw.plan(), Findings(raw.plan(), Settings(), "")
    results = [
        SliceResult(status, "", blank, blank, search="stack", quality=quality, even_error_fraction=0.04)
        for status, quality in [("still", "sharp")] * 3 + [("rejected", "moved")] * 3
    ]
    ready = []
    for result in results:
        findings.add([result])
        ready.append((findings.n_ready, len(findings.report["stacks"])))
    assert ready == [(0, 0), (0, 0), (3, 1), (3, 1), (3, 1), (6, 2)]

    whole = sum_up(plan, results, Settings())
    images = list(make_images(plan, whole))
    metas = list(map(meta_of, images[:6]))
    assert [meta["holdstill_stack_verdict_code"] for meta in metas] == [["still"]] * 3 + [["rejected"]] * 3
    assert (metas[0]["holdstill_even_error_fraction"], metas[0]["holdstill_quality"]) == (["0.04"], ["sharp"])
    assert json.loads(metas[0]["holdstill_provenance"][0]) == whole.report["provenance"]
    assert summary_lines(report_of(images)) == summary_lines(whole.report)
    assert sum(": No need to scan again" in line for line in summary_lines(whole.report)) == 1


def test_bias_correction_from_the_console():
    raw = editable(FEW)
    card = text(5, b'{"parameters": {"biasCorrection": true}}')
    with serving(method="arc") as port:
        plain = pixels(talk(port, stream(raw)), 1)
        messages = talk(port, name(b"openrecon") + header(raw) + card + readouts(raw) + CLOSE)
    expected = [each.image for each in correct(raw, method="arc", bias_correction=True).slices]
    np.testing.assert_array_equal([pixels(messages, 1), pixels(messages, 2)], [expected] * 2)
    assert not np.allclose(plain, expected, rtol=0.01)


def test_no_peer_names_a_file_on_the_server(raw):
    with serving(method="arc") as port:
        for setting in ("weights", "noise_folder", "poses", "sensitivities"):
            (message,) = talk(port, stream(raw, **{setting: "x"}))
            assert f"'{setting}' is fixed".encode() in message.text


@pytest.mark.parametrize("given", [{}, {"reject_misfit": 1.5}])
def test_passing_settings_on_does_not_give_reject_misfit(given):
    card = {each["id"]: each["default"] for each in make_label(Site(), "1.0.0")["parameters"]}
    settings = request.merged(LiveSettings(**given), request.from_json(json.dumps({"parameters": card}).encode()))
    assert settings.changed() == given
