"""Correct a file, or arrays of k-space."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from holdstill.data import ScanResult, SliceData, SliceResult
from holdstill.errors import InputError
from holdstill.export.report import sum_up
from holdstill.pipeline.progress import Tell, tell_nobody
from holdstill.raw.arrays import as_array, as_scan, check_lines, checked_grid, checked_kspace, checked_noise, shaped
from holdstill.raw.completeness import spacing
from holdstill.raw.folding import too_few_coils
from holdstill.raw.given import take_given
from holdstill.raw.gross_spikes import mend_gross_spikes
from holdstill.raw.plan import ScanPlan, plan_scan
from holdstill.raw.scan import open_scan
from holdstill.raw.sensitivities import as_references, read_sensitivities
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
    plan: ScanPlan,
    settings: Settings,
    progress: Progress | None = None,
    tell: Tell = tell_nobody,
    *,
    maps: np.ndarray | None = None,
) -> ScanResult:
    """Run the chain to its end. `maps` are as in `take_given`."""
    plan, given = take_given(plan, settings, maps)
    from holdstill.pipeline.chain import Chain  # torch loads only once the file has passed its checks
    from holdstill.pipeline.corrector import Corrector
    from holdstill.pipeline.workers import Workers

    corrector, results = Corrector(settings), list[SliceResult]()
    with Workers(settings.workers) as workers, Chain(plan, corrector, workers, tell=tell, given=given) as chain:
        for result in chain.results(chain.arc_images()):
            results.append(result)
            if progress:
                progress(len(results), len(plan.images))
    return sum_up(plan, results, settings, corrector.device_note)


def correct_stack(
    kspace: ArrayLike,
    times_s: ArrayLike,
    fov_mm: tuple[float, float],
    settings: Settings | None = None,
    *,
    positions_mm: ArrayLike,
    thickness_mm: float,
    directions: ArrayLike | None = None,
    inversion_s: float | None = None,
    noise_covariance: ArrayLike | None = None,
    sensitivities: ArrayLike | None = None,
    progress: Progress | None = None,
) -> ScanResult:
    """Correct parallel slices as one head, from NumPy or torch arrays. Raises `InputError` if they cannot be used.

    Parameters
    ----------
    kspace
        Complex (slice, coil, phase, read), with the centre at n // 2. The results keep this order of the slices.
    times_s
        Real (slice, phase): when each row was read, or NaN for a row not measured. The pauses tell the shots apart.
    fov_mm
        The field of view as (phase, read).
    positions_mm
        The slices' centres: (slice,) along read x phase, or (slice, 3) as (left, posterior, superior).
    directions
        Unit vectors (2, 3) of the phase and read axes in the patient; by default posterior and left.
    inversion_s
        The inversion time, as of FLAIR.
    noise_covariance, sensitivities
        As in `correct_kspace`; the sensitivities have the shape of `kspace`.
    """
    settings, kspace = settings or Settings(), checked_kspace(kspace, "slice", "coil", "phase", "read")
    noise, maps = checked_noise(noise_covariance, kspace.shape[1]), _checked_maps(sensitivities, kspace, settings)
    scan = as_scan(kspace, times_s, checked_grid(kspace, fov_mm), positions_mm, thickness_mm, directions, inversion_s)
    return correct_plan(replace(plan_scan(scan, settings), noise=noise), settings, progress, maps=maps)


def correct_kspace(
    kspace: ArrayLike,
    shots: ArrayLike,
    fov_mm: tuple[float, float],
    settings: Settings | None = None,
    *,
    noise_covariance: ArrayLike | None = None,
    sensitivities: ArrayLike | None = None,
) -> SliceResult:
    """Correct one slice in its plane, from NumPy or torch arrays. Raises `InputError` if they cannot be used.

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
    sensitivities
        Complex (coil, phase, read), and 0 where unknown. Only the coils' ratios count.
    """
    from holdstill.pipeline.corrector import Corrector
    from holdstill.pipeline.uncorrected import fields_of
    from holdstill.quality.signal import without_signal

    settings, kspace = settings or Settings(), checked_kspace(kspace, "coil", "phase", "read")
    shots, grid = as_array(shots, "shots", "biufc"), checked_grid(kspace, fov_mm)
    if shots.shape != kspace.shape[1:2] or shots.dtype.kind not in "iu" or shots.max() < 0:
        raise InputError(
            f"shots must give an integer for each of the {kspace.shape[1]} rows of kspace, which is "
            "(coil, phase, read), not all of them -1"
        )
    if settings.poses:
        raise InputError("poses are for a stack that is solved as one head; use correct_stack")
    noise, maps = checked_noise(noise_covariance, len(kspace)), _checked_maps(sensitivities, kspace, settings)
    if settings.sensitivities:
        maps = read_sensitivities(settings.sensitivities, (1, *kspace.shape), grid)[0]
    rows = np.argsort(shots, kind="stable")[np.sum(shots < 0) :]
    lines = kspace[:, rows].astype(np.complex64)
    check_lines(lines, rows, "kspace", "the shot -1")

    spiky = mend_gross_spikes(lines, rows / len(shots) - 0.5)
    numbers, measured = np.unique(shots[rows], return_inverse=True)[1], np.asarray(lines.any((0, 1)))
    data = SliceData(lines, rows, numbers, grid, grid, None, None if measured.all() else measured, noise)
    if maps is not None:
        data = replace(data, calibration=as_references([data], [maps])[0])
    corrector = Corrector(settings)
    scanned = corrector.arc(replace(data, spiky=spiky))
    scanned = replace(scanned, obstacle=scanned.obstacle or too_few_coils(int(lines.any((1, 2)).sum()), spacing(rows)))
    if corrector.settings.bias_correction:
        scanned = replace(scanned, field=fields_of([scanned], np.zeros(1))[0])
    if scanned.has_signal or scanned.obstacle or corrector.settings.method == "arc":
        return corrector.correct(scanned)
    return without_signal(scanned.image, 0, [False])


def _checked_maps(sensitivities: ArrayLike | None, kspace: np.ndarray, settings: Settings) -> np.ndarray | None:
    if sensitivities is None:
        return None
    if settings.sensitivities:
        raise InputError("sensitivities are given twice, as an array and by the setting")
    return shaped(sensitivities, "sensitivities", "shaped as kspace", kspace.shape, kinds="fc")
