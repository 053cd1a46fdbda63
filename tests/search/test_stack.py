"""Whole stacks, solved as one head."""

import copy
import functools
import json
import socket
import threading
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import holdstill
from holdstill import Settings
from holdstill.api import correct_plan
from holdstill.data import Grid, poses_of
from holdstill.pipeline import method
from holdstill.pipeline.chain import Chain
from holdstill.pipeline.corrector import Corrector
from holdstill.pipeline.workers import Workers
from holdstill.raw.assembly import assemble
from holdstill.raw.plan import plan_scan
from holdstill.raw.stacks import group_images, plan_stack
from holdstill.search.stack import search
from holdstill.search.stack.ladder import begin
from holdstill.search.stack.problem import Stack, in_turn
from holdstill.simulation.layout import Layout
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.trace import Trace
from holdstill_gadgets.wire import Wire
from tests.gadgets.peers import pixels, serving, stream, talk
from tests.scans import SMALL, Editable, relative_error, to_image, to_kspace

AXIAL, FEW = Layout(6, tr_s=3.0), Layout(3, tr_s=3.0)
NOD = (0.5, -1.0, 1.5, 3.0, -1.0, 1.5)


@functools.cache
def simulated(layout=AXIAL, pose=NOD, protocol=SMALL, when_s=(3.2, 6.4)):
    return simulate_stack(protocol, layout, trace=Trace(np.array(when_s), np.outer([0, 1], pose)), seed=1)


def editable(*arguments):
    scan = simulated(*arguments).scan
    samples = copy.deepcopy(scan.samples(np.arange(len(scan.heads))))
    return Editable(scan.header.content.decode(), scan.heads.copy(), samples)


def correct(raw, **settings):
    return correct_plan(raw.plan(**settings), Settings(**settings))


def stack_of(raw):
    plan, settings = raw.plan(), Settings()
    members = group_images(plan)[0]
    slices = [method.arc(assemble(plan, plan.images[index])[0], settings) for index in members]
    problems = [each.problem(settings, torch.device("cpu")) for each in slices]
    return Stack(problems, plan_stack(plan, members).layout, in_turn)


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


