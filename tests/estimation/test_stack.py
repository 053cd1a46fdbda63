"""Whole stacks, solved as one head."""

import json
from dataclasses import replace

import h5py
import numpy as np
import torch
from scipy.spatial.transform import Rotation

from holdstill import Settings, TrainPose
from holdstill.data import Grid, poses_of
from holdstill.estimation import schedules
from holdstill.model.batches import in_turn
from holdstill.pipeline.corrector import Corrector
from holdstill.quality.distances import furthest_apart_mm
from holdstill.raw.assembly import assemble
from holdstill.raw.stacks import plan_stack
from holdstill.simulation.layout import Layout
from holdstill.simulation.protocol import Protocol
from tests.gadgets.peers import pixels, serving, stream, talk
from tests.scans import SMALL, relative_error
from tests.stacks import FEW, NOD, correct, editable, error_beyond_shading, errors, simulated


def motion_error_mm(found, true):
    """The mean over the trains, at 65 mm from the middle, each trace counted from its own first train."""

    def matrices(trains):
        poses = np.tile(np.eye(4), (len(trains), 1, 1))
        poses[:, :3, :3] = Rotation.from_rotvec([each["rotation_deg"] for each in trains], degrees=True).as_matrix()
        poses[:, :3, 3] = [each["shift_mm"] for each in trains]
        return poses @ np.linalg.inv(poses[0])

    known = {(each["slice"], each["shot"]) for each in found}
    true = [each for each in true if (each["slice"], each["shot"]) in known]
    assert [(each["slice"], each["shot"]) for each in found] == [(each["slice"], each["shot"]) for each in true]
    points = np.c_[65 * np.r_[np.eye(3), -np.eye(3)], np.ones(6)].T
    return np.linalg.norm((matrices(found) - matrices(true)) @ points, axis=1).mean()


def test_a_nodding_head_in_replay_and_live(tmp_path, run):
    raw, stack = editable(), simulated()
    status, output, _ = run(
        "holdstill", "replay", raw.save(tmp_path / "raw.h5"), "-o", tmp_path / "o.h5", "--report", tmp_path / "r.json"
    )
    report = json.loads((tmp_path / "r.json").read_text())
    assert (status, {(each["status"], each["search"]) for each in report["slices"]}) == (0, {("corrected", "stack")})
    assert motion_error_mm(report["motion"], stack.motion) < 0.35
    times_s = [[each["time_s"] for each in motion] for motion in (report["motion"], stack.motion)]
    np.testing.assert_allclose(*times_s, atol=0.02)
    assert report["verdict"].startswith("No need to scan again: the motion was corrected. The head moved by up to")
    assert abs(report["motion_mm"] - furthest_apart_mm([TrainPose(**each) for each in stack.motion])) < 0.3
    assert output.endswith(report["verdict"] + "\n")

    with h5py.File(tmp_path / "o.h5") as file:
        images, arc = (file[f"dataset/image_{series}/data"][:, 0, 0] for series in (1, 2))
        assert all(b"holdstill_error_fraction" in each for each in file["dataset/image_1/attributes"])
    for entry, image, before, truth, shots in zip(
        report["slices"], images, arc, stack.truths, stack.shots, strict=True
    ):
        assert relative_error(image, truth) < 0.045
        assert error_beyond_shading(image, truth) < 0.7 * error_beyond_shading(before, truth)
        assert 0.4 < entry["error_fraction"] / relative_error(image, truth) < 2.5
        found = [[shot[name] for name in ("read_mm", "phase_mm", "rotation_deg")] for shot in entry["shots"]]
        np.testing.assert_allclose(found, shots, atol=0.3)
    with serving(workers=1) as port:
        messages = talk(port, stream(raw))
    np.testing.assert_array_equal(pixels(messages, 1), images)
    assert report["verdict"].encode() in messages[-1].text


def test_the_stack_beats_its_slices_alone_and_says_which_it_did():
    together, alone = (correct(editable(), method="physics", slice_by_slice=choice) for choice in (False, True))
    assert errors(together, simulated()).mean() < 0.85 * errors(alone, simulated()).mean()
    assert (len(together.motion), alone.motion, "motion" in alone.report) == (24, (), False)
    assert "6 of 6 slices were corrected in-plane only, as the settings ask" in alone.report["notes"]


FINE = replace(SMALL, grid=Grid((192, 192), (216.0, 216.0)), n_coils=4)


def test_the_shortened_solve_is_nearly_as_good_as_the_full_one(monkeypatch):
    arguments = FEW, NOD, replace(FINE, noise_fraction=0.02)
    shortened = correct(editable(*arguments))
    monkeypatch.setattr(schedules, "_NEARLY_FULL", 1.0)
    ratios = errors(shortened, simulated(*arguments)) / errors(correct(editable(*arguments)), simulated(*arguments))
    assert 0 < abs(ratios - 1).max() < 0.05


def test_oblique_coronal_in_two_concatenations_without_stamps_and_with_a_damaged_slice():
    layout = Layout(8, 4.0, 0.5, "coronal", 20.0, 1.5, concatenations=2, counter="time")
    protocol = replace(SMALL, grid=Grid((72, 72), (232.0, 232.0)))
    arguments = layout, (1.0, 0.5, -0.5, 2.0, 1.0, -1.0), protocol, (1.6, 3.2)
    raw, stack = editable(*arguments), simulated(*arguments)
    raw.heads["acquisition_time_stamp"] = 0
    raw.samples[raw.lines[raw.idx["slice"][raw.lines] == 1][3]][0, 5] = np.nan
    result = correct(raw)
    assert [each.search for each in result.slices] == ["stack", None, *["stack"] * 6]
    assert {train.time_s for train in result.motion} == {None}
    assert motion_error_mm(result.report["motion"], stack.motion) < 0.5
    ratios = errors(result, stack) / errors(result, stack, "arc_image")
    assert ratios[[0, 2]].max() < 0.7
    assert errors(result, stack)[4:].max() < 0.017  # the second four lay still, and ARC leaves 0.013
    assert result.verdict.startswith("Check the images by eye: 1 of 8 slices")


def test_peripheral_trains_are_placed_on_the_datas_device():
    """Here torch's default device is meta and the data are on the CPU, as they would differ on a GPU."""
    protocol = Protocol(Grid((144, 128), (216.0, 224.0)), 12, 2, 24, 6, "paper", 0.003)
    arguments = FEW, (3.0, -4.0, 0.0, 0.0, 0.0, 4.0), protocol, (11.5, 11.8)
    plan, corrector = editable(*arguments).plan(), Corrector(Settings(device="cpu"))
    ((members, _),) = plan.groups
    slices = [corrector.arc(assemble(plan, plan.images[index])[0]) for index in members]
    with torch.device("meta"):
        results = corrector.correct_stack([slices], [plan_stack(plan, members)], lambda _: in_turn)
    for index, result in zip(members, results, strict=True):
        assert (result.status, all(shot.used for shot in result.shots)) == ("corrected", True)
        np.testing.assert_allclose(poses_of(result.shots), simulated(*arguments).shots[index], atol=0.3)
