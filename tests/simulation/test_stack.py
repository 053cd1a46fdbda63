"""The stack simulator, checked from what its files say."""

from dataclasses import fields, replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from holdstill.data import Grid
from holdstill.errors import InputError
from holdstill.raw.assembly import assemble
from holdstill.raw.layout import flagged
from holdstill.raw.plan import plan_scan
from holdstill.settings import Settings
from holdstill.simulation.anatomy import Volume, phantom_head
from holdstill.simulation.block import Block
from holdstill.simulation.body import blended, rigid, to_head
from holdstill.simulation.head import brain_centre
from holdstill.simulation.history import Pulses, Timeline
from holdstill.simulation.layout import Layout
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.spins import Physics, slice_profile
from holdstill.simulation.splines import sampled
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.trace import Trace, draw_trace
from tests.scans import SMALL, simulated, to_image
from tests.simulation.rods import lines_of

QUIET = replace(SMALL, n_coils=4, noise_fraction=0.0)
ONE_SHOT = Protocol(Grid((41, 48), (123.0, 144.0)), 4, 1, 0, 1, "sequential", 0.0)
MARKER_RAS_MM = np.array([14.0, 22.0, -10.0])


@pytest.fixture(scope="module")
def head():
    return phantom_head(np.random.default_rng(0), 2.5)


def marked_head(marker):
    """A faint ball, which fixes the middle, and a Gaussian spot."""
    points = np.moveaxis(np.indices((61, 61, 41)) * 1.0, 0, -1) * (2, 2, 3) - 60
    spot = np.exp(-np.square(points - MARKER_RAS_MM).sum(-1) / (2 * 3.5**2))
    voxels = 0.2 * (np.linalg.norm(points, axis=-1) < 55) + marker * spot
    return Volume(voxels.astype(np.float32), (2.0, 2.0, 3.0), np.arange(41))


def difference(scan, other):
    ours, theirs = lines_of(scan)[1], lines_of(other)[1]
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def held(*pose):
    return Trace(np.array([0.0, 1.0]), np.array([pose, pose], float))


def marker_place_mm(layout, trace):
    """Where the raw file shows the marker, in LPS from the mean of its positions; and the stack's `motion`."""
    magnitudes = []
    for marker in (0.0, 0.1):
        stack = simulate_stack(ONE_SHOT, layout, marked_head(marker), trace, physics=Physics.only())
        heads, samples = lines_of(stack.scan)
        kspace = np.zeros((layout.n_slices, 41, 4, 48), complex)
        kspace[heads["idx"]["slice"], heads["idx"]["kspace_encode_step_1"]] = samples
        magnitudes.append(np.linalg.norm(to_image(kspace, (1, 3)), axis=2))
    np.testing.assert_allclose(stack.truths, magnitudes[1], atol=1e-4)
    weights = (magnitudes[1] - magnitudes[0]) ** 2
    firsts = heads[np.unique(heads["idx"]["slice"], return_index=True)[1]]
    points = (
        (firsts["position"] - firsts["position"].mean(0))[:, None, None]
        + 3.0 * (np.arange(41) - 20)[:, None, None] * firsts["phase_dir"][0]
        + 3.0 * (np.arange(48) - 24)[:, None] * firsts["read_dir"][0]
    )
    return np.tensordot(weights, points, 3) / weights.sum(), stack.motion


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"orientation": "sagittal", "counter": "time"},
        {"orientation": "coronal", "tilt_deg": -15.0},
        {"tilt_deg": 25.0, "concatenations": 2, "counter": "time"},
        {"orientation": "sagittal", "tilt_deg": 20.0},
    ],
)
def test_a_marker_is_where_the_reported_motion_puts_it(changes):
    place_mm, motion = marker_place_mm(Layout(22, 4.0, 0.0, **changes), held(3, -4, 5, 9, -7, 12))
    rotation = Rotation.from_rotvec(motion[0]["rotation_deg"], degrees=True)
    np.testing.assert_allclose(place_mm, rotation.apply(MARKER_RAS_MM * (-1, -1, 1)) + motion[0]["shift_mm"], atol=0.15)


@pytest.mark.parametrize(
    ("column", "start", "end"),
    [
        (0, (0, 0, 0), (-90, 0, 0)),  # right is minus left
        (1, (0, 0, 0), (0, -90, 0)),
        (2, (0, 0, 0), (0, 0, 90)),
        (3, (0, -1, 0), (0, 0, 1)),  # pitch lifts the nose
        (4, (0, 0, 1), (-1, 0, 0)),  # roll takes the vertex to the right
        (5, (0, -1, 0), (1, 0, 0)),  # yaw takes the nose to the left
    ],
)
def test_the_signs_of_a_trace(column, start, end):
    np.testing.assert_allclose(held(*np.eye(6)[column] * 90).at(np.array(0.5)) @ [*start, 1], [*end, 1], atol=1e-12)