def error_beyond_shading(image, truth):
    """After the best quadratic gain. Spin history leaves up to a tenth of smooth shading after a nod."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in truth.shape), indexing="ij")
    terms = np.stack([image * term for term in (1, y, x, y * y, y * x, x * x)], -1)
    gains = np.linalg.lstsq(terms.reshape(-1, 6), truth.ravel(), rcond=None)[0]
    return relative_error(terms @ gains, truth)


def errors(result, stack, name="image"):
    return np.array(
        [relative_error(getattr(each, name), truth) for each, truth in zip(result.slices, stack.truths, strict=True)]
    )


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
    assert report["verdict"].startswith("No need to scan again: the motion was corrected. The head moved by up to 3.")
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
    assert "6 of 6 slices were corrected in the plane only, as the settings ask" in alone.report["notes"]


FINE = replace(SMALL, grid=Grid((192, 192), (216.0, 216.0)), n_coils=4)


@pytest.mark.parametrize(
    ("pose", "noise_fraction", "shortened"),
    [(NOD, 0.02, True), (NOD, 0.0002, False), ((9.0, 0, 0, 0, 0, 0), 0.02, False)],
)
def test_the_finest_detail_waits_only_when_it_is_weak_and_the_motion_modest(pose, noise_fraction, shortened):
    stack = stack_of(editable(Layout(2, tr_s=3.0), NOD, replace(FINE, noise_fraction=noise_fraction)))
    level, head = begin(stack, 16.0, 4, stack.trains)
    head.poses[:, 2:] = torch.tensor(pose)
    assert search._sufficient_mm(level, head) == (pytest.approx(1.7 * 216 / 192) if shortened else None)


def test_the_shortened_solve_is_nearly_as_good_as_the_full_one(monkeypatch):
    arguments = FEW, NOD, replace(FINE, noise_fraction=0.02)
    shortened = correct(editable(*arguments))
    monkeypatch.setattr(search, "_FAR", 0.0)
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


def test_a_still_head_is_still_and_as_good_as_arc():
    arguments = FEW, (0.0,) * 6
    result, stack = correct(editable(*arguments)), simulated(*arguments)
    assert ({each.status for each in result.slices}, result.verdict) == (
        {"still"},
        "No need to scan again. The head held still.",
    )
    for each, truth in zip(result.slices, stack.truths, strict=True):
        scale, arc_scale = (np.sum(image * truth) / np.sum(image**2) for image in (each.image, each.arc_image))
        assert scale == pytest.approx(arc_scale, rel=0.02)
        assert relative_error(scale * each.image, truth) < 1.05 * relative_error(arc_scale * each.arc_image, truth)


@pytest.mark.parametrize(("noise_fraction", "n_mended"), [(0.001, 0), (0.05, 3)])
def test_a_calm_stack_is_mended_whole_if_it_is_noisy_and_else_not_at_all(monkeypatch, noise_fraction, n_mended):
    contexts = []
    monkeypatch.setattr(Corrector, "_mender", lambda *_: lambda seen: contexts.append(seen.context) or seen.image)
    result = correct(editable(FEW, (0.0,) * 6, replace(SMALL, noise_fraction=noise_fraction)))
    assert ([each.search for each in result.slices], contexts) == (["stack"] * 3, [None] * n_mended)


@pytest.mark.parametrize(("gain", "used", "most_ratio"), [(0.1, True, 1.0), (-0.6, False, 0.62)])
def test_a_shot_of_a_calm_slice_is_kept_if_slightly_spoiled_and_else_filled_in(gain, used, most_ratio):
    """One train saw some columns darker, as it would after the eyes had turned."""
    arguments = AXIAL, (0.0,) * 6, Protocol(Grid((96, 96), (208.0, 208.0)), 12, 2, 16, 6, "interleaved", 0.001)
    raw, truth = editable(*arguments), simulated(*arguments).truths[2]
    for index in raw.lines[(raw.idx["slice"][raw.lines] == 2) & (raw.idx["segment"][raw.lines] == 5)]:
        spoiled = abs(np.linspace(-1, 1, raw.samples[index].shape[1]) - 0.2) < 0.06
        raw.samples[index] = to_kspace(to_image(raw.samples[index]) * np.where(spoiled, gain, 1))
    result = correct(raw).slices[2]
    assert (result.status != "rejected", [shot.used for shot in result.shots]) == (True, [True] * 5 + [used])
    assert relative_error(result.image, truth) < most_ratio * relative_error(result.arc_image, truth)


@pytest.mark.parametrize(("shift_mm", "calm"), [(0.3, True), (1.0, False)])
def test_only_a_calm_head_is_shown_as_most_of_its_shots_saw_it(shift_mm, calm):
    """The centre shot alone is shifted, in the plane."""
    times_s = 3.0 * SMALL.centre_shot + np.array([-0.2, -0.1, 2.8, 2.9])
    trace = Trace(times_s, np.outer([0, 1, 1, 0], [0, shift_mm, 0, 0, 0, 0]))
    stack = simulate_stack(replace(SMALL, noise_fraction=0.001), FEW, trace=trace, seed=1, views=True)
    result = correct_plan(plan_scan(stack.scan, Settings()), Settings())
    for each, views, shots in zip(result.slices, stack.views, stack.shots, strict=True):
        nearest = np.argmin([error_beyond_shading(each.image, view) for view in views])
        assert (nearest != SMALL.centre_shot) == calm
        assert not poses_of(each.shots)[SMALL.centre_shot].any()
        np.testing.assert_allclose(poses_of(each.shots), shots, atol=0.1)


def test_a_head_that_leaves_the_stack_is_rejected():
    result = correct(editable(FEW, (3.0, -4.0, 16.0, 12.0, 0.0, 0.0), SMALL, (4.4, 4.6)))
    assert {each.status for each in result.slices} == {"rejected"}
    assert all(np.array_equal(each.image, each.arc_image) for each in result.slices)
    assert not any(train.reliable for train in result.motion)
    assert result.verdict.startswith("Consider scanning again: 3 of 3 slices")


def test_peripheral_trains_are_placed_on_the_datas_device():
    """Here torch's default device is meta and the data are on the CPU, as they would differ on a GPU."""
    protocol = Protocol(Grid((144, 128), (216.0, 224.0)), 12, 2, 24, 6, "paper", 0.003)
    arguments = FEW, (3.0, -4.0, 0.0, 0.0, 0.0, 4.0), protocol, (11.5, 11.8)
    plan, corrector = editable(*arguments).plan(), Corrector(Settings(device="cpu"))
    (members,) = group_images(plan)
    slices = [corrector.arc(assemble(plan, plan.images[index])[0]) for index in members]
    with torch.device("meta"):
        results = corrector.correct_stack(slices, plan_stack(plan, members), lambda _: in_turn)
    for index, result in zip(members, results, strict=True):
        assert (result.status, all(shot.used for shot in result.shots)) == ("corrected", True)
        np.testing.assert_allclose(poses_of(result.shots), simulated(*arguments).shots[index], atol=0.3)


@pytest.mark.parametrize(
    ("heights_mm", "groups"),
    [
        ((10, 0, 5, 20, 15, 30), [[1, 2, 0, 4, 3, 5]]),
        ((0, 5, 10, 60, 65, 120), [[0, 1, 2], [3, 4], [5]]),
        ((0, 5, 10, 0, 5, 10), [[0, 1, 2], [3, 4, 5]]),
        ((0,) * 6, [[number] for number in range(6)]),
    ],
)
def test_stacks_are_told_by_geometry(heights_mm, groups):
    raw = editable()
    normal = np.cross(*(raw.heads[name][-1] for name in ("read_dir", "phase_dir")))
    raw.heads["position"] = np.array(heights_mm)[raw.idx["slice"], None] * normal
    assert group_images(raw.plan()) == groups


