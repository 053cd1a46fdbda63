"""Siemens measures its strongest readouts at a lower gain, and its converter drops the factors that restore them.

The factors are estimated from what head motion leaves alone: the coils stand still, so the ways in which they can see
any object are the same for all lines, and their noise is the same too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from holdstill.raw.kinds import usual
from holdstill.raw.layout import LOW_GAIN_FLAG, flagged
from holdstill.raw.line_phases import GroupedLines, aligning_phases
from holdstill.raw.phase_correction import Readouts, remove_echo_phase
from holdstill.raw.placement import Placement, line_numbers
from holdstill.raw.readout import read_lines, to_profiles
from holdstill.raw.scan import RawScan
from holdstill.raw.shots import segments_are_echoes

_MOST_IMAGES, _MOST_LINES = 12, 48
_N_BANDS = 48  # along the readout; within one the coils hardly change
_HEAD_SAMPLES = 70  # samples of noise that one slice's whole head is worth
_SPREAD, _SPREAD_OF_TWINS = 0.08, 0.015  # of the coils' factors around their mean, and around what twins say
_TWINS_MATCH = 0.995
_TRAIN_PHASE_RAD = 0.2  # lines of two trains or echoes may differ by this much for other reasons
_OTHER_SEAMS, _DEVIATIONS = (-4, -2, 2, 4, 6), 3.0  # rows from the true seam, and how far its phase must stand out
_EVIDENTLY_ONE, _LARGEST = 1.25, 20.0  # the size is told to within about 13 %; it is about 2 at 3 T and 9 at 7 T


@dataclass(frozen=True, eq=False)
class _Slice:
    """Lines (coil, line, read) on the wide grid, whether each is `low`, and their samples' spatial frequencies."""

    lines: np.ndarray
    low: np.ndarray
    phase_per_mm: np.ndarray
    read_per_mm: np.ndarray


