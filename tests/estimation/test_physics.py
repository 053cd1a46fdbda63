"""Each piece of physics on a simulated scan, with its term and without."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill import Settings
from holdstill.api import correct_plan
from holdstill.data import Grid, SliceData
from holdstill.model.terms.curve import Curve
from holdstill.raw.plan import plan_scan
from holdstill.simulation.presets import PRESETS
from holdstill.simulation.spins import Physics
from holdstill.simulation.trace import Trace
from tests.scans import relative_error
from tests.stacks import errors

SETTINGS = Settings(rejected_image="corrected")


def corrected(stack):
    return correct_plan(plan_scan(stack.scan, SETTINGS), SETTINGS)


def t2(n_slices, pixel_mm=2.0, **protocol):
    preset = PRESETS["t2"].shrunk(n_slices, pixel_mm, 12)
    return replace(preset, protocol=replace(preset.protocol, **protocol), physics=Physics())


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
