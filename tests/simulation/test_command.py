import json
from dataclasses import replace

import numpy as np
import pytest

from holdstill.data import Grid
from holdstill.raw.scan import open_scan
from holdstill.simulation.layout import Schedule
from holdstill.simulation.presets import PRESETS
from holdstill.simulation.spins import Physics
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.trace import draw_trace
from tests.simulation.rods import lines_of

SMALL = ("holdstill", "simulate", "--matrix", 40, 32, "--coils", 4, "--calibration-lines", 12, "--shots", 3)
TABLE = "time_s,right_mm,anterior_mm,superior_mm,pitch_deg,roll_deg,yaw_deg\n0,1,0,2,1.5,0,0\n1,1,0,2,1.5,0,0\n"


def test_a_motion_file_moves_the_stack_that_the_options_describe(tmp_path, run):
    (tmp_path / "m.csv").write_text(TABLE)
    motion = ("--motion-file", tmp_path / "m.csv", "--motion-scale", 2)
    layout = ("--slices", 3, "--orientation", "sagittal", "--thickness-mm", 3, "--gap-mm", 0.5, "--tr-s", 2)
    status, _, note = run(*SMALL, *motion, *layout, "--averages", 2, "-o", tmp_path / "s.h5")
    assert status == 0
    assert "ends after 1 s" in note
    poses = json.loads((tmp_path / "s.poses.json").read_text())
    assert (poses["format"], len(poses["shots"]), len(poses["motion"])) == (1, 6, 18)
    assert poses["motion"][-1]["shift_mm"] == [-2, 0, 4]
    assert poses["motion"][-1]["rotation_deg"] == pytest.approx([-3, 0, 0])
    with open_scan(tmp_path / "s.h5") as scan:
        assert np.unique(scan.heads["position"][32:, 0]).tolist() == [-1.5, 2, 5.5]
        assert scan.header.number("sequenceParameters/TR") == 2000


@pytest.mark.parametrize(
    ("options", "in_3d"),
    [
        ((), False),
        (("--motion", "still"), False),
        (("--motion", "jolt"), True),
        (("--gap-mm", 0), True),
        (("--preset", "t1", "--slices", 1), True),
    ],
)
def test_only_3d_options_give_3d_motion(tmp_path, run, options, in_3d):
    assert run(*SMALL, "--slices", 2, *options, "-o", tmp_path / "s.h5")[0] == 0
    assert ("motion" in json.loads((tmp_path / "s.poses.json").read_text())) == in_3d


def test_options_change_a_preset_and_give_the_scan_that_python_gives(tmp_path, run):
    effects = ("--with", "zipper", "--with", "Close_Coil", "--without", "missed-inversion")
    sampling = ("--reference", "separate", "--partial-fourier", 0.75, "--omitted-side", "high", "--echo-spacing-ms", 8)
    options = ("--preset", "flair", "--slices", 2, "--motion", "coughs", "--offset-mm", 10, "--seed", 4)
    assert run(*SMALL, *effects, *sampling, *options, "-o", tmp_path / "s.h5")[0] == 0

    flair = PRESETS["flair"]
    protocol = replace(
        flair.protocol, grid=Grid((32, 40), (208.0, 230.0)), n_coils=4, n_calibration_lines=12, n_shots=3
    )
    protocol = replace(protocol, reference="separate", partial_fourier=0.75, omitted_side="high", echo_spacing_s=0.008)
    layout = replace(flair.layout, n_slices=2, offset_mm=10)
    trace = draw_trace("coughs", Schedule.plan(protocol, layout).duration_s, np.random.default_rng(4))
    physics = Physics(zipper=True, close_coil=True, missed_inversion=False)
    stack = simulate_stack(protocol, layout, "flair", trace, 4, physics=physics)
    with open_scan(tmp_path / "s.h5") as scan:
        np.testing.assert_array_equal(lines_of(scan)[1], lines_of(stack.scan)[1])
    poses = json.loads((tmp_path / "s.poses.json").read_text())
    assert (poses["echo_motion"], poses["reference_pose"]) == (stack.echo_motion, stack.reference_pose)
    assert len(poses["echo_motion"]) == 2 * 12


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--motion", "walk", "--tilt-deg", 5), "--tilt-deg is for a head in 3D"),
        (("--motion", "nodding"), "drift, nod, jolt"),
        (("--motion", "nod", "--motion-file", "m.csv"), "--motion is for drawn motion"),
        (("--motion-file", "missing.csv"), "no such file"),
        (("--motion-file", "s.h5"), "overwrite the motion file"),
        (("--motion-scale", "nan"), "must be finite"),
        (("--motion-scale", 1e300), "check the motion's units and scale"),
        (("--tr-s", 0.3), "need a TR of"),
        (("--with", "ziper"), "unknown effect 'ziper' (known: "),
        (("--with", "jaw", "--without", "jaw"), "jaw is switched both on and off"),
        (("--with", "zipper", "--motion", "walk"), "--with is for a head in 3D"),
        (("--preset", "t2", "--motion", "step"), "--preset is for a head in 3D"),
        (("--preset", "dwi"), "known: t2, flair"),
        (("--preset", "paper-small"), "fixes the protocol"),
        (("--ti-s", 2500), "TI is in seconds"),
        (("--echo-spacing-ms", 0.01), "between 3 and 50 ms"),
        (("--partial-fourier", 6), "between 0.55 and 1"),
        (("--reference", "separate", "--calibration-lines", 0), "needs calibration lines"),
        (("--contrast", "pd"), "unknown contrast"),
        (("--offset-mm", 150, "--slices", 2), "no slice meets the head"),
        (("--offset-mm", 95, "--slices", 1, "--motion", "still"), "no slice meets the head"),
        (("--offset-mm", "nan"), "the offset must be"),
    ],
)
def test_a_call_that_cannot_be_used_writes_nothing(tmp_path, run, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    status, _, message = run(*SMALL, *options, "-o", "s.h5")
    assert status == 2
    assert cause in message
    assert not list(tmp_path.iterdir())
