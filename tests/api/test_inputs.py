"""Arrays, one's own sensitivities and a tracker's poses."""

import functools
import re
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

import holdstill
from holdstill import InputError, Settings, correct_kspace, correct_stack
from holdstill.export.motion_table import make_motion_table
from holdstill.pipeline.chain import Chain
from holdstill.pipeline.corrector import Corrector
from holdstill.pipeline.workers import Workers
from holdstill.raw.given import take_given
from holdstill.raw.stacks import plan_stack
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.trace import Trace
from tests import stacks
from tests.scans import SMALL, relative_error, to_image

LAYOUT, ARC = replace(stacks.FEW, tilt_deg=15.0), Settings(method="arc")
NOD = Trace(np.array([3.2, 6.4]), np.outer([0, 1], stacks.NOD))
HEADER = "time_s\ttrans_x\ttrans_y\ttrans_z\trot_x\trot_y\trot_z\n"


def raw():
    return stacks.editable(LAYOUT)


@functools.cache
def from_file():
    return stacks.correct(raw(), method="physics", complex_images=True)


def arrays(scan=None):
    """The arguments of `correct_stack`, straight from the readouts."""
    scan = scan or raw()
    kspace, times_s = np.zeros((3, SMALL.n_coils, *SMALL.grid.matrix), np.complex64), np.full((3, 64), np.nan)
    for index in scan.lines:
        number, row = scan.idx["slice"][index], scan.idx["kspace_encode_step_1"][index]
        kspace[number, :, row] = scan.samples[index]
        times_s[number, row] = 0.0025 * scan.heads["acquisition_time_stamp"][index]
    geometry = {"positions_mm": LAYOUT.positions_mm(), "thickness_mm": 4, "directions": LAYOUT.axes()[1:]}
    return {"kspace": kspace, "times_s": times_s, "fov_mm": SMALL.grid.fov_mm} | geometry


@functools.cache
def true_maps():
    """Each coil's share of the noiseless image, with that image's own phase and only inside the head."""
    stack = simulate_stack(SMALL, LAYOUT, trace="still", seed=1, kspace=True)
    images = to_image(np.array(stack.kspaces), (-2, -1))
    return images / stack.truths[:, None] * (stack.truths > 0.02 * stack.truths.max())[:, None]


def save_maps(path, maps, affine=None):
    nibabel.save(nibabel.Nifti1Image(maps.transpose(3, 2, 0, 1).astype(np.complex64), affine), path)
    return path


def tracked(path, sign=1, times_s=None):
    """The true poses at 20 Hz, from a zero 30 mm and 20 deg away, along right, posterior and inferior."""
    zero, times_s = np.eye(4), np.arange(-1, 13, 0.05) if times_s is None else times_s
    zero[:3] = np.c_[Rotation.from_rotvec([12, 0, 16], degrees=True).as_matrix(), [0, 18, 24]]
    flip = np.diag([-1, 1, -1, 1])
    poses = flip @ NOD.scaled(sign).at(times_s) @ zero @ flip
    rows = np.c_[times_s, poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_euler("xyz")]
    np.savetxt(path, rows, "%.7f", "\t", header=HEADER.strip(), comments="")
    return path


def known(path, scan=None):
    plan, given = take_given((scan or raw()).plan(), Settings(poses=path))
    return given.in_stack(plan_stack(plan, plan.groups[0].members))


def steps(trains):
    """Each train's pose from the first one's, which leaves the zero out."""
    turns = Rotation.from_rotvec([each.rotation_deg for each in trains], degrees=True)
    turns, shifts_mm = turns * turns[0].inv(), np.array([each.shift_mm for each in trains])
    return np.c_[shifts_mm - turns.apply(shifts_mm[0]), turns.as_rotvec(degrees=True)]


def true_steps():
    return steps([holdstill.TrainPose(**each) for each in stacks.simulated(LAYOUT).motion])


