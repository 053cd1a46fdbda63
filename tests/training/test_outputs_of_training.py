import nibabel
import numpy as np
import pytest

from holdstill_training.recipe import load_recipe
from holdstill_training.store import prepare_splits
from tests.export.test_nothing_lost import contents, room_for
from tests.training.test_training import RECIPES

CALLS = {
    "prepare": "prepare hybrid.toml train validation",
    "fit": "fit hybrid.toml hybrid",
    "evaluate": "evaluate paper.toml validation --slices 1",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    for seed, split in enumerate(("train", "validation")):
        (folder / split).mkdir()
        voxels = np.pad(1 + np.random.default_rng(seed).random((50, 60, 3)), ((15, 15), (15, 15), (0, 0)))
        nibabel.save(nibabel.Nifti1Image(voxels, np.diag([2.4, 2.4, 5, 1])), folder / split / f"sub-{seed}_T2w.nii")
    for task, text in RECIPES.items():
        (folder / f"{task}.toml").write_text(text.replace("training_scans = 3", "training_scans = 1"))
    prepare_splits(load_recipe(str(folder / "hybrid.toml")), folder / "train", folder / "validation", folder / "hybrid")
    return folder


@pytest.fixture
def train(folder, monkeypatch, run):
    monkeypatch.chdir(folder)
    return lambda command, output: run("holdstill-train", *CALLS[command].split(), "-o", output)


@pytest.mark.parametrize(
    ("command", "name"),
    [("prepare", "origin.json"), ("fit", "weights.safetensors"), ("evaluate", "example.png")],
)
def test_raw_data_in_an_outputs_place(train, raw, tmp_path, command, name):
    kept = raw.save(tmp_path / name).read_bytes()
    assert (train(command, tmp_path)[0], contents(tmp_path) == {name: kept}) == (2, True)


@pytest.mark.parametrize(("command", "n_bytes"), [("prepare", 5000), ("fit", 100), ("fit", 25_000)])
def test_a_full_disk(train, tmp_path, command, n_bytes):
    with room_for(n_bytes):
        status, _, error = train(command, tmp_path / "a" / "b")
    (line,) = error.strip().splitlines()
    assert (status, line[:19], contents(tmp_path)) == (1, "error: cannot write", {})
