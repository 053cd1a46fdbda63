"""A site's own weights: from its raw scans to a comparison with the shipped ones, and a calibration."""

import json
from dataclasses import replace

import numpy as np
import pytest
from safetensors.torch import load_file

import holdstill
from holdstill.data import Grid
from holdstill.quality.estimate import Calibration, as_vector
from holdstill.quality.evidence import KINDS
from holdstill.recon.networks.weights import SHIPPED_WEIGHTS, as_file, load_network, stored_calibration
from holdstill_training.calibration.cases import Case
from holdstill_training.calibration.fit import fit_sums
from holdstill_training.hybrid.people import People
from holdstill_training.recipe import load_recipe
from holdstill_training.sources import chosen, read_sources
from tests import stacks
from tests.scans import SMALL, editable

STILL, OWN = (0.0,) * 6, replace(SMALL, grid=Grid((48, 48), (220.0, 220.0)), n_coils=6, n_calibration_lines=12)
TUNE = """task = "hybrid"
[data]
training_scans = 1
validation_scans = 1
training_stacks = 1
largest_matrix = 64
crop_read = 24
[network]
n_stages = 4
n_features = 48
stack_input = true
[fit]
steps = 1
batch_size = 1
learning_rate = 1e-5
validation_batches = 1
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    stacks.editable(stacks.AXIAL, STILL, OWN).save(folder / "train" / "a.h5")
    editable("still", 1).save(folder / "validation" / "c.h5")
    (folder / "tune.toml").write_text(TUNE)
    return folder


def test_stacks_are_cut_from_the_sites_still_scans_in_their_own_protocol(site, tmp_path):
    editable("walk", 1).save(tmp_path / "b.h5")
    told, sources = [], [*read_sources(site / "train"), *read_sources(tmp_path)]
    kept = chosen(sources, site, told.append, stacks=True)
    assert (kept, "1 moved and stayed out (by name, number 2)" in told[0]) == (sources[:1], True)
    assert "from 1 of them, 1 with their own protocol" in told[0]
    simulated = People(kept, []).stack(64, np.random.default_rng(0))
    assert (simulated.truths.shape, simulated.kspaces[0].shape[0]) == ((4, 48, 48), 6)
    with pytest.raises(holdstill.InputError, match="every scan"):
        chosen(sources[1:], tmp_path, told.append, stacks=True)


def test_tuning_starts_from_the_shipped_weights_goes_on_and_is_compared(site, tmp_path, run):
    call = (
        "holdstill-train",
        "tune",
        site / "train",
        site / "validation",
        "-o",
        tmp_path,
        "--recipe",
        site / "tune.toml",
    )
    status, output, _ = run(*call)
    assert (status, "step 0: validation" in output, "step 1:" in output) == (0, True, True)
    weights, shipped = tmp_path / "weights.safetensors", load_file(SHIPPED_WEIGHTS)
    assert max(float((value - shipped[name]).abs().max()) for name, value in load_file(weights).items()) < 1e-3
    assert stored_calibration(weights) == stored_calibration(SHIPPED_WEIGHTS) is not None

    more = run("holdstill-train", "fit", site / "tune.toml", tmp_path / "prepared", "-o", tmp_path, "--steps", 2)[1]
    assert ("step 1:" in more, "step 2:" in more) == (False, True)

    call = "holdstill-train", "evaluate", site / "tune.toml", site / "train", "-o", tmp_path, "--stacks", 1
    assert run(*call, "--weights", weights)[0] == 0
    errors_db = json.loads((tmp_path / "scores.json").read_text())["errors_db"]
    assert list(errors_db) == ["held still", "ARC", "physics", "shipped", "yours"]
    assert errors_db["yours"] == pytest.approx(errors_db["shipped"], abs=0.1)
    assert load_recipe("tune").network == load_network(SHIPPED_WEIGHTS, "hybrid").config


def test_calibrate_stores_what_a_run_then_uses(site, tmp_path, run):
    weights = tmp_path / "mine.safetensors"
    call = "holdstill-train", "calibrate", site / "train", "-o", weights, "--scans", 1, "--largest-matrix", 64
    status, output, _ = run(*call)
    assert (status, output.count("times the estimate")) == (0, 2)
    calibration = Calibration.model_validate(stored_calibration(weights))
    assert calibration.model_dump() != stored_calibration(SHIPPED_WEIGHTS)

    larger = calibration.model_dump()
    larger["plane"]["shown"] = {kind: 4 * weight for kind, weight in larger["plane"]["shown"].items()}
    (tmp_path / "larger.safetensors").write_bytes(as_file(load_network(weights, "hybrid"), larger))
    errors = [
        holdstill.correct_file(site / "validation" / "c.h5", holdstill.Settings(weights=each)).slices[0].error_fraction
        for each in (weights, tmp_path / "larger.safetensors")
    ]
    assert errors[1] == pytest.approx(2 * errors[0], rel=0.01)


def test_the_fit_finds_the_weights_that_made_the_errors_and_errs_on_the_high_side():
    rng, truth = np.random.default_rng(0), as_vector({"gaps": 0.9, "unseen": 0.2, "denoised": 0.6})
    evidence = np.exp(rng.normal(-9, 2, (300, len(KINDS)))) * (truth > 0) + as_vector({"changed": 1e-9})
    cases = [Case(each, np.array([each @ truth, 1, 0, 1e-4]), np.zeros((0, len(KINDS) + 3))) for each in evidence]
    cases = [replace(each, errors=each.errors[[0, 0, 0, 3]]) for each in cases]
    np.testing.assert_allclose(as_vector(fit_sums(cases).shown)[truth > 0], 1.2 * truth[truth > 0], rtol=0.1)
