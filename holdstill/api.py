"""Correct a file, or arrays of k-space."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from holdstill.data import Grid, ScanResult, SliceData, SliceResult
from holdstill.errors import InputError
from holdstill.export.report import sum_up
from holdstill.pipeline.progress import Tell, tell_nobody
from holdstill.raw.gross_spikes import mend_gross_spikes
from holdstill.raw.layout import check_limit
from holdstill.raw.plan import ScanPlan, plan_scan
from holdstill.raw.scan import open_scan
from holdstill.settings import Settings

Progress = Callable[[int, int], None]


def correct_file(
    path: str | PathLike[str],
    settings: Settings | None = None,
    *,
    group: str | None = None,
    noise: str | PathLike[str] | None = None,
    progress: Progress | None = None,
) -> ScanResult:
    """Correct an ISMRMRD, MRD stream or twix file, and write nothing. Raises `InputError` if it cannot be used.

    `group` chooses among several scans in the file, and `noise` names another file that holds the noise scan.
    `progress` is given the images done, and their total.
    """
    settings = settings or Settings()
    with open_scan(Path(path), group, None if noise is None else Path(noise)) as scan:
        return correct_plan(plan_scan(scan, settings), settings, progress)


def correct_plan(
    plan: ScanPlan, settings: Settings, progress: Progress | None = None, tell: Tell = tell_nobody
) -> ScanResult:
    """Run the chain to its end."""
    from holdstill.pipeline.chain import Chain  # torch loads only once the file has passed its checks
    from holdstill.pipeline.corrector import Corrector
    from holdstill.pipeline.workers import Workers

    corrector, results = Corrector(settings), list[SliceResult]()
    with Workers(settings.workers) as workers, Chain(plan, corrector, workers, tell=tell) as chain:
        for result in chain.results(chain.arc_images()):
            results.append(result)
            if progress:
                progress(len(results), len(plan.images))
    return sum_up(plan, results, settings, corrector.device_note)


def correct_kspace(
    kspace: np.ndarray,
    shots: np.ndarray,
    fov_mm: tuple[float, float],
    settings: Settings | None = None,
    *,
    noise_covariance: np.ndarray | None = None,
) -> SliceResult:
    """Correct one slice. Raises `InputError` for arrays that cannot be used.

    Parameters
    ----------
    kspace
        Complex (coil, phase, read), with the centre at n // 2. Columns of zeros count as not measured.
    shots
        Integer (phase,): the shot of each row, rising in the order of acquisition, or -1 for a row not measured.
    fov_mm
        The field of view as (phase, read).
    noise_covariance
        Complex (coil, coil), of one sample; by default it is estimated from `kspace`.
    """
    from holdstill.pipeline.corrector import Corrector
    from holdstill.pipeline.uncorrected import fields_of
    from holdstill.quality.signal import without_signal

    kspace, shots = np.asarray(kspace), np.asarray(shots)
    if kspace.ndim != 3 or min(kspace.shape[1:]) < 8 or not np.iscomplexobj(kspace):
        raise InputError(f"kspace must be complex (coil, phase, read), not {kspace.dtype} {kspace.shape}")
    check_limit("the number of samples in one image", kspace.size)
    if shots.shape != kspace.shape[1:2] or shots.dtype.kind not in "iu" or shots.max() < 0:
        raise InputError(f"shots must give an integer for each of the {kspace.shape[1]} rows, not all of them -1")
    if np.shape(fov_mm) != (2,) or not all(0 < size < np.inf for size in fov_mm):
        raise InputError(f"fov_mm must be two positive numbers, not {fov_mm}")
    if noise_covariance is not None:
        noise_covariance = np.asarray(noise_covariance)
        if noise_covariance.shape != (len(kspace),) * 2 or not np.isfinite(noise_covariance).all():
            raise InputError(f"noise_covariance must be a finite {len(kspace)} x {len(kspace)} matrix")
    rows = np.argsort(shots, kind="stable")[np.sum(shots < 0) :]
    lines = kspace[:, rows].astype(np.complex64)
    if not np.isfinite(lines).all():
        raise InputError("kspace holds NaN or infinite samples")
    if not lines.any((0, 2)).all():
        raise InputError(f"row {rows[~lines.any((0, 2))][0]} of kspace is all zero; give rows not measured the shot -1")

    spiky = mend_gross_spikes(lines, rows / len(shots) - 0.5)
    grid = Grid((kspace.shape[1], kspace.shape[2]), (float(fov_mm[0]), float(fov_mm[1])))
    numbers, measured = np.unique(shots[rows], return_inverse=True)[1], np.asarray(lines.any((0, 1)))
    data = SliceData(lines, rows, numbers, grid, grid, None, None if measured.all() else measured, noise_covariance)
    corrector = Corrector(settings or Settings())
    scanned = corrector.arc(replace(data, spiky=spiky))
    if corrector.settings.bias_correction:
        scanned = replace(scanned, field=fields_of([scanned], np.zeros(1))[0])
    if scanned.has_signal or scanned.obstacle or corrector.settings.method == "arc":
        return corrector.correct(scanned)
    return without_signal(scanned.image, 0, [False])