def estimate_factors(
    scan: RawScan, images: Sequence[Readouts], placement: Placement, noise: np.ndarray | None
) -> np.ndarray | None:
    """Complex64 (coil,), for `RawScan.signals`; None if no line needs them or nothing can tell them.

    `noise` is the covariance (coil, coil) at full gain, which sets the scale when every line is low.
    """
    mixed = [each for each in images if np.ptp(flagged(scan.heads[each[0]], LOW_GAIN_FLAG).astype(int))]
    if not mixed:
        lines = images[len(images) // 2][0]
        all_low = flagged(scan.heads[lines], LOW_GAIN_FLAG).all()
        return _by_noise_scan(scan, lines, placement, noise) if all_low and noise is not None else None
    n_coils = usual(scan.heads["active_channels"][mixed[0][0]])
    mixed = [
        mixed[index] for index in np.unique((np.arange(1, 2 * _MOST_IMAGES, 2) * len(mixed)) // (2 * _MOST_IMAGES))
    ]
    slices = [each for lines, _ in mixed if (each := _read(scan, lines, placement, n_coils))]
    if not slices:
        return None
    live = np.all([each.lines[:, each.low].any((1, 2)) & each.lines[:, ~each.low].any((1, 2)) for each in slices], 0)
    if not live.any():
        return None
    levels = np.sqrt(np.mean([np.mean(abs(each.lines[live][:, ~each.low]) ** 2, (1, 2)) for each in slices], 0))
    slices = [replace(each, lines=each.lines[live] / levels[:, None, None]) for each in slices]

    size = _size(slices)
    if not _EVIDENTLY_ONE < size < _LARGEST:
        return None

    twins, factors = _by_twins(scan, mixed, placement, n_coils), np.full(n_coils, size, np.complex64)
    if twins is not None and twins[live].all():
        phase_rad = float(np.angle(twins.sum()))
        logs = np.log(twins[live] * np.exp(-1j * phase_rad))
        factors[live] *= np.exp(_differences(slices, size, logs - logs.mean(), _SPREAD_OF_TWINS))
    else:
        factors[live] *= np.exp(_differences(slices, size, np.zeros(live.sum(), complex), _SPREAD))
        phase_rad = _common_phase_rad(scan, mixed, replace(placement, low_gain_factors=factors))
    return factors * np.complex64(np.exp(1j * phase_rad) if abs(phase_rad) > _TRAIN_PHASE_RAD else 1)


def _by_noise_scan(scan: RawScan, lines: np.ndarray, placement: Placement, noise: np.ndarray) -> np.ndarray | None:
    """One factor for all coils. The image would not care, but motion estimation must know how noisy the lines are."""
    offsets = placement.rows(scan.heads[lines]) - placement.wide.matrix[0] // 2
    outer = lines[np.argsort(-abs(offsets))[: len(lines) // 4 + 1]]
    read, measured, _ = read_lines(scan, outer, placement, len(noise), placement.centres(scan.heads[outer]))
    power = np.sum(abs(to_profiles(read.astype(complex))) ** 2, 0).mean(0) / (measured.mean() or 1)
    floor = np.quantile(power[len(power) // 8 : -(len(power) // 8) or None], 0.15)  # the filter weakens the ends
    size = np.sqrt(noise.trace().real / floor) if floor else 1.0
    return np.full(len(noise), size, np.complex64) if _EVIDENTLY_ONE**2 < size < _LARGEST else None


def _read(scan: RawScan, indices: np.ndarray, placement: Placement, n_coils: int) -> _Slice | None:
    """The sound lines of either gain that are nearest the centre of k-space, or else to lines of the other gain."""
    heads = scan.heads[indices]
    low, offsets = flagged(heads, LOW_GAIN_FLAG), placement.rows(heads) - placement.wide.matrix[0] // 2
    distances = np.where(low[:, None] != low, abs(offsets[:, None] - offsets), np.inf).min(1) + abs(offsets) / 4
    nearest = np.argsort(distances, kind="stable")
    kept = np.concatenate([nearest[low[nearest] == each][:_MOST_LINES] for each in (True, False)])
    lines, measured, spoiled = read_lines(scan, indices[kept], placement, n_coils, placement.centres(heads[kept]))
    sound = ~spoiled & (measured.sum(1) >= 0.7 * np.median(measured.sum(1))) & lines.any((0, 2))
    columns = np.flatnonzero(measured[sound].all(0) & lines.any((0, 1)))
    if len(set(low[kept][sound])) < 2 or len(columns) < 16:
        return None
    phase_mm, read_mm = placement.wide.fov_mm
    frequencies = offsets[kept][sound] / phase_mm, (columns - lines.shape[2] // 2) / read_mm
    return _Slice(lines[:, sound][..., columns].astype(complex), low[kept][sound], *frequencies)


def _size(slices: list[_Slice]) -> float:
    """Neighbouring lines are equally strong at equal spatial frequencies, away from the centre of k-space."""
    steps = []
    for each in slices:
        power = np.log(np.maximum(np.mean(abs(each.lines) ** 2, 0), 1e-30))
        radii = np.hypot(each.phase_per_mm[:, None], each.read_per_mm)
        plain = np.flatnonzero(~each.low)
        gaps = abs(each.phase_per_mm[each.low, None] - each.phase_per_mm[plain])
        for line, own in zip(np.flatnonzero(each.low), gaps, strict=True):
            for other in plain[own <= 2.01 * gaps.min()]:
                far = abs(each.read_per_mm) > 4 * abs(abs(each.phase_per_mm[line]) - abs(each.phase_per_mm[other]))
                for side in (each.read_per_mm > 0, each.read_per_mm < 0):
                    if (far & side).sum() > 1:
                        order = np.argsort(radii[other, side])
                        theirs = np.interp(
                            radii[line, far & side],
                            radii[other, side][order],
                            power[other, side][order],
                            np.nan,
                            np.nan,
                        )
                        steps.append(theirs - power[line, far & side])
    found = np.concatenate([[], *steps])
    found = np.sort(found[np.isfinite(found)])
    return float(np.exp(found[len(found) // 20 : len(found) - len(found) // 20].mean() / 2)) if len(found) else np.nan


def _profiles(each: _Slice) -> np.ndarray:
    """Tapered at the ends, so that a partial echo does not ring into the air around the head."""
    n_columns = each.lines.shape[2]
    ramp = np.minimum(np.minimum(np.arange(n_columns) + 1, np.arange(n_columns, 0, -1)) / (n_columns / 8), 1)
    return to_profiles(each.lines * np.sin(ramp * np.pi / 2) ** 2)


def _bands(slices: list[_Slice], size: float) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """The plain and the low samples (coil, sample) of each stretch of the readout, and what a low sample counts for."""
    n_coils, air, head = len(slices[0].lines), [], []
    for each in slices:
        parts = np.array_split(_profiles(each), min(_N_BANDS, each.lines.shape[2] // 2), axis=2)
        pairs = [tuple(part[:, which].reshape(n_coils, -1) for which in (~each.low, each.low)) for part in parts]
        plain, low = np.array([[np.mean(abs(samples) ** 2) for samples in pair] for pair in pairs]).T
        by_line = np.array([np.mean(abs(part) ** 2, (0, 2)) for part in parts]) * np.where(each.low, size**2, 1)
        empty = (plain < 1.3 * np.quantile(plain, 0.1)) & (size**2 * low < 1.3 * plain)
        empty &= by_line[:, by_line.sum(0).argmax()] < 3 * np.median(by_line, 1)  # the centre line is no brighter there
        air += [pair for pair, is_air in zip(pairs, empty, strict=True) if is_air]
        head += [pair for pair, is_air in zip(pairs, empty, strict=True) if not is_air]
    # Noise is the same for both gains. The head is not: low lines see its bulk and the others its edges.
    worth = _HEAD_SAMPLES * len(slices) ** 0.5 / max(sum(low.shape[1] for _, low in head), 1)
    bands = [(plain, low, worth) for plain, low in head]
    if len(air) >= _N_BANDS // 8:
        bands.append((np.hstack([plain for plain, _ in air]), np.hstack([low for _, low in air]), 1.0))
    return bands


def _differences(slices: list[_Slice], size: float, expected: np.ndarray, spread: float) -> np.ndarray:
    """Logarithms (coil,) of the factors, less their mean: the likeliest by the covariance of the plain lines.

    They are believed to lie within about `spread` of `expected`.
    """
    from scipy.optimize import minimize

    n_coils, bands = len(expected), []
    for plain, low, worth in _bands(slices, size):
        covariance = plain @ plain.conj().T
        # With few samples the weakest directions would seem emptier than they are.
        loading = np.median(np.linalg.eigvalsh(covariance)) * n_coils / plain.shape[1] + 1e-9 * covariance.trace().real
        bands.append((np.linalg.inv(covariance + (loading + 1e-30) * np.eye(n_coils)), low, worth))
    if not bands:
        return expected
    belief = 1 / spread**2 / sum(worth * low.shape[1] for _, low, worth in bands)

    def cost(parts: np.ndarray, form: np.ndarray) -> tuple[float, np.ndarray]:
        logs = parts.view(complex)
        pulled, apart = np.exp(logs).conj() * (form @ np.exp(logs)), logs - expected
        misfit = pulled.sum().real
        value = n_coils * np.log(misfit) - 2 * logs.real.sum() + belief * np.vdot(apart, apart).real
        return value, 2 * (n_coils * pulled / misfit - 1 + belief * apart).view(float)

    logs = expected.copy()
    for _ in range(4):  # a sample's brightness says nothing, so each is scaled by its size under the last estimate
        form = np.zeros((n_coils, n_coils), complex)
        for precision, low, worth in bands:
            restored = np.exp(logs)[:, None] * low
            sizes = np.sum(restored.conj() * (precision @ restored), 0).real
            form += worth * precision * ((low.conj() / np.maximum(sizes, 1e-30)) @ low.T)
        logs = minimize(cost, logs.view(float), (form,), "L-BFGS-B", jac=True).x.view(complex)
    return logs - logs.mean()


def _by_twins(scan: RawScan, images: list[Readouts], placement: Placement, n_coils: int) -> np.ndarray | None:
    """Factors (coil,) from lines that were also measured at full gain, as an average or as a phase-correction echo."""
    products, energies = np.zeros(n_coils, complex), np.zeros(n_coils)
    for lines, navigators in images:
        indices = np.concatenate([lines, navigators])
        heads = scan.heads[indices]
        numbers = np.concatenate([line_numbers(heads[: len(lines)]), np.full(len(navigators), placement.centre_line)])
        low, echoes = flagged(heads, LOW_GAIN_FLAG), heads["idx"]["segment"]
        twins = low[:, None] & ~low & (numbers[:, None] == numbers) & (echoes[:, None] == echoes)
        for pair in np.argwhere(twins)[:_MOST_LINES]:
            read = read_lines(scan, indices[pair], placement, n_coils, placement.centres(heads[pair]))[0]
            weak, full = read.astype(complex).transpose(1, 0, 2)
            product, energy = np.sum(weak.conj() * full, 1), np.sum(abs(weak) ** 2, 1)
            # Twins between which the head moved do not match, and neither do those that hold mostly noise.
            if abs(product).sum() > _TWINS_MATCH * np.sqrt(energy * np.sum(abs(full) ** 2, 1)).sum():
                products, energies = products + product, energies + energy
    return products / np.where(energies > 0, energies, 1) if energies.any() else None


def _common_phase_rad(scan: RawScan, images: list[Readouts], placement: Placement) -> float:
    """The phase that joins the low lines to their neighbours. `placement` already restores their size."""
    assert placement.low_gain_factors is not None
    grouped, n_coils = [], len(placement.low_gain_factors)
    for readouts in images:
        heads = scan.heads[readouts.lines]
        lines = read_lines(scan, readouts.lines, placement, n_coils, placement.centres(heads))[0]
        if segments_are_echoes(echoes := heads["idx"]["segment"].astype(int)):
            remove_echo_phase(lines, echoes, scan, readouts, placement)
        low = flagged(heads, LOW_GAIN_FLAG).astype(int)
        grouped.append(GroupedLines(lines, line_numbers(heads) - placement.centre_line, low))
    phase_rad = float(aligning_phases(grouped, 2)[1])

    # Motion also leaves a phase between neighbouring lines. Seams where the gain does not change show how large it is.
    joined = [each._replace(lines=each.lines * np.exp(1j * phase_rad * each.groups)[:, None]) for each in grouped]
    reach = max(abs(each.offsets[each.groups == 1]).max() for each in grouped)
    by_motion_rad = [
        aligning_phases([each._replace(groups=1 * (abs(each.offsets) <= reach + rows)) for each in joined], 2)[1]
        for rows in _OTHER_SEAMS
    ]
    return phase_rad if abs(phase_rad) > _DEVIATIONS * np.sqrt(np.mean(np.square(by_motion_rad))) else 0.0
