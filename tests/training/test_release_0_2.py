"""What release 0.2 stored. Its own code made these files from phantoms, and was stopped at step 2 of 4.

The answer has what that release gave its network for the middle slice of `nodding.h5`, and these weights' output.
"""

import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import holdstill
from holdstill.recon.networks.context import Context
from holdstill.recon.networks.hybrid import HybridNetwork
from holdstill.recon.networks.weights import load_network

STORED = Path(__file__).with_name("release-0.2")
ANSWER = load_file(STORED / "hybrid-answer.safetensors")
NAMES = ("images", "missing", "shots", "scan", *(f"context_{name}" for name in Context._fields))


@pytest.fixture
def stored(tmp_path):
    shutil.copytree(STORED.with_name("release-0.1"), tmp_path / "sources")
    return shutil.copytree(STORED, tmp_path / "stored")


def test_weights_give_the_answer_they_gave():
    inputs = [ANSWER[name] for name in NAMES]
    output = load_network(STORED / "hybrid-run/weights.safetensors", "hybrid")(*inputs[:4], Context(*inputs[4:]))[-1]
    assert (output - ANSWER["output"]).norm() < 1e-3 * (ANSWER["output"] - ANSWER["images"][:, 0]).norm()


def test_the_network_is_given_what_it_was_given(monkeypatch):
    """Weights are only as good as the likeness of their inputs to those they were trained on."""
    calls, forward = [], HybridNetwork.forward

    def noting(network, *inputs):
        calls.append([*inputs[:4], *inputs[4]])
        return forward(network, *inputs)

    monkeypatch.setattr(HybridNetwork, "forward", noting)
    monkeypatch.setattr("holdstill.estimation.measurements._BRIGHT_EDGE", float("inf"))  # keeps the stored matrix
    settings = holdstill.Settings(weights=STORED / "hybrid-run/weights.safetensors", workers=1)
    assert [each.status for each in holdstill.correct_file(STORED / "nodding.h5", settings).slices] == ["corrected"] * 3
    for name, parts in zip(NAMES, zip(*calls, strict=True), strict=True):
        found, expected = torch.cat(parts)[1], ANSWER[name][0]
        assert (name, found.shape) == (name, expected.shape)
        assert (found - expected).norm() < 0.15 * expected.norm(), name


def test_a_run_goes_on_from_its_checkpoint(stored, run):
    call = "fit", stored / "hybrid.toml", stored / "hybrid-prepared", "-o", stored / "hybrid-run"
    status, output, _ = run("holdstill-train", *call)
    assert (status, "step 2" in output, "step 4" in output) == (0, False, True)
    after = load_file(stored / "hybrid-run/checkpoint.safetensors")
    assert max(value for name, value in after.items() if name.endswith("/step")) == 4


def test_preparing_goes_on_and_keeps_what_is_there(stored, run):
    prepared, sources = stored / "hybrid-prepared", stored.with_name("sources")
    (prepared / "train/scan000000.safetensors").unlink()
    call = "prepare", stored / "hybrid.toml", sources / "train", sources / "validation", "-o", prepared
    assert run("holdstill-train", *call)[0] == 0
    assert (prepared / "train/scan000000.safetensors").exists()
    for name in ("origin.json", "train/stack000000.safetensors"):
        assert (prepared / name).read_bytes() == (STORED / prepared.name / name).read_bytes()
