"""Read one image's readouts and put their samples in place."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from holdstill.data import Calibration, Grid, SliceData, places_in_train
from holdstill.errors import InputError
from holdstill.raw.kinds import usual
from holdstill.raw.layout import LOW_GAIN_FLAG, flagged
from holdstill.raw.placement import line_numbers
from holdstill.raw.plan import ImagePlan, ScanPlan
from holdstill.raw.readout import read_lines, to_lines, to_profiles, without_oversampling
from holdstill.raw.scan import RawScan
from holdstill.raw.shots import renumbered, segments_are_echoes


def assemble(plan: ScanPlan, image: ImagePlan) -> tuple[SliceData, str]:
    """The image's lines, and what is wrong with its samples, if anything."""
    scan, placement = plan.scan, image.placement
    heads = scan.heads[image.lines]
    n_coils = usual(heads["active_channels"])
    lines, measured, spoiled = read_lines(scan, image.lines, placement, n_coils, placement.centres(heads))
    short = measured.sum(1) < 0.7 * np.median(measured.sum(1))
    columns = measured[~short].all(0)
    if not columns.any():
        raise InputError("the readouts have no measured samples in common")
    if len(filled := np.flatnonzero(lines.any((0, 1)) & columns)):  # a partial echo may be padded without a word
        columns[: filled[0]] = columns[filled[-1] + 1 :] = False
    lines *= columns
    rows = placement.rows(heads)

    segments = heads["idx"]["segment"].astype(int)
    counted = None if image.shots is None else places_in_train(image.shots)
    labelled = segments_are_echoes(segments) and image.trains.evidence not in ("segment", "line-order")
    echoes = segments if labelled else counted
    if echoes is not None:
        _remove_echo_phase(lines, echoes, echoes[abs(rows - placement.grid.matrix[0] // 2).argmin()], scan, image)
    lines, columns = without_oversampling(lines, columns, placement.grid.matrix[1])

    noise = plan.noise if plan.noise is not None and len(plan.noise) == n_coils else None
    partial = None if columns.all() else columns
    calibration = _calibration(scan, image, n_coils)
    restored = flagged(heads, LOW_GAIN_FLAG) & (placement.low_gain_factors is not None)
    low_gain = restored if 0 < restored.sum() < len(restored) else None
    data = SliceData(
        lines, rows, image.shots, placement.grid, image.encoding.recon, echoes, partial, noise, calibration, low_gain
    )
    faults = [(spoiled, "held NaN or infinite samples, taken as zero"), (short, "lacked samples or channels")]
    return data, "; ".join(f"{which.sum()} of its readouts {fault}" for which, fault in faults if which.any())


def _remove_echo_phase(lines: np.ndarray, echoes: np.ndarray, reference: int, scan: RawScan, image: ImagePlan) -> None:
    """Fit a constant and a linear phase to each unencoded echo, against the echo that measures the centre line."""
    heads = scan.heads[image.phase_correction]
    if not len(heads):
        return
    navigators, _, spoiled = read_lines(
        scan, image.phase_correction, image.placement, len(lines), image.placement.centres(heads)
    )
    if image.placement.chopped:  # an unencoded echo's line number is only a label
        navigators[:, line_numbers(heads) % 2 == 1] *= -1
    labels = heads["idx"]["segment"].astype(int)
    if not np.ptp(labels):
        labels = np.arange(len(heads)) % (echoes.max() + 1)
    elif not segments_are_echoes(scan.heads["idx"]["segment"][image.lines]):
        labels = renumbered(labels)
    labels[spoiled] = -1
    if reference not in labels:
        return
    profiles = to_profiles(navigators.astype(complex))
    places = np.arange(lines.shape[-1])
    # The first of each echo: a head may move between two phase-correction trains, but hardly within one.
    against = profiles[:, np.argmax(labels == reference)].conj()
    for echo in np.intersect1d(labels, echoes):
        products = (profiles[:, np.argmax(labels == echo)] * against).sum(0)
        slope = np.angle(np.vdot(products[:-1], products[1:]))
        lag = max(len(places) // 16, 1)  # a longer lever, once the short one has settled the turns
        slope += np.angle(np.vdot(products[:-lag], products[lag:]) * np.exp(-1j * slope * lag)) / lag
        phase_rad = slope * places + np.angle((products * np.exp(-1j * slope * places)).sum())
        if abs(phase_rad).max() > 1e-4:
            lines[:, echoes == echo] = to_lines(
                to_profiles(lines[:, echoes == echo]) * np.exp(-1j * phase_rad).astype(np.complex64)
            )


def _calibration(scan: RawScan, image: ImagePlan, n_coils: int) -> Calibration | None:
    heads, placement = scan.heads[image.calibration], image.placement
    if not len(heads):
        return None
    own = scan.header.encoding(usual(heads["encoding_space_ref"])).encoded
    phase_ratio, read_ratio = np.divide(own.fov_mm, image.encoding.encoded.fov_mm)
    n_columns = round(placement.wide.matrix[1] * read_ratio)  # its readout oversampling may differ
    if abs(phase_ratio - 1) > 0.02 or not placement.grid.matrix[1] <= n_columns <= 4 * placement.wide.matrix[1]:
        return None  # kernels hold only for the spacing of samples that they were fitted on
    placement = replace(placement, wide=Grid((placement.wide.matrix[0], n_columns), own.fov_mm))
    lines, measured, spoiled = read_lines(scan, image.calibration, placement, n_coils, placement.centres(heads))
    if spoiled.all() or not measured.any():
        return None
    lines, _ = without_oversampling(lines, measured.max(0), placement.grid.matrix[1])
    numbers, n_rows = line_numbers(heads), placement.grid.matrix[0]
    # Separate lines may be numbered from their own first.
    brightest = int(numbers[np.abs(lines).sum((0, 2), dtype=float).argmax()])
    centre = placement.centre_line if abs(brightest - placement.centre_line) <= 2 else brightest
    rows = numbers - centre + n_rows // 2
    kept = ~spoiled & (rows >= 0) & (rows < n_rows)
    return Calibration(lines[:, kept], rows[kept])