def test_tensors_give_what_the_file_gives():
    tensors = {name: torch.tensor(value) for name, value in arrays().items()}
    tensors["kspace"] = tensors["kspace"].conj().resolve_conj().conj().requires_grad_()
    result = correct_stack(**tensors, settings=Settings(method="physics"), noise_covariance=raw().plan().noise)
    assert [(each.status, each.search) for each in result.slices] == [(s.status, "stack") for s in from_file().slices]
    assert max(relative_error(a.image, b.image) for a, b in zip(result.slices, from_file().slices, strict=True)) < 1e-3
    assert [each.time_s for each in result.motion] == [each.time_s for each in from_file().motion]
    np.testing.assert_allclose(steps(result.motion), steps(from_file().motion), atol=0.01)


def test_the_manuals_example_runs():
    code = re.search(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/python.md").read_text(), re.DOTALL)[1]
    protocol = replace(SMALL, n_calibration_lines=0, acceleration=1, n_shots=8)
    stack = simulate_stack(protocol, stacks.FEW, trace="still", seed=1)
    kspace, heads = np.zeros((3, 10, 64, 80), np.complex64), stack.scan.heads
    lines = np.flatnonzero(heads["read_dir"].any(1))
    kspace[heads["idx"]["slice"][lines], :, heads["idx"]["kspace_encode_step_1"][lines]] = stack.scan.samples(lines)
    names = {"kspace": kspace}
    exec(code, names)
    assert names["images"].shape == (3, 64, 80)
    result = names["result"]
    assert [each.time_s for each in result.motion] == pytest.approx([each["time_s"] for each in stack.motion])
    assert stacks.errors(result, stack).max() < 0.03


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("kspace", lambda each: each.swapaxes(2, 3), r"as in \(slice, coil, read, phase\)"),
        ("kspace", lambda each: each.swapaxes(0, 1), r"kspace as \(slice, coil, phase, read\)"),
        ("kspace", abs, "must be complex"),
        ("kspace", lambda each: each * np.nan, "NaN"),
        ("times_s", np.nan_to_num, "give rows not measured the time NaN"),
        ("times_s", lambda each: 1000 * each, "in seconds"),
        ("times_s", lambda each: each[[0, 0, 0]], "the same time"),
        ("positions_mm", lambda each: each / 1000, "must be in mm"),
        ("positions_mm", lambda each: each[:2], r"\(3,\) or \(3, 3\)"),
        ("directions", lambda _: None, "need the directions"),
        ("directions", lambda each: each[[0, 0]], "right angles"),
        ("thickness_mm", lambda _: 0.004, "thickness_mm"),
        ("inversion_s", lambda _: 2370, "in seconds"),
        ("sensitivities", lambda _: true_maps()[0], "shaped as kspace"),
        ("sensitivities", lambda _: 0 * true_maps(), "only zeros"),
        ("sensitivities", lambda _: true_maps().conj(), "explain only"),
        ("sensitivities", lambda _: true_maps()[:, ::-1], "explain only"),
        ("sensitivities", lambda _: true_maps()[:, :, ::-1], "explain only"),
    ],
)
def test_arrays_that_cannot_be_used_are_named(name, change, cause):
    given = arrays()
    with pytest.raises(InputError, match=cause):
        correct_stack(**given | {name: change(given.get(name))}, settings=ARC)


