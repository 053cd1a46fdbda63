"""What can be known of the GPU path without a GPU."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.operations import counting
from holdstill import InputError, ScanResult, SliceResult
from holdstill.estimation.levels import Level
from holdstill.estimation.levels import run as run_schedule
from holdstill.estimation.measurements import measure
from holdstill.estimation.start import first_volume
from holdstill.model import batches
from holdstill.model.maths.solvers import inverse_without_waiting
from holdstill.model.terms import volume_prior
from holdstill.model.whitening import virtual_coils
from holdstill.pipeline import device
from holdstill.raw.assembly import assemble
from holdstill.raw.stacks import plan_stack
from holdstill_cli.check_device import against_truth, compare
from tests.stacks import AXIAL, FEW, correct, editable

CPU = torch.device("cpu")


def start(layout):
    plan = editable(layout).plan()
    ((members, _),) = plan.groups
    slices = [assemble(plan, plan.images[index])[0] for index in members]
    measurements = measure([(data, virtual_coils(data, 4, CPU)) for data in slices])
    model = first_volume(measurements, plan_stack(plan, members).layout, 16.0, 4, batches.in_turn)
    return run_schedule([Level(16.0, 3)], model, measurements.lines)


def stepped(model, n_iterations=15):
    return run_schedule([Level(None, 0, 1, lambda _: n_iterations)], model, model.lines)


def test_the_counter_sees_waits():
    values = torch.arange(4.0)
    with counting() as tally:
        _ = float(values.sum()), values.tolist(), values[values > 1], values + 1
    assert tally.total("waits") == 3


def test_a_step_waits_as_often_and_launches_as_much_for_any_number_of_slices_and_waits_in_no_iteration():
    counts = []
    for layout, n_iterations in ((FEW, 15), (AXIAL, 15), (FEW, 3)):
        with counting() as tally:
            model = stepped(start(layout))  # fills the caches
            tally.stage = "step"
            stepped(model, n_iterations)
        counts.append(tally.counts["step"])
    assert counts[0]["waits"] == counts[1]["waits"] == counts[2]["waits"] <= 15
    assert counts[1]["launches"] < 1.15 * counts[0]["launches"]


@pytest.mark.parametrize("kept_bytes", [0, 1 << 30])
def test_one_batch_and_a_whole_volume_give_what_pieces_do(monkeypatch, kept_bytes):
    monkeypatch.setattr(volume_prior, "n_pieces", lambda _: 3)
    monkeypatch.setattr(batches, "batch_size", lambda *_: 2)
    monkeypatch.setattr("holdstill.model.model._KEPT_BYTES", kept_bytes)
    in_pieces = stepped(start(AXIAL)).poses.values
    with counting():
        whole = stepped(start(AXIAL)).poses.values
    assert whole.abs().max() > 0.1
    torch.testing.assert_close(whole, in_pieces, atol=0.01, rtol=0)


def test_the_inverse_for_a_gpu():
    factors = torch.randn(2, 5, 9, dtype=torch.complex64, generator=torch.manual_seed(0))
    matrices = factors @ factors.mH
    torch.testing.assert_close(inverse_without_waiting(matrices), torch.linalg.inv(matrices), atol=1e-4, rtol=1e-3)


@pytest.fixture
def useless_card(monkeypatch):
    """One that torch finds, and then cannot compute on."""

    def fail():
        raise RuntimeError("no kernel image\nand more")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "_lazy_init", fail)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_a_card_that_cannot_be_used_leaves_the_work_to_the_cpu(useless_card):
    result = correct(editable(FEW, (0.0,) * 6))
    assert {each.status for each in result.slices} == {"still"}
    assert result.report["notes"] == ["the GPU cannot be used, so the CPU did the work (no kernel image)"]
    with pytest.raises(InputError, match=r"cannot be used \(no kernel image\)"):
        device.choose_device("cuda")
    assert device.fault_of(CPU) == ""


def test_an_old_driver_is_named(monkeypatch):
    def is_available():
        warnings.warn("CUDA initialization: The NVIDIA driver on your system is too old", stacklevel=1)
        return False

    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    chosen, note = device.choose_device("auto")
    assert (chosen, "driver on your system is too old" in note) == (CPU, True)
    with pytest.raises(InputError, match="too old"):
        device.choose_device("cuda")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_a_driver_that_torch_cannot_use_is_named_and_no_driver_is_not(monkeypatch, tmp_path):
    monkeypatch.setattr(device, "_NVIDIA_DRIVER", tmp_path / "absent")
    assert device.choose_device("auto") == (CPU, "")
    monkeypatch.setattr(device, "_NVIDIA_DRIVER", tmp_path)
    assert device.choose_device("auto")[1].startswith("the GPU cannot be used")


@pytest.mark.parametrize(
    ("target", "name"),
    [("torch.dot", "inner product"), ("torch.fft.fft2", "Fourier"), ("torch.Tensor.abs", "magnitude")],
)
def test_wrong_arithmetic_on_the_cpu_stops_every_run(monkeypatch, tmp_path, run, raw, target, name):
    source = raw.save(tmp_path / "raw.h5")
    monkeypatch.setattr(target, lambda *_: torch.zeros(()))
    for command in (("check-device", "--device", "cpu"), ("replay", source, "-o", tmp_path / "o.h5")):
        status, _, error = run("holdstill", *command)
        assert (status, name in error, "Traceback" in error) == (1, True, False)


def test_check_device_holds_a_simulated_scan_against_its_truth():
    truths = np.ones((1, 4, 4))
    results = (SliceResult("corrected", "", truths[0] + error, truths[0] + 0.1) for error in (0.02, 0.09))
    assert [against_truth(ScanResult((each,), {}), truths)[1] for each in results] == [True, False]


def test_check_device_passes_for_the_cpu_and_notices_each_difference(tmp_path, run):
    raw = editable(FEW, (0.0,) * 6)
    status, output, _ = run("holdstill", "check-device", raw.save(tmp_path / "raw.h5"), "--device", "cpu")
    assert (status, output.count("ok  "), "FAIL" in output) == (0, 5, False)

    reference = correct(raw)
    first, *rest = reference.slices
    moved = tuple(replace(shot, read_mm=shot.read_mm + 0.2) for shot in first.shots)
    changes = {"status": "rejected"}, {"reason": "the GPU was full, so the CPU did this"}, {"image": 1.02 * first.image}
    for place, change in enumerate((*changes, {"shots": moved}), 1):
        findings = compare(replace(reference, slices=(replace(first, **change), *rest)), reference)
        assert np.flatnonzero([not holds for _, holds in findings]).tolist() == [place]
