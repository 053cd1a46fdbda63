"""The routine sequences, and the phantom that they all show."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill.raw.assembly import assemble
from holdstill.raw.plan import plan_scan
from holdstill.settings import Settings
from holdstill.simulation.anatomy import phantom_head
from holdstill.simulation.head import fluid_of
from holdstill.simulation.layout import Layout, Schedule
from holdstill.simulation.presets import PRESETS
from holdstill.simulation.scanner import Scanner
from holdstill.simulation.spins import Physics
from holdstill.simulation.stack import simulate_stack
from tests.simulation.rods import PLAIN, lines_of, moves, rod


@pytest.mark.parametrize(
    ("name", "normal", "lowest", "highest"),
    [
        ("t2", 2, 1.5, 4),
        ("flair", 2, 0, 0.5),
        ("t1", 2, 0, 0.6),
        ("sagittal", 0, 1.5, 4),
        ("coronal", 1, 1.5, 4),
    ],
)
def test_a_preset_is_read_as_its_sequence_and_shows_fluid_as_that_does(name, normal, lowest, highest):
    preset = PRESETS[name].shrunk(2, 4.0, 4)
    head = phantom_head(np.random.default_rng(0), 3.0, "t1" if name == "t1" else "t2")
    stack = preset.simulate("still", head=head)
    assert abs(lines_of(stack.scan)[0]["slice_dir"][:, normal]).min() == 1
    plan = plan_scan(stack.scan, Settings())
    assert [assemble(plan, image)[0].shots.max() + 1 for image in plan.images] == [preset.protocol.n_shots] * 2

    # Where the fluid is, and where the brain: from scans of each alone, in which both give a signal.
    layout, shares = replace(preset.layout, ti_s=None), []
    for part in (head.fluid / head.fluid.max(), np.float32(1) * (abs(head.voxels - head.fluid - 0.5) < 0.2)):
        marked = replace(head, voxels=head.voxels + 0.01 * part * (head.voxels > 0.12))
        first, second = (
            simulate_stack(preset.protocol, layout, each, "still", physics=Physics.only()) for each in (marked, head)
        )
        shares.append((first.truths - second.truths) / first.shadings)
    fluid, brain = (np.median((stack.truths / stack.shadings)[each > 0.8 * each.max()]) for each in shares)
    assert lowest < fluid / brain < highest


def test_the_t1_preset_reads_short_trains_in_two_passes():
    protocol, layout = PRESETS["t1"].protocol, PRESETS["t1"].layout
    assert [len(train) for train in protocol.trains()] == [3] * 36
    assert protocol.centre_echo == 0
    schedule = Schedule.plan(protocol, layout)
    np.testing.assert_allclose(np.diff(schedule.starts_s), 0.6)
    np.testing.assert_allclose(np.diff(np.sort(schedule.starts_s[::2], axis=None)), 0.06)
    np.testing.assert_allclose(schedule.starts_s[1::2] - schedule.starts_s[::2], 37 * 0.6)


@pytest.mark.parametrize("name", PRESETS)
def test_the_slices_of_a_full_preset_fit_into_its_tr(name):
    protocol, layout = PRESETS[name].protocol, PRESETS[name].layout
    times_s = np.sort(Schedule.plan(protocol, layout).echoes_s(protocol), axis=None)
    assert np.diff(times_s).min() == pytest.approx(protocol.echo_spacing_s)


def test_fluid_is_found_in_a_t2_image_and_in_no_other():
    heads = {each: phantom_head(np.random.default_rng(0), 2.0, each) for each in ("t2", "t1", "flair")}
    found = {name: fluid_of(replace(head, fluid=None)) for name, head in heads.items()}
    assert found["t1"] is None
    assert found["flair"] is None
    known = heads["t2"].fluid
    assert found["t2"][known > 1].mean() > 0.85 * known[known > 1].mean()
    assert found["t2"][known == 0].sum() < 0.1 * found["t2"].sum()


@pytest.mark.usefixtures("even_coil")
def test_a_lone_plane_and_a_stack_give_the_same_lines_for_the_same_motion(monkeypatch):
    monkeypatch.setattr("holdstill.simulation.scanner.draw_head_phase", lambda _: np.zeros((4, 4)))
    head, rng = rod(), np.random.default_rng(0)
    trace = moves([7, 8], right_mm=[0, 3], anterior_mm=[0, -2], yaw_deg=[0, 9])
    stack = simulate_stack(PLAIN, Layout(1), head, trace, physics=Physics.only())
    lone = Scanner(PLAIN, rng).scan(head.plane(50), stack.shots[0], rng)
    assert abs(stack.shots[0, -1]).min() > 1
    np.testing.assert_allclose(lone.data.lines[0], lines_of(stack.scan)[1][:, 0], atol=0.002)