@pytest.mark.parametrize("n_columns", [64, 80])
def test_a_slice_in_fastmris_order_is_refused_by_its_axes(n_columns):
    kspace = arrays()["kspace"][1, :, :, 40 - n_columns // 2 : 40 + n_columns // 2]
    shots = np.where(kspace.any((0, 2)), np.arange(64) // 2 % 4, -1)
    with pytest.raises(InputError, match=r"must be \(coil, phase, read\).*as in \(coil, read, phase\)"):
        correct_kspace(kspace.swapaxes(1, 2), shots, (208, 240), ARC)
    kspace[..., :12] = 0  # a partial echo is no mistake
    assert correct_kspace(torch.tensor(kspace), torch.tensor(shots), (208, 240), ARC).image.shape == (64, n_columns)


def test_given_sensitivities_unfold_a_scan_without_calibration_lines():
    given, stack = arrays(stacks.editable(LAYOUT, (0,) * 6)), stacks.simulated(LAYOUT, (0,) * 6)
    given["kspace"][:, :, 1::2], given["times_s"][:, 1::2] = 0, np.nan
    without = correct_stack(**given, settings=ARC)
    result = correct_stack(**given, settings=Settings(method="physics"), sensitivities=1e-9 * true_maps())
    assert {each.search for each in result.slices} == {"stack"}
    assert stacks.errors(result, stack).mean() < 0.1 * stacks.errors(without, stack).mean()
    shots = np.where(np.arange(64) % 2, -1, 0)
    alone = correct_kspace(given["kspace"][1], shots, SMALL.grid.fov_mm, ARC, sensitivities=true_maps()[1])
    assert relative_error(alone.image, result.slices[1].arc_image) < 0.02


def test_sensitivities_from_a_file_are_held_to_the_scans_shape_and_place(tmp_path):
    scan, maps = raw(), np.array([each.sensitivities for each in from_file().slices])
    # The simulator counts its slices against read x phase.
    steps_mm = LAYOUT.axes()[::-1] * np.array([3.0, 3.25, -5.0])[:, None]
    corner = LAYOUT.positions_mm()[2] - [40, 32, 0] @ steps_mm
    affine = np.diag([-1, -1, 1, 1]) @ nibabel.affines.from_matvec(steps_mm.T, corner)
    path = save_maps(tmp_path / "maps.nii.gz", maps[::-1], affine)
    result = stacks.correct(scan, method="arc", sensitivities=path)
    as_array = correct_stack(**arrays(), settings=ARC, noise_covariance=scan.plan().noise, sensitivities=maps)
    for ours, same, own in zip(result.slices, as_array.slices, from_file().slices, strict=True):
        assert relative_error(ours.image, same.image) < 1e-4 < relative_error(ours.image, own.arc_image) < 0.1
    assert Settings(sensitivities=path).changed() == {"sensitivities": "from a file"}

    (cut := tmp_path / "cut.nii.gz").write_bytes(path.read_bytes()[:5000])
    for wrong, cause in (
        (save_maps(tmp_path / "few.nii", maps[:, :4]), r"\(80, 64, 3, 10\), and is complex64 \(80, 64, 3, 4\)"),
        (save_maps(tmp_path / "flipped.nii", maps, affine @ np.diag([1, 1, -1, 1])), "mm from the scan's images"),
        (save_maps(tmp_path / "nan.nii", maps * np.nan), "NaN"),
        (cut, "cannot read"),
        (tracked(tmp_path / "table.nii"), "cannot read"),
        (tmp_path / "none.nii", "cannot read"),
    ):
        with pytest.raises(InputError, match=cause):
            stacks.correct(scan, method="arc", sensitivities=wrong)


def test_true_poses_are_kept_and_give_a_good_image(tmp_path):
    result = stacks.correct(raw(), method="physics", poses=tracked(tmp_path / "true.tsv"), poses_as="given")
    stack = stacks.simulated(LAYOUT)
    np.testing.assert_allclose(steps(result.motion), true_steps(), atol=0.1)  # the drift inside trains adds to them
    assert {each.status for each in result.slices} == {"corrected"}
    assert stacks.errors(result, stack).mean() < 1.15 * stacks.errors(from_file(), stack).mean()
    assert "the stacks' poses were given, not estimated" in result.report["notes"]


def test_wrong_poses_are_mended_as_a_start_and_rejected_as_given(tmp_path):
    path = tracked(tmp_path / "half.tsv", 0.4)
    result = stacks.correct(raw(), method="physics", poses=path)
    assert abs(steps(result.motion) - true_steps()).max() < 0.7
    result = stacks.correct(raw(), method="physics", poses=path, poses_as="given")
    assert {(each.status, each.shows_correction) for each in result.slices} == {("rejected", False)}
    assert "the given poses are" in result.slices[0].reason
    assert all("poses that the data do not pin down" in each.reason for each in result.slices)
    assert "the data do not bear that figure out" in result.verdict


@pytest.mark.parametrize("form", ["as written", "by echo", "untimed", "spreadsheet"])
def test_holdstills_own_table_reads_back(tmp_path, form):
    scan = raw()
    text = make_motion_table(scan.plan(), from_file(), "\t", by_echo=form == "by echo")
    if form == "untimed":
        scan.heads["acquisition_time_stamp"] = 0
        text = re.sub(r"(?m)^((?:[^\t\n]*\t){7})[\d.]+", r"\1n/a", text)
    if form == "spreadsheet":
        text = "\ufeffVolunteer 3;;\r\n" + text.replace("\t", ";").replace(".", ",").replace("trans_", "Trans ")
    (path := tmp_path / "motion.tsv").write_text(text, encoding="utf-8")
    stack = known(path, scan)
    trains = {
        (t.slice, t.shot): t for n, own in enumerate(stack.known.poses) for t in stack.in_patient(n, own, [1] * 4)
    }
    read = [trains[each.slice, each.shot] for each in from_file().motion]
    np.testing.assert_allclose(steps(read), steps(from_file().motion), atol=0.05 if form == "by echo" else 0.002)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + "0 0 0 0 0 0 0\n5 1 0 0 0 0 0", "from 0 to 5, and the trains from 0.1 to 11.0"),
        (HEADER + "0 0 0 0 0 0 0\n12000 1 0 0 0 0 0", "in seconds"),
        (HEADER + "0 0 0 0 0 0 0\n12 0 0 0 2.5 0 0", "in radians"),
        (HEADER + "0 0 0 0 0 0 0\n12 n/a 0 0 0 0 0", "line 3: trans_x is 'n/a'"),
        (HEADER + "12 0 0 0 0 0 0\n0 0 0 0 0 0 0", "line 3: time_s must rise"),
        (HEADER.replace("time_s", "frame") + "0 0 0 0 0 0 0\n12 0 0 0 0 0 0", "need the column time_s"),
        (HEADER.replace("rot_x", "rot_x (deg)") + "0 0 0 0 0 0 0\n12 0 0 0 0 0 0", "lacks rot_x"),
        (HEADER.replace("time_s", "slice shot") + "0 1 0 0 0 0 0 0\n0 2 0 0 0 0 0 0", "has the shots 0 to 3"),
        (HEADER.replace("time_s", "slice shot") + "7 0 0 0 0 0 0 0\n7 1 0 0 0 0 0 0", "of another scan"),
    ],
)
def test_a_table_that_does_not_fit_the_scan_is_refused_by_cause(tmp_path, text, cause):
    (path := tmp_path / "poses.tsv").write_text(text.replace(" ", "\t").replace("\t(", " ("))
    with pytest.raises(InputError, match=cause):
        known(path)


