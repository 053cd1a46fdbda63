"""Each piece of physics on a simulated scan, with its term and without."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.stacks import motion_errors_mm
from holdstill import Settings
from holdstill.api import correct_plan
from holdstill.data import Grid, SliceData
from holdstill.export.page_motion import describe_motion
from holdstill.export.raw_file import save_scan
from holdstill.model.terms.curve import Curve
from holdstill.raw.plan import plan_scan
from holdstill.simulation.presets import PRESETS
from holdstill.simulation.spins import Physics
from holdstill.simulation.trace import Trace
from tests.scans import relative_error
from tests.stacks import errors, t2

SETTINGS = Settings(rejected_image="corrected")


def corrected(stack):
    return correct_plan(plan_scan(stack.scan, SETTINGS), SETTINGS)


def rotating(rotations_deg, times_s):
    return Trace(times_s, np.outer(rotations_deg, [0.3, 0.2, 0, 0, 0, 1]))


TIMES_S = np.arange(0, 60, 0.005)


@pytest.mark.parametrize("n_slices", [1, 3])
def test_a_tremor_is_followed_inside_the_trains(monkeypatch, n_slices):
    stack = t2(n_slices).simulate(rotating(1.2 * np.sin(2 * np.pi * 5.2 * TIMES_S), TIMES_S), seed=1)
    followed = corrected(stack)
    monkeypatch.setattr(Curve, "moved", lambda self, _: self)
    assert {each.status for each in followed.slices} == {"corrected"}
    assert errors(followed, stack).mean() < 0.7 * errors(corrected(stack), stack).mean()


@pytest.mark.parametrize(("name", "tr_s", "when_s"), [("t2", 2.0, 1.8), ("flair", 9.0, 21.0)])
def test_spin_history_is_undone(monkeypatch, name, tr_s, when_s):
    preset = PRESETS[name].shrunk(6, 3.0, 10)
    layout = replace(preset.layout, concatenations=1, tr_s=tr_s)
    trace = Trace(when_s + np.array([0, 2.0]), np.outer([0, 1], [0, 0, 2.0, 3.0, 0, 0]))
    stack = replace(preset, layout=layout, physics=Physics()).simulate(trace, seed=1)
    undone = errors(corrected(stack), stack)
    monkeypatch.setattr("holdstill.estimation.levels.with_history", lambda model: model)
    assert np.min(undone / errors(corrected(stack), stack)) < 0.8
    assert undone.max() < 0.045


@pytest.mark.parametrize(("n_slices", "acceleration"), [(1, 2), (1, 3), (3, 2)])
def test_a_separate_reference_scan_lends_neither_its_contrast_nor_its_pose(n_slices, acceleration):
    step = rotating([0, 3], np.array([8.0, 8.5]))
    separate, embedded = (
        t2(n_slices, 2.5, reference=kind, acceleration=acceleration).simulate(step, seed=1)
        for kind in ("separate", "embedded")
    )
    result = corrected(separate)
    assert {each.status for each in result.slices} == {"corrected"}
    assert errors(result, separate).mean() < 1.5 * errors(corrected(embedded), embedded).mean()


@pytest.mark.parametrize(("rotation_deg", "image"), [(0, "arc_image"), (3, "image")])
def test_partial_fourier_is_filled_by_the_phase_constraint(monkeypatch, rotation_deg, image):
    stack = t2(1, partial_fourier=0.625).simulate(rotating([0, rotation_deg], np.array([8.0, 8.5])), seed=1)
    filled = corrected(stack).slices[0]
    monkeypatch.setattr(SliceData, "one_sided", False)
    with_it, without = (
        relative_error(getattr(each, image), stack.truths[0]) for each in (filled, *corrected(stack).slices)
    )
    assert filled.status == ("corrected" if rotation_deg else "still")
    assert with_it < 0.92 * without


def test_a_still_head_that_folds_over_is_not_taken_to_move():
    stack = t2(5, grid=Grid((56, 92), (135.0, 230.0)), n_shots=6, n_coils=8).simulate("still", seed=1)
    result = corrected(stack)
    assert errors(result, stack).mean() < 1.2 * errors(result, stack, "arc_image").mean()


def pose_error_mm(result, stack):
    return motion_errors_mm(result.report["motion"], stack.motion).mean()


def test_short_trains_in_concatenations_are_corrected_and_their_drift_is_followed(monkeypatch):
    preset = PRESETS["t1"].shrunk(8, 3.0, 8)
    fine_along_read = replace(
        preset.protocol, grid=Grid((preset.protocol.grid.matrix[0], 192), preset.protocol.grid.fov_mm)
    )
    trace = Trace(TIMES_S, np.outer(np.sin(2 * TIMES_S), [0, 3.0, 0, 0, 0, 1.0]))
    stack = replace(preset, protocol=fine_along_read).simulate(trace, seed=1)
    result = corrected(stack)
    monkeypatch.setattr("holdstill.estimation.levels.with_drift", lambda model: model)
    assert "separate bands" not in "".join(each.reason for each in result.slices)
    assert errors(result, stack).mean() < 0.6 * errors(result, stack, "arc_image").mean()
    assert errors(result, stack).mean() < 0.85 * errors(corrected(stack), stack).mean()


def test_a_few_spoilt_columns_do_not_pull_the_poses(monkeypatch):
    stack = t2(6).simulate("nod", seed=3, physics=Physics(zipper=True))
    with_it = pose_error_mm(corrected(stack), stack)
    monkeypatch.setattr("holdstill.estimation.levels._NEARLY_FULL_TRUST", 0)
    assert with_it < 0.6 * pose_error_mm(corrected(stack), stack)


def test_neither_the_neck_nor_the_jaw_pulls_the_poses_of_a_sagittal_stack():
    stack = PRESETS["sagittal"].shrunk(8, 2.0, 12).simulate("nod", seed=2, physics=Physics(jaw=True))
    assert pose_error_mm(corrected(stack), stack) < 0.12


def test_a_bright_edge_of_kspace_does_not_wrap_round(monkeypatch):
    stack = t2(1, 2.5).simulate(rotating([0, 4], np.array([8.0, 8.5])), seed=1)
    with_room = errors(corrected(stack), stack)
    monkeypatch.setattr("holdstill.estimation.measurements._BRIGHT_EDGE", np.inf)
    assert with_room < 0.97 * errors(corrected(stack), stack)


def test_the_pose_at_every_echo_is_reported(tmp_path, run):
    stack = t2(3).simulate(rotating(1.2 * np.sin(2 * np.pi * 5.2 * TIMES_S), TIMES_S), seed=1)
    save_scan(stack.scan, tmp_path / "raw.h5")
    call = "holdstill", "replay", tmp_path / "raw.h5", "-o", tmp_path / "o.h5", "--motion-by-echo"
    assert "needs --motion" in run(*call)[2]
    assert run(*call, "--motion", tmp_path / "m.tsv")[0] == 0
    table = np.genfromtxt(tmp_path / "m.tsv", names=True, delimiter="\t")
    for column in ("slice", "shot", "echo"):
        assert table[column].tolist() == [each[column] for each in stack.echo_motion]
    np.testing.assert_allclose(
        np.diff(table["time_s"]), np.diff([each["time_s"] for each in stack.echo_motion]), atol=0.005
    )
    true_rad = -np.radians([each["rotation_deg"][2] for each in stack.echo_motion])
    # From echo to echo, a pose for each train would tell nothing.
    assert np.corrcoef(np.diff(table["rot_z"]), np.diff(true_rad))[0, 1] > 0.7


def test_the_page_draws_a_tremor_through_every_echo():
    stack = t2(3, 3.0).simulate(rotating(1.2 * np.sin(2 * np.pi * 5.2 * TIMES_S), TIMES_S), seed=1)
    result = corrected(stack)
    (chart,), _ = describe_motion(plan_scan(stack.scan, SETTINGS), result)
    echoes = sorted(
        (echo.time_s, echo.rotation_deg[2]) for each in result.slices for echo in each.echo_motion if echo.reliable
    )
    assert len(echoes) > 5 * len(chart["places"])
    np.testing.assert_allclose(
        np.transpose([chart["echoPlaces"], chart["curves"][5]["echoValues"]]), echoes, atol=0.006
    )