def test_a_tilted_cut_is_the_integral_along_its_normal():
    rng, layout = np.random.default_rng(0), Layout(1)
    volume = marked_head(0.0)
    volume.voxels[...] += ndimage.gaussian_filter(rng.normal(size=volume.voxels.shape), 0.8) * (volume.voxels > 0)
    pose = held(1, 2, -1, 5, 7, -6).at(np.array(0.0))
    block = Block.resample(volume, volume.voxels, layout, np.array([1.0, 1.0]), pose[None])
    heights_mm = blended(-pose[:1, 1:] / pose[0, 0], rigid, *block.axes_mm[1:])
    pulses = Pulses(Timeline(*np.zeros((4, 0)), 1.3), pose[None, :1], 4.0)
    cut = block.cut(heights_mm, pose[0, 0], 4.0, pulses, abs(pose[0, 1:3]).max())
    axis_mm, across_mm, back = np.arange(-30.0, 30), np.arange(-5, 5, 0.25), np.linalg.inv(pose)
    seen = sampled(cut, block.axes_mm[1:], blended(to_head(pose, 0.0)[None, 1:3], rigid, axis_mm, axis_mm))

    points = np.stack(np.meshgrid(across_mm, axis_mm, axis_mm, indexing="ij"), -1) @ back[:3, :3].T + back[:3, 3]
    places = [(points[..., n] - axis[0]) / (axis[1] - axis[0]) for n, axis in enumerate(block.axes_mm)]
    dense = np.tensordot(slice_profile(across_mm, 4.0) * 0.25 / 4, ndimage.map_coordinates(block.voxels, places), 1)
    assert np.linalg.norm(seen - dense) < 0.005 * np.linalg.norm(dense - dense.mean())


@pytest.mark.parametrize("trace", ["still", held(2, -1, 3, 4, 2, -3)])
def test_a_head_at_rest_gives_the_still_scan(head, trace):
    stack = simulate_stack(SMALL, Layout(4, averages=2, tr_s=1.5), head, trace)
    assert difference(stack.scan, stack.still) < 1e-5
    np.testing.assert_allclose(stack.shots, 0, atol=1e-9)


def test_the_centre_shot_of_each_slice_sees_the_still_head(head):
    stack = simulate_stack(SMALL, Layout(4), head, "nod", physics=Physics(spin_history=False, motion_in_train=False))
    (heads, moving), (_, still) = lines_of(stack.scan), lines_of(stack.still)
    centre = heads["idx"]["segment"] == SMALL.centre_shot
    errors = [np.linalg.norm((moving - still)[each]) / np.linalg.norm(still[each]) for each in (centre, ~centre)]
    assert errors[0] < 1e-3
    assert errors[1] > 0.02


IN_TRAIN = ("motion_in_train",)
NEEDS = {
    "carried_tissue": IN_TRAIN,
    "speed_phase": IN_TRAIN,
    "acceleration_phase": (*IN_TRAIN, "speed_phase"),
    "fluid": ("echo_decay",),
}


@pytest.mark.parametrize("name", [each.name for each in fields(Physics) if each.name != "noise_scan"])
def test_each_switch_changes_the_samples(name):
    grid, head = Grid((32, 40), (130.0, 260.0)), phantom_head(np.random.default_rng(0), 4.0, "t2")
    protocol = replace(SMALL, n_coils=4, grid=grid, n_calibration_lines=8, reference="separate")
    layout = Layout(2, orientation="sagittal", tr_s=2.0, ti_s=1.0 if name == "missed_inversion" else None)
    trace = Trace(np.array([0.0, 4.0, 8.0]), np.outer([0, 1, 0], [4, 0, 6, 3, 0, 0]))
    on, off = (
        simulate_stack(protocol, layout, head, trace, physics=Physics.only(*names, *NEEDS.get(name, ()))).scan
        for names in ([name], [])
    )
    assert (1e-5 if name == "acceleration_phase" else 1e-4) < difference(on, off) < 2


def test_tissue_that_a_neighbour_excited_has_partly_recovered():
    # The neighbour lies 5 mm away; the head then moves by those 5 mm, and is excited again 1.3 s = T1 later.
    plane, middle = np.array([1.0, 0, 0, -5]), (np.array([5.0]), np.zeros(1), np.zeros(1))
    timeline = Timeline(*np.array([[1.3], [0], [4.6], [0]]), 1.3)
    assert Pulses(timeline, np.array([[plane, plane]]), 4.0)(*middle) == pytest.approx(1 - 1 / np.e, abs=0.01)
    assert Pulses(timeline, np.array([[[1.0, 0, 0, 0], plane]]), 4.0)(*middle) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("counter", ["space", "time"])