def test_poses_are_never_passed_over_in_silence(tmp_path):
    path = tracked(tmp_path / "true.tsv")
    for settings in ({"method": "arc"}, {"slice_by_slice": True}):
        with pytest.raises(InputError, match="solved as one head"):
            stacks.correct(raw(), poses=path, **settings)
    with pytest.raises(InputError, match="needs the setting poses"):
        stacks.correct(raw(), poses_as="given")
    with Workers(1) as workers, pytest.raises(InputError, match="cannot be used live"):
        Chain(raw().plan(), Corrector(Settings(method="physics", poses=path)), workers)


def test_sensitivities_on_a_cropped_grid_serve_unless_the_head_reaches_beyond_it(tmp_path):
    def with_rows(n_rows, **settings):
        scan = stacks.editable(LAYOUT, (0,) * 6)
        scan.space("reconSpace", (2 * n_rows, 160), (3.25 * n_rows, 240.0))
        maps = true_maps()[::-1, :, 32 - n_rows // 2 : 32 + n_rows // 2]
        maps = ndimage.shift(maps.repeat(2, 2).repeat(2, 3), (0, 0, -0.5, -0.5), order=1)
        given = {"sensitivities": save_maps(tmp_path / "maps.nii", maps)} | settings
        return stacks.correct(scan, method="arc", **given).slices[1].image

    assert 0 < relative_error(with_rows(58), with_rows(58, sensitivities=None)) < 0.04
    with pytest.raises(InputError, match="phase oversampling"):
        with_rows(32)