def test_other_orientations_and_repetitions_are_other_stacks():
    raw = editable()
    raw.heads["read_dir"][raw.idx["slice"] >= 4] = 0, 0, 1
    raw.heads["position"][raw.idx["slice"] >= 4] = np.outer(raw.idx["slice"][raw.idx["slice"] >= 4], (0, 5, 0))
    raw.idx["repetition"][raw.idx["slice"] < 2] = 1
    plan = raw.plan()
    found = [sorted(plan.images[index].key.slice for index in group) for group in group_images(plan)]
    assert sorted(found) == [[0, 1], [2, 3], [4, 5]]


def test_without_positions_the_slices_are_corrected_in_the_plane():
    raw = editable(FEW, (2.0, 1.0, 0.0, 0.0, 0.0, 3.0), SMALL, (2.5, 2.8))
    for name in ("position", "read_dir", "phase_dir", "slice_dir"):
        raw.heads[name] = 0
    result = correct(raw)
    assert {(each.status, each.search) for each in result.slices} == {("corrected", "plane")}
    assert "as their positions are unknown" in result.report["notes"][-1]


@pytest.mark.parametrize(
    ("spacing_mm", "stated_mm", "taken_mm"), [(5, 200, 5), (5, 15, 15), (20, 50, 50), (0.5, 4, 1), (5, 0, 1)]
)
def test_two_slices_are_one_head_whatever_thickness_the_header_states(spacing_mm, stated_mm, taken_mm):
    raw = editable(Layout(2, tr_s=3.0), (0.0,) * 6)
    raw.heads["position"] = np.outer(raw.idx["slice"], (0, 0, spacing_mm))
    raw.replace(r"<z>[0-9.]+</z></fieldOfView_mm>", f"<z>{stated_mm}</z></fieldOfView_mm>", count=0)
    assert plan_stack(raw.plan(), group_images(raw.plan())[0]).layout.thickness_mm == pytest.approx(taken_mm)
    result = correct(raw)
    assert [each.search for each in result.slices] == ["stack"] * 2
    assert any("a slab's" in note for note in result.report["notes"]) == (taken_mm < stated_mm)


@pytest.mark.faulty
def test_a_fault_in_the_stack_falls_back_to_the_slices_and_then_to_arc(monkeypatch, tmp_path):
    real, faults = method.search_plane, iter([RuntimeError("second")])

    def stack_fault(*_):
        raise RuntimeError("first")

    def failing_once(*arguments):
        if fault := next(faults, None):
            raise fault
        return real(*arguments)

    monkeypatch.setattr(method, "search_stack", stack_fault)
    monkeypatch.setattr(method, "search_plane", failing_once)
    source = editable(FEW, (2.0, 1.0, 0.0, 0.0, 0.0, 3.0), SMALL, (2.5, 2.8)).save(tmp_path / "raw.h5")
    result = holdstill.correct_file(source, Settings(workers=1))
    slices, notes = result.slices, result.report["notes"]
    assert "2 of 3 slices were corrected in the plane only, as the search of the stack failed" in notes
    assert sorted(each.status for each in slices) == ["corrected", "corrected", "uncorrected"]
    assert all("in its plane only" in each.reason and "RuntimeError: first" in each.reason for each in slices)


@pytest.fixture
def endless(monkeypatch):
    """A search that goes on until it is told to stop; gives the events of its beginning and its end."""
    began, ended = threading.Event(), threading.Event()

    def search(stack, *_):
        began.set()
        try:
            for _ in range(6000):
                stack.spread(threading.Event().wait, [0.01])
        finally:
            ended.set()
        raise AssertionError("nothing stopped the search")

    monkeypatch.setattr(method, "search_stack", search)
    return began, ended


def test_a_shutdown_stops_the_search_and_gives_arc(endless):
    with Workers(1) as workers, Chain(editable(FEW).plan(), Corrector(Settings()), workers, endless[0]) as chain:
        results = list(chain.results(chain.arc_images()))
    assert [(each.status, "shut down" in each.reason) for each in results] == [("uncorrected", True)] * 3


def test_a_client_that_leaves_stops_the_search(endless, caplog):
    began, ended = endless
    with serving() as port:
        with socket.create_connection(("127.0.0.1", port), 60) as connection:
            connection.sendall(stream(editable(FEW)))
            assert len([Wire(connection).read() for _ in range(3)]) == 3
            assert began.wait(60)
        assert ended.wait(120)
    assert "nothing stopped" not in caplog.text