def test_the_file_tells_the_layout_and_the_times(head, counter):
    layout = Layout(7, 3.0, 0.5, tr_s=2.0, concatenations=2, averages=2, counter=counter)
    stack = simulate_stack(QUIET, layout, head, "nod")
    heads = lines_of(stack.scan)[0]
    trains = heads.reshape(7 * 8, -1)
    places = np.round((trains["position"][:, 0, 2] - layout.centre_mm[2]) / 3.5 + 3)
    assert places.tolist() == [0, 4, 2, 6] * 8 + [1, 5, 3] * 8
    counters = trains["idx"][:, 0]
    assert counters["slice"].tolist() == (places.tolist() if counter == "space" else [0, 1, 2, 3] * 8 + [4, 5, 6] * 8)
    assert [(each["slice"], each["shot"]) for each in stack.motion] == [
        (each["slice"], each["average"] * 4 + each["segment"]) for each in counters
    ]
    stamps_s = (trains["acquisition_time_stamp"].mean(1) - heads["acquisition_time_stamp"][0]) * 0.0025
    np.testing.assert_allclose([each["time_s"] for each in stack.motion], stamps_s, atol=0.0013)
    assert stamps_s[4] - stamps_s[0] == pytest.approx(2.0)
    assert float(stack.scan.header.text("sequenceParameters/TR")) == 2000

    plan = plan_scan(stack.scan, Settings())
    assert len(plan.images) == 7
    assert plan.images[0].encoding.thickness_mm == 3.0
    assert assemble(plan, plan.images[0])[0].shots.max() == 7


def test_the_noise_scan_describes_the_noise(head):
    noisy, clean = (simulate_stack(replace(QUIET, noise_fraction=each), Layout(3), head) for each in (0.01, 0.0))
    assert difference(noisy.still, clean.still) ** 2 == pytest.approx(0.01, rel=0.3)
    noise = np.hstack(list(lines_of(noisy.scan)[1] - lines_of(clean.scan)[1]))
    scanned = np.hstack(noisy.scan.samples(np.flatnonzero(flagged(noisy.scan.heads, "IS_NOISE_MEASUREMENT"))))
    assert np.linalg.norm(np.cov(noise) - np.cov(scanned)) < 0.06 * np.linalg.norm(np.cov(noise))
    silent = simulate_stack(SMALL, Layout(1), head, physics=Physics(noise_scan=False))
    assert not flagged(silent.scan.heads, "IS_NOISE_MEASUREMENT").any()


def test_lesions_are_what_planting_adds(head):
    planted, healthy = (simulate_stack(QUIET, Layout(4), head, n_lesions=count) for count in (3, 0))
    np.testing.assert_allclose(planted.truths - planted.lesions, healthy.truths, atol=2e-3)
    assert planted.lesions.max() > 0.05
    assert not healthy.lesions.any()


def test_shots_follow_the_reports_convention(head):
    # Axial slices read toward anterior and have their phase axis to the right, so a yaw rotates phase toward read.
    trace = Trace(np.array([2.0, 3.0]), np.outer([1, 0], [2, 3, 0, 0, 0, 4]))
    stack = simulate_stack(QUIET, Layout(1), head, trace)
    np.testing.assert_allclose(stack.shots[0], [[3, 2, -4]] + [[0, 0, 0]] * 3, atol=1e-9)


def test_the_middle_of_the_brain_does_not_depend_on_the_neck(head):
    voxels = np.pad(head.voxels, ((9, 0), (0, 0), (50, 0)))
    voxels[30:60, 10:45, :60] = 0.6
    moved = brain_centre(replace(head, voxels=voxels)) - brain_centre(head)
    np.testing.assert_allclose(moved, (9, 0, 50), atol=1)


def test_a_restless_head_mostly_nods():
    spans = np.array([np.ptp(draw_trace("nod", 40, np.random.default_rng(n)).poses, axis=0) for n in range(40)])
    assert (spans > 0.05).all()
    assert np.mean(spans[:, 3:].argmax(1) == 0) > 0.8
    assert abs(draw_trace("nod", 40, np.random.default_rng(0), 0.2).poses).max() == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"tr_s": 0.5}, "need a TR of 3.4 s"),
        ({"tr_s": 5000}, "in seconds"),
        ({"thickness_mm": np.nan}, "thickness"),
        ({"gap_mm": -4}, "gap"),
        ({"orientation": "transverse"}, "known: axial"),
        ({"concatenations": 21}, "too many"),
    ],
)
def test_impossible_layouts_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        simulate_stack(SMALL, Layout(**changes))


def test_impossible_heads_and_motion_are_refused(head):
    with pytest.raises(InputError, match="rotates by 80 deg"):
        simulate_stack(SMALL, Layout(2), head, held(0, 0, 0, 80, 0, 0))
    with pytest.raises(InputError, match="needs a 3D head"):
        simulate_stack(SMALL, Layout(2), replace(head, voxels=head.voxels[:, :, 30:31]))


def test_unrelated_planes_are_not_recorded_as_neighbours():
    heights_mm = np.unique(lines_of(simulated("walk", 3)[0])[0]["position"][:, 2])
    assert heights_mm.tolist() == [-40, 0, 40]
