"""Faults that are not motion."""

from dataclasses import replace

import numpy as np
import pytest

import holdstill
from holdstill.model.coil_faults import with_coils_mended
from holdstill.raw.gross_spikes import mend_gross_spikes
from tests import stacks
from tests.scans import relative_error
from tests.slices import MEDIUM, correct, scan

STILL = (0.0,) * 6


def noise_like(samples, level, rng):
    return (rng.normal(size=(*samples.shape, 2)) @ [level, 1j * level]).astype(np.complex64)


def emptied(slices):
    raw, rng = stacks.editable(stacks.AXIAL, STILL), np.random.default_rng(0)
    level = raw.samples[0].real.std()
    for index in raw.lines[np.isin(raw.idx["slice"][raw.lines], slices)]:
        raw.samples[index] = noise_like(raw.samples[index], level, rng)
    return stacks.correct(raw, method="physics")


def test_noise_alone_is_no_scan():
    result = emptied(range(6))
    assert (result.verdict, result.report["verdict_code"]) == ("Scan again: there is no signal, only noise.", "noise")


def test_an_empty_slice_is_a_fault_inside_the_head_and_none_beyond_it():
    result = emptied([2, 5])
    assert [each.quality for each in result.slices] == ["sharp", "sharp", "noise", "sharp", "sharp", "air"]
    assert result.verdict.startswith("Consider scanning again: 1 of 6 slices")
    assert result.verdict.endswith("The head held still. There is little but noise in slice 3.")


@pytest.mark.parametrize("noise_scan", [True, False])
@pytest.mark.parametrize("fault", ["turned noisy", "dropped out"])
def test_the_other_coils_stand_in_for_one_that_fails(fault, noise_scan):
    data, rng = scan(MEDIUM, "walk").data, np.random.default_rng(0)
    data = data if noise_scan else replace(data, noise_covariance=None)
    assert with_coils_mended(data) is data
    coil, late = int(np.argmax(abs(data.lines).sum((1, 2)))), np.arange(len(data.rows)) > 0.55 * len(data.rows)
    lines, level = data.lines.copy(), abs(data.lines[:, :, :4]).mean()
    lines[coil, late] = noise_like(lines[coil, late], 0.7 * level, rng) * (1 if fault == "dropped out" else 20)
    lines[coil, late] += data.lines[coil, late] * (fault == "turned noisy")
    mended = with_coils_mended(replace(data, lines=lines))
    assert mended.faults == (f"coil {coil + 1} of 16 {fault}",)
    assert relative_error(mended.lines[coil], data.lines[coil]) < 0.4 * relative_error(lines[coil], data.lines[coil])
    assert relative_error(np.delete(mended.lines, coil, 0), np.delete(data.lines, coil, 0)) < 1e-6


def test_a_failed_coil_is_named_and_is_not_taken_for_motion():
    raw = stacks.editable(stacks.FEW, STILL)
    for index in raw.lines[len(raw.lines) // 2 :]:
        raw.samples[index][3] = 0
    result = stacks.correct(raw, method="physics")
    assert result.verdict == "No need to scan again. The head held still. Coil 4 of 10 dropped out: have it checked."


@pytest.mark.parametrize("place", [(7, 100), (None, 58)])
def test_a_gross_spike_is_mended_wherever_it_falls(place):
    data = scan(MEDIUM, "still").data
    lines, places = data.lines.copy(), data.rows / 112 - 0.5
    assert not mend_gross_spikes(lines, places).any()
    line = place[0] or int(np.argmin(abs(places - 0.08)))
    lines[2, line, place[1]] = 1e5 * abs(lines).max()
    assert np.flatnonzero(mend_gross_spikes(lines, places)).tolist() == [line]
    assert relative_error(lines, data.lines) < 0.05


def test_a_mended_spike_is_not_motion():
    raw = stacks.editable(stacks.FEW, STILL)
    raw.samples[raw.lines[40]][1, 11] = 1e6 * max(abs(each).max() for each in raw.samples)
    result = stacks.correct(raw, method="physics")
    assert result.verdict == "No need to scan again. The head held still."
    assert sum(each.reason.startswith("spikes were removed from shot") for each in result.slices) == 1


def test_a_ruined_slice_spares_the_others_and_the_patient():
    raw, rng = stacks.editable(stacks.AXIAL, STILL), np.random.default_rng(0)
    for index in raw.lines[raw.idx["slice"][raw.lines] == 3]:
        raw.samples[index] *= np.exp(1j * rng.uniform(-1.5, 1.5))
    result = stacks.correct(raw, method="physics")
    assert [each.status == "rejected" for each in result.slices] == [False] * 3 + [True] + [False] * 2
    assert ("The head moved" in result.verdict, "slice 4 do not fit a rigid head" in result.verdict) == (False, True)


def test_arrays_of_noise_are_rejected():
    kspace = noise_like(np.zeros((6, 64, 64)), 1, np.random.default_rng(0))
    assert holdstill.correct_kspace(kspace, np.arange(64) % 4, (220, 220)).quality == "noise"


def test_no_image_passes_above_the_ceiling_however_still_the_head():
    result = correct(scan(replace(MEDIUM, noise_fraction=12.0), "still").data, method="physics")
    assert (result.status, result.quality, result.even_error_fraction > 0.3) == ("rejected", "noise", True)
