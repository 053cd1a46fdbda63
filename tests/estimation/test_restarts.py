"""What a lone slice does when its first fit is not good enough."""

from dataclasses import replace

import numpy as np
import torch

from holdstill import Settings
from holdstill.estimation import lone_slice, restarts
from holdstill.estimation.measurements import measure
from holdstill.estimation.misfits import SUSPECT_MISFIT
from holdstill.model.whitening import virtual_coils
from holdstill.pipeline.corrector import Corrector
from holdstill.recon.denoisers import for_estimation
from tests.slices import MEDIUM, scan


def measured(scanned):
    return measure([(scanned.data, virtual_coils(scanned.data, 12, torch.device("cpu")))])


def pose_error(model, scanned):
    return abs(model.poses.values[0].numpy() - scanned.poses).max()


def test_a_first_descent_that_gets_nowhere_is_followed_by_a_restart(monkeypatch):
    scanned = scan(MEDIUM, np.outer(np.arange(6) % 2 != MEDIUM.centre_shot % 2, (12.0, -14.0, 9.0)))
    monkeypatch.setattr(restarts, "SLICE_START", [replace(each, most_steps=0) for each in restarts.SLICE_START])
    monkeypatch.setattr(restarts, "SLICE_SETTLING", [replace(each, most_steps=2) for each in restarts.SLICE_SETTLING])
    monkeypatch.setattr(restarts, "_without_the_worst", lambda _, start, __: start)
    assert pose_error(restarts.find_start(measured(scanned), 1.5).model, scanned) < 0.2
    monkeypatch.setattr(restarts, "SLICE_RESTART", restarts.SLICE_START)
    assert pose_error(restarts.find_start(measured(scanned), 1.5).model, scanned) > 1


def test_a_shot_too_far_off_for_any_descent_is_found_by_correlation(monkeypatch):
    poses = np.outer(np.arange(6) == (MEDIUM.centre_shot + 1) % 6, (21.0, 21.0, 14.0))
    scanned = scan(MEDIUM, poses)
    start = restarts.find_start(measured(scanned), 1.5)
    assert (start.outliers, start.worst < SUSPECT_MISFIT, pose_error(start.model, scanned) < 0.2) == ([], True, True)
    others = [shot for shot in range(6) if not poses[shot].any()]
    lost = start.model.changed(replace(start.model.poses, values=0 * start.model.poses.values))
    assert pose_error(restarts._found_again(lost, others, [(MEDIUM.centre_shot + 1) % 6]), scanned) < 1.1  # its grid
    monkeypatch.setattr(restarts, "_without_the_worst", lambda _, start, __: start)
    assert pose_error(restarts.find_start(measured(scanned), 1.5).model, scanned) > 1


def test_passes_through_the_network_move_loose_poses_toward_the_truth():
    scanned = scan(replace(MEDIUM, noise_fraction=0.02))
    measurements, corrector = measured(scanned), Corrector(Settings(device="cpu"))
    with torch.no_grad():
        fits = lone_slice.as_fits(measurements, restarts.find_start(measurements, 1.5))
        poses = fits.model.poses.values + 0.4 * (torch.arange(6) != MEDIUM.centre_shot)[:, None]
        off = lone_slice.solved(fits, fits.model.changed(replace(fits.model.poses, values=poses)))
        refined = lone_slice._through_the_network(off, for_estimation(corrector._denoiser(corrector.device)))
    assert pose_error(refined.model, scanned) < pose_error(off.model, scanned) / 2
