import json
import os
import subprocess
import sys
from dataclasses import replace

import h5py
import nibabel
import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from skimage.metrics import structural_similarity
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import holdstill
from holdstill import InputError, Settings
from holdstill.data import poses_of
from holdstill.recon.networks.weights import SHIPPED_PAPER_WEIGHTS, load_network
from holdstill.simulation.anatomy import phantom_plane
from holdstill.simulation.coils import fixed_array
from holdstill.simulation.protocol import PAPER_SMALL, Protocol
from holdstill.simulation.study import simulate_scan
from holdstill_training.evaluate import SHIPPED_CONV_WEIGHTS, Outcome, compare, gather_methods
from holdstill_training.fit import fit
from holdstill_training.losses import ssim
from holdstill_training.paper import nufft
from holdstill_training.paper.task import PaperTask
from holdstill_training.recipe import load_recipe
from holdstill_training.sources import check_split, read_sources
from holdstill_training.store import prepare_splits
from tests.gadgets.peers import pixels, serving, stream, talk
from tests.scans import SMALL, editable, relative_error, simulated, to_image, to_kspace
from tests.slices import scan

COMMON = """task = "{}"
[data]
training_scans = 3
validation_scans = 1
largest_matrix = 64
crop_phase = 32
crop_read = 24
[fit]
steps = 4
batch_size = 2
checkpoint_every = 2
validation_batches = 1
orthogonal_updates = true
precision = "float32"
[network]
n_features = 4
"""
RECIPES = {
    "hybrid": COMMON.format("hybrid").replace("[fit]", "training_stacks = 1\n[fit]")
    + "n_stages = 2\nn_blocks = 1\nstack_input = true\n",
    "paper": COMMON.format("paper")
    + "n_coils = 10\nn_shots = 4\nn_layers = 1\nn_hidden = 8\n[scan]\nmatrix = 32\ncalibration_lines = 12\n",
}
CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Heads, and for each task a recipe, prepared scans and a finished run."""
    folder = tmp_path_factory.mktemp("training")
    for seed, split in enumerate(("train", "validation")):
        (folder / split).mkdir()
        voxels = phantom_plane(np.random.default_rng(seed)).pixels[::4, ::4, None]
        nibabel.save(nibabel.Nifti1Image(voxels, np.diag([2.4, 2.4, 5, 1])), folder / split / f"sub-{seed}_T2w.nii.gz")
    for task, text in RECIPES.items():
        (folder / f"{task}.toml").write_text(text)
        recipe = load_recipe(str(folder / f"{task}.toml"))
        prepare_splits(recipe, folder / "train", folder / "validation", folder / task)
        fit(recipe, folder / task, folder / f"{task}-run", CPU, print)
    return folder


@pytest.mark.parametrize("task", RECIPES)
def test_an_interrupted_run_resumes_to_the_same_result(folder, tmp_path, task):
    def interrupt(line):
        if line.startswith("step 4"):
            raise KeyboardInterrupt

    recipe = load_recipe(str(folder / f"{task}.toml"))
    with pytest.raises(KeyboardInterrupt):
        fit(recipe, folder / task, tmp_path, CPU, interrupt)
    lines = []
    fit(recipe, folder / task, tmp_path, CPU, lines.append)
    assert [line[:6] for line in lines] == ["step 4"]
    resumed, unbroken = (load_file(run / "checkpoint.safetensors") for run in (tmp_path, folder / f"{task}-run"))
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0)
    board = EventAccumulator(str(folder / f"{task}-run" / "tensorboard")).Reload()
    assert ([each.step for each in board.Scalars("loss/validation")], len(board.Tags()["images"])) == ([2, 4], 1)
    with pytest.raises(InputError, match="another recipe"):
        fit(recipe.model_copy(update={"seed": 1}), folder / task, tmp_path, CPU, print)


def test_two_processes_train_as_one_does(folder, tmp_path):
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    arguments = [
        "-m",
        "--",  # or torchrun would take --start for an option of its own
        "holdstill_training",
        "fit",
        folder / "hybrid.toml",
        folder / "hybrid",
        "-o",
        tmp_path,
        "--device",
        "cpu",
    ]
    subprocess.run([*launch, *arguments], env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, check=True, timeout=600)
    shared, alone = (load_file(run / "checkpoint.safetensors") for run in (tmp_path, folder / "hybrid-run"))
    torch.testing.assert_close(shared, alone, rtol=0.01, atol=1e-4)


def test_method_paper_runs_in_replay_and_live_and_checks_its_weights(folder, tmp_path, run):
    weights, raw = folder / "paper-run" / "weights.safetensors", editable("walk", 1)
    source = raw.save(tmp_path / "raw.h5")
    (result,) = holdstill.correct_file(source, Settings(method="paper", weights=weights, reject_fraction=1)).slices
    assert (result.status, poses_of(result.shots)[SMALL.centre_shot].tolist()) == ("corrected", [0, 0, 0])
    with serving(method="paper", weights=weights) as port:
        np.testing.assert_array_equal(pixels(talk(port, stream(raw, reject_fraction=1e-4)), 1)[0], result.arc_image)
    raw.samples = [each[:9] for each in raw.samples]
    status, _, error = run(
        "holdstill", "replay", raw.save(source), "-o", tmp_path / "o.h5", "--method", "paper", "--weights", weights
    )
    assert (status, "for 10 coils" in error) == (2, True)


def test_evaluate_writes_a_table_and_figures(folder, tmp_path, run):
    weights = folder / "paper-run" / "weights.safetensors"
    call = "holdstill-train", "evaluate", folder / "paper.toml", folder / "validation", "-o", tmp_path, "--slices", 1
    assert run(*call, "--weights", weights)[0] == 0
    scores = json.loads((tmp_path / "scores.json").read_text())["methods"]
    assert list(scores) == ["ARC", "Model-Based-GT", "HN-GT", "HN", "physics", "hybrid", "HN-R", "HN-GT-R"]
    assert all((tmp_path / name).stat().st_size for name in ("table.md", "scores.png", "example.png"))
    assert "motion_input False" in run(*call, "--conv", weights)[2]


def test_the_shipped_networks_are_compared_without_options(folder):
    recipe = load_recipe("paper-small")
    methods = gather_methods(recipe, None, None, None)
    assert list(methods) == ["ARC", "Conv", "Model-Based-GT", "HN-GT", "HN", "physics", "hybrid"]
    quick = {name: methods[name] for name in ("ARC", "Conv", "HN-GT")}
    scores = compare(recipe, read_sources(folder / "validation"), 3, quick).scores
    arc_db, conv_db, told_db = (np.mean([entry["psnr_db"] for entry in scores[name]]) for name in quick)
    assert min(conv_db, told_db) > arc_db + 3


def test_the_search_is_compared_with_true_poses_on_the_slices_it_passed(folder):
    verdicts = iter([False, True, False])
    methods = {
        "HN-GT": lambda scanned: Outcome(scanned.truth**2),
        "HN": lambda scanned: Outcome(scanned.truth**3, rejected=next(verdicts)),
    }
    scores = compare(load_recipe("paper-small"), read_sources(folder / "validation"), 3, methods).scores
    assert (scores["HN-R"], scores["HN-GT-R"]) == (scores["HN"][::2], scores["HN-GT"][::2])


def test_the_model_based_baseline_needs_the_right_poses():
    scanned = scan(replace(SMALL, acceleration=1))
    right, wrong = (
        nufft.reconstruct(scanned.data, sign * torch.tensor(scanned.poses).float(), torch.tensor(scanned.maps))
        for sign in (1, -1)
    )
    assert relative_error(right.numpy(), scanned.truth) < min(0.1, relative_error(wrong.numpy(), scanned.truth) / 3)


@pytest.mark.parametrize("form", ["ismrmrd", "fastmri"])
def test_measured_scans_give_their_image_and_their_coil(folder, tmp_path, form):
    raw = editable("still", 1)
    data, truth = raw.first(), simulated("still", 1)[2][0]
    if form == "ismrmrd":
        raw.save(tmp_path / "in" / "a.h5")
    else:
        kspace = np.zeros((10, 64, 80), np.complex64)
        kspace[:, data.rows] = data.lines
        raw.space("encodedSpace", (64, 160), (208, 480))
        (tmp_path / "in").mkdir()
        with h5py.File(tmp_path / "in" / "a.h5", "w") as file:
            file["ismrmrd_header"] = raw.xml.encode()
            file["kspace"] = to_kspace(np.pad(to_image(kspace), ((0, 0), (0, 0), (40, 40)))).transpose(0, 2, 1)[None]
    plane, array = read_sources(tmp_path / "in")[0].draw(np.random.default_rng(0))
    assert relative_error(plane.pixels * np.percentile(truth, 99), truth) < 0.06
    maps = array((np.arange(64) - 32) * 3.25, (np.arange(80) - 40) * 3.0)
    np.testing.assert_allclose(np.linalg.norm(maps, axis=0), 1, atol=1e-3)
    predicted = to_kspace(maps * truth, (1, 2))[:, data.rows]
    assert np.linalg.norm(predicted - data.lines) < 0.15 * np.linalg.norm(data.lines)
    for task in RECIPES:
        recipe = load_recipe(str(folder / f"{task}.toml"))
        recipe = recipe.model_copy(update={"data": recipe.data.model_copy(update={"training_stacks": 0})})
        prepare_splits(recipe, tmp_path / "in", folder / "validation", tmp_path / task)
        assert len(list((tmp_path / task / "train").iterdir())) == 3


def test_splits_are_by_person(folder, tmp_path):
    (tmp_path / "sub-0_FLAIR.nii.gz").write_bytes((folder / "validation" / "sub-1_T2w.nii.gz").read_bytes())
    for split, words in (("train", "share a person"), ("validation", "share a scan")):
        with pytest.raises(InputError, match=words):
            check_split(read_sources(folder / split), read_sources(tmp_path))


def test_mix_takes_the_later_shots_from_the_second_scan(tmp_path, run):
    before, after = editable("still", 1), editable("walk", 1)
    call = "holdstill-train", "mix", before.save(tmp_path / "a.h5"), after.save(tmp_path / "b.h5"), "-o"
    assert run(*call, tmp_path / "mixed.h5", "--shot", 2)[0] == 0
    with h5py.File(tmp_path / "mixed.h5") as file:
        for record, first, second in zip(file["dataset/data"][:], before.samples, after.samples, strict=True):
            np.testing.assert_array_equal(
                record["data"].view("c8"), (second if record["head"]["idx"]["segment"] >= 2 else first).ravel()
            )
    editable("walk", 2).save(tmp_path / "b.h5")
    assert "differ in protocol" in run(*call, tmp_path / "other.h5")[2]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("steps", "step", "fit.step:"),
        ("= 4\n", '= "4"\n', "fit.steps"),
        ('"hybrid"', '"other"', "task"),
        ("[fit]", "[fit", "TOML"),
        ("stack_input = true", "", "data has stacks"),
    ],
)
def test_recipe_errors_name_the_entry(tmp_path, old, new, words):
    (tmp_path / "r.toml").write_text(RECIPES["hybrid"].replace(old, new, 1))
    with pytest.raises(InputError, match=words):
        load_recipe(str(tmp_path / "r.toml"))


def test_shipped_recipes():
    small, baseline = load_recipe("paper-small"), load_recipe("conv-small")
    hypernetwork = {"network": {"motion_input", "n_hidden", "n_code", "motion_scale", "code_offset"}}
    assert small.model_dump(exclude=hypernetwork) == baseline.model_dump(exclude=hypernetwork)
    assert (small.network.motion_input, baseline.network.motion_input) == (True, False)
    assert load_network(SHIPPED_PAPER_WEIGHTS, "paper").config == small.network
    assert load_network(SHIPPED_CONV_WEIGHTS, "paper").config == baseline.network
    paper = load_recipe("paper")
    assert (paper.network.n_coils, paper.scan.acceleration) == (Protocol().n_coils, Protocol().acceleration)


def test_method_paper_works_in_two_commands(tmp_path, run, monkeypatch):
    monkeypatch.setattr("holdstill.recon.paper.N_TRIALS", 1)
    assert PaperTask(load_recipe("paper-small")).protocol == PAPER_SMALL
    simulate = "holdstill", "simulate", "--preset", "paper-small", "-o", tmp_path / "raw.h5", "--seed", 1
    assert ("--coils cannot" in run(*simulate, "--coils", 44)[2], run(*simulate)[0]) == (True, 0)
    (result,) = holdstill.correct_file(tmp_path / "raw.h5", Settings(method="paper")).slices
    truth = simulate_scan(PAPER_SMALL, 1, "step", 10.0, 1, None, fixed_array(8))[2][0]
    assert result.status == "corrected"
    assert relative_error(result.image, truth) < 0.6 * relative_error(result.arc_image, truth)


def test_ssim_against_scikit_image():
    image, truth = np.random.default_rng(0).random((2, 20, 31))
    ours = ssim(torch.tensor(image + truth)[None], torch.tensor(truth)[None], 2.0).mean()
    assert float(ours) == pytest.approx(structural_similarity(image + truth, truth, data_range=2.0))
