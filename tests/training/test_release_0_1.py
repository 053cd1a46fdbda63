"""What release 0.1 stored. Its own code made these files from phantoms, and was stopped at step 2 of 4."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import holdstill
from holdstill.recon.networks.weights import load_network
from holdstill_training.editions import recipe_for
from holdstill_training.fit import fit
from holdstill_training.recipe import load_recipe
from tests.stacks import FEW, editable

STORED = Path(__file__).with_name("release-0.1")
TASKS = ("hybrid", "paper")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


@pytest.mark.parametrize("task", TASKS)
def test_weights_give_the_answer_they_gave(task):
    answer = load_file(STORED / f"{task}-answer.safetensors")
    expected, network = answer.pop("output"), load_network(STORED / f"{task}-run/weights.safetensors", task)
    output = network(*(answer[name] for name in sorted(answer)))
    output, given = (output[-1], answer["0"][:, 0]) if task == "hybrid" else (output, answer["0"])
    assert (output - expected).norm() < 1e-3 * (expected - given).norm()


def test_weights_for_single_slices_mend_a_stack(tmp_path):
    settings = holdstill.Settings(weights=STORED / "hybrid-run/weights.safetensors")
    result = holdstill.correct_file(editable(FEW, (0.0,) * 6).save(tmp_path / "raw.h5"), settings)
    assert [(each.search, each.status) for each in result.slices] == [("stack", "still")] * 3


@pytest.mark.parametrize("task", TASKS)
def test_a_run_goes_on_from_its_checkpoint(stored, run, task):
    before = load_file(stored / f"{task}-run/checkpoint.safetensors")
    call = "fit", stored / f"{task}.toml", stored / f"{task}-prepared", "-o", stored / f"{task}-run"
    status, output, _ = run("holdstill-train", *call)
    assert (status, "step 2" in output, "step 4" in output) == (0, False, True)
    after = load_file(stored / f"{task}-run/checkpoint.safetensors")
    assert before.keys() <= after.keys()
    assert max(after[name] for name in before if name.endswith("/step")) == 4


@pytest.mark.parametrize("task", TASKS)
def test_preparing_goes_on_and_keeps_what_is_there(stored, run, task):
    prepared = stored / f"{task}-prepared"
    (prepared / "train/scan000001.safetensors").unlink()
    call = "prepare", stored / f"{task}.toml", stored / "train", stored / "validation", "-o", prepared
    assert run("holdstill-train", *call)[0] == 0
    assert (prepared / "train/scan000001.safetensors").exists()
    for name in ("origin.json", "train/scan000000.safetensors"):
        assert (prepared / name).read_bytes() == (STORED / prepared.name / name).read_bytes()


def test_its_prepared_scans_train_the_network_for_stacks(stored):
    recipe = load_recipe(str(stored / "hybrid.toml"))
    recipe = recipe.model_copy(update={"network": recipe.network.model_copy(update={"stack_input": True})})
    fit(recipe, stored / "hybrid-prepared", stored / "new", torch.device("cpu"), print)
    assert load_network(stored / "new/weights.safetensors", "hybrid").config.stack_input


@pytest.mark.parametrize(("name", "steps"), [("hybrid", 18000), ("paper-small", 1500), ("conv-small", 500)])
def test_a_shipped_name_keeps_its_meaning_in_its_folders(stored, name, steps):
    prepared, told = stored / "hybrid-prepared", []
    earlier = recipe_for(name, prepared, told.append)
    assert (earlier.fit.steps, earlier.data.training_scans, len(told)) == (steps, 600, 1)
    (prepared / "origin.json").write_text(json.dumps({"format": "2"}))
    assert recipe_for(name, prepared, print) == recipe_for(name, stored / "new", print) == load_recipe(name) != earlier
