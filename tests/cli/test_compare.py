import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from skimage.metrics import structural_similarity

from holdstill.export.raw_file import save_scan
from holdstill.simulation.layout import Layout
from holdstill.simulation.scoring import head_mask
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.trace import Trace
from holdstill_cli import compare
from holdstill_cli.compare_registration import Slab, cuts, register
from holdstill_cli.compare_scores import rms, scores, ssim_map
from tests import stacks
from tests.scans import SMALL


def test_the_figures_are_those_that_the_truth_gives(tmp_path, run, monkeypatch):
    stack, results, correct = stacks.simulated(stacks.FEW), [], compare.correct_plan
    monkeypatch.setattr(compare, "correct_plan", lambda *a, **k: results.append(correct(*a, **k)) or results[-1])
    moved = stacks.editable(stacks.FEW)
    moved.replace("simulated FSE", "Secret protocol")
    moved.replace(
        "<measurementInformation>", r"<subjectInformation><patientName>Secret</patientName></subjectInformation>\g<0>"
    )
    moved.map_lines(lambda samples: 3 * samples)
    save_scan(stack.still, tmp_path / "Secret1.h5")
    files = tmp_path / "Secret1.h5", moved.save(tmp_path / "Secret2.h5")
    outputs = "--report", tmp_path / "out.json", "--html", tmp_path / "out.html"
    status, text, _ = run("holdstill", "compare", *files, *outputs, "--method", "physics")
    assert status == 0
    report, page = json.loads(outputs[1].read_text()), outputs[3].read_text()
    peak, mean = np.quantile(stack.truths, 0.99), report["mean"]
    # The truth is not registered. That matters to ARC, whose ghosts blend several poses.
    for name, field, forgiven_db in (("arc", "arc_image", 4.5), ("corrected", "image", 1.5)):
        pairs = zip(results[1].slices, stack.truths, strict=True)
        true = [scores(getattr(each, field), truth, head_mask(truth, peak), peak) for each, truth in pairs]
        assert -1 < mean[name]["psnr_db"] - np.mean([each["psnr_db"] for each in true]) < forgiven_db
        assert mean[name]["ssim"] == pytest.approx(np.mean([each["ssim"] for each in true]), abs=0.02)
    assert abs(mean["corrected"]["sharpness"] - 1) < abs(mean["arc"]["sharpness"] - 1)
    assert 0.5 < mean["expected_error_fraction"] / mean["corrected"]["error_fraction"] < 2.5
    for each in (text, page):
        assert f"{mean['corrected']['psnr_db']:.1f}" in each
        assert "Registration itself costs" in each
    assert page.count("<img") == 9
    assert "Secret" not in text + page + outputs[1].read_text()


@functools.cache
def slab(pose=(0,) * 6, **layout):
    """The true images of a head that rests in this pose."""
    layout, protocol = Layout(8, tr_s=3.0, **layout), replace(SMALL, n_coils=4, n_shots=2)
    truths = simulate_stack(protocol, layout, trace=Trace(np.arange(2.0), np.array([pose] * 2, float)), seed=1).truths
    corner = layout.positions_mm()[0] - np.divide(SMALL.grid.fov_mm, 2) @ layout.axes()[1:]
    return Slab(truths, SMALL.grid, 4.0, corner, layout.axes(), 5.0 * np.arange(8))


def test_a_head_that_lies_elsewhere_is_found_and_the_cost_is_told():
    pose = (8.0, -6.0, 2.0, 2.0, -1.0, 6.0)
    still, moved = slab(), slab(pose, tilt_deg=3.0)
    found = register(still, moved)
    true = np.linalg.inv(Trace(np.arange(2.0), np.array([pose] * 2)).at(np.array(0.0)))
    points, middle = moved.points(np.argwhere(moved.heads)), np.array(Layout().centre_mm)
    expected = still.places((points - middle) @ true[:3, :3].T + true[:3, 3] + middle, np.zeros(6))
    inside = still.covers(expected)
    assert abs((still.places(points, found) - expected)[:, inside].T * (5, *SMALL.grid.pixel_mm)).mean() < 0.3
    for cut, image, head in list(zip(cuts(still, moved, found), moved.images, moved.heads, strict=True))[2:-2]:
        error = scores(image, cut.image, head & cut.covered, 1)["error_fraction"]
        assert 0.5 < rms(cut.cost, head) / rms(cut.image, head) / error < 2


def test_ssim_is_scikit_images():
    first, second = slab().images[:2].astype(float)
    options = {"data_range": first.max(), "gaussian_weights": True, "use_sample_covariance": False, "full": True}
    np.testing.assert_allclose(ssim_map(first, second, first.max()), structural_similarity(first, second, **options)[1])


@pytest.mark.parametrize(
    ("change", "output", "cause"),
    [
        (lambda raw: raw.replace("<TR>3000", "<TR>600"), "out.json", "TR is 3000 ms and 600 ms"),
        (lambda raw: raw.keep(slice(-30)), "out.json", "the moved scan is incomplete"),
        (lambda raw: raw.heads.__setitem__("phase_dir", (0, 0, 1)), "out.json", "more than 30 deg apart"),
        (lambda raw: raw.heads["position"].__iadd__((0, 0, 300)), "out.json", "no part of a head in common"),
        (lambda raw: None, "moved.h5", "holds raw data"),
    ],
)
def test_scans_that_cannot_be_compared_leave_no_file(tmp_path, run, change, output, cause):
    change(moved := stacks.editable(stacks.FEW))
    files = stacks.editable(stacks.FEW).save(tmp_path / "still.h5"), moved.save(tmp_path / "moved.h5")
    status, _, errors = run("holdstill", "compare", *files, "--method", "arc", "--report", tmp_path / output)
    assert (status, cause in errors) == (2, True), errors
    assert set(tmp_path.iterdir()) == set(files)
