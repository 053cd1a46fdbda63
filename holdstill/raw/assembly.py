"""Read one image's readouts and put their samples in place."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from holdstill.data import USUAL_ECHO_SPACING_S, Calibration, Grid, SliceData, places_in_train
from holdstill.errors import InputError
from holdstill.raw.averages import with_averages_aligned
from holdstill.raw.gross_spikes import mend_gross_spikes
from holdstill.raw.kinds import usual
from holdstill.raw.layout import LOW_GAIN_FLAG, flagged
from holdstill.raw.phase_correction import Readouts, remove_echo_phase
from holdstill.raw.placement import line_numbers
from holdstill.raw.plan import ImagePlan, ScanPlan
from holdstill.raw.readout import read_lines, without_oversampling
from holdstill.raw.scan import RawScan
from holdstill.raw.shots import segments_are_echoes
from holdstill.raw.timing import ECHO_RANGE_S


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
    spiky = mend_gross_spikes(lines, rows / placement.grid.matrix[0] - 0.5)

    segments = heads["idx"]["segment"].astype(int)
    counted = None if image.shots is None else places_in_train(image.shots)
    labelled = segments_are_echoes(segments) and image.trains.evidence not in ("segment", "line-order")
    echoes = segments if labelled else counted
    if echoes is not None:
        remove_echo_phase(lines, echoes, scan, Readouts(image.lines, image.phase_correction), placement)
    lines, columns = without_oversampling(lines, columns, placement.grid.matrix[1])
    lines = with_averages_aligned(lines, rows - placement.grid.matrix[0] // 2, heads["idx"]["average"])

    noise = plan.noise if plan.noise is not None and len(plan.noise) == n_coils else None
    partial = None if columns.all() else columns
    calibration = _calibration(scan, image, n_coils)
    restored = flagged(heads, LOW_GAIN_FLAG) & (placement.low_gain_factors is not None)
    low_gain = restored if 0 < restored.sum() < len(restored) else None
    data = SliceData(
        lines, rows, image.shots, placement.grid, image.encoding.recon, echoes, partial, noise, calibration, low_gain
    )
    data = replace(data, echo_spacing_s=echo_spacing_s(plan, image), spiky=spiky)
    faults = [(spoiled, "held NaN or infinite samples, taken as zero"), (short, "lacked samples or channels")]
    return data, "; ".join(f"{which.sum()} of its readouts {fault}" for which, fault in faults if which.any())


def echo_spacing_s(plan: ScanPlan, image: ImagePlan) -> float:
    """From the time stamps, or else from the header. Only the curve of motion inside a train depends on it."""
    spacing_s = (plan.scan.header.number("sequenceParameters/echo_spacing") or 0) / 1000
    if plan.times_s is not None and image.shots is not None:
        by_train = np.lexsort((plan.times_s[image.lines], image.shots))
        steps_s = np.diff(plan.times_s[image.lines][by_train])[np.diff(image.shots[by_train]) == 0]
        # The mean undoes the rounding to whole ticks. A longer step passes over another contrast's echoes.
        spacing_s = float(steps_s[steps_s <= 2 * np.median(steps_s)].mean()) if len(steps_s) else spacing_s
    return round(spacing_s, 4) if ECHO_RANGE_S[0] <= spacing_s <= ECHO_RANGE_S[1] else USUAL_ECHO_SPACING_S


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
    mend_gross_spikes(lines, np.zeros(len(heads)))
    lines, _ = without_oversampling(lines, measured.max(0), placement.grid.matrix[1])
    numbers, n_rows = line_numbers(heads), placement.grid.matrix[0]
    # Separate lines may be numbered from their own first.
    brightest = int(numbers[np.abs(lines).sum((0, 2), dtype=float).argmax()])
    centre = placement.centre_line if abs(brightest - placement.centre_line) <= 2 else brightest
    rows = numbers - centre + n_rows // 2
    kept = ~spoiled & (rows >= 0) & (rows < n_rows)
    return Calibration(lines[:, kept], rows[kept])
