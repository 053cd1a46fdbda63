"""Find a coil that turned noisy or dropped out, before whitening mixes it into all the others.

The coils stay where they are however the head moves. So at each read position the others predict a coil's signal, and
that stands in for it. It then adds nothing to the fit, and the image keeps its shading.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from holdstill.data import SliceData

_FEWEST_COILS, _USUAL_TRAIN = 4, 8
_MOST_TRAINS = 12  # more are taken together, as a few lines tell too little
_NOISIER = 5.0  # in variance, against the coil's own noise scan and the other coils
_SWITCHED_OFF = 1e-6  # of its usual noise: a coil that gives less tells nothing of its noise
_SILENT = 0.06  # of the share of the signal that the coil has in its best train
_BY_CHANCE = 6.0  # standard deviations of the noise's energy
_UNPREDICTABLE = 0.5  # a share of the energy: the others would predict a strong signal, but not noise
_SIGNAL_LIMIT = 30.0  # times the noise; brighter samples count no more, or the centre of k-space would decide alone
_SMOOTH_MM = 6.0  # along the readout, for the prediction's weights


def with_coils_mended(data: SliceData) -> SliceData:
    """`data` itself if all coils are sound, and else with what failed among its `faults`."""
    n_coils, unit = len(data.lines), float(abs(data.lines).max())
    trains = np.arange(len(data.rows)) // _USUAL_TRAIN if data.shots is None else data.shots
    if n_coils < _FEWEST_COILS or not unit or not trains.max():
        return data
    trains = trains * min(trains.max() + 1, _MOST_TRAINS) // (trains.max() + 1)
    lines = data.lines / np.float32(unit)
    levels = _noise_levels(lines, data.columns, trains)
    known = data.noise_covariance
    usual = np.quantile(levels, 0.75, axis=1) if known is None else known.diagonal().real / unit**2
    # A coil that gives only zeros is left out by the whitening.
    if (live := (usual > 0) & levels.any(1)).sum() < _FEWEST_COILS:
        return data
    usual = np.where(live, usual, np.inf)
    ratios = levels / usual[:, None]
    ratios /= np.median(ratios[live], axis=0).clip(min=1e-30)
    if known is None:
        ratios /= np.where(ratios > _SWITCHED_OFF, ratios, np.inf).min(1, keepdims=True).clip(max=1)
    noisy = ratios > _NOISIER
    silent = _silent(lines, levels, usual, trains) & live[:, None]
    if not 0 < (failed := (noisy | silent).any(1)).sum() <= live.sum() // 3:
        return data

    mended, faults, sources = lines.copy(), [], live & ~failed
    reference = data.calibration.lines.copy() if data.calibration else None
    for coil in np.flatnonzero(failed):
        # A coil may fail in the middle of the train before.
        beliefs = np.where(ndimage.binary_dilation(silent[coil]), 1e-3 * ~silent[coil], 1) / ratios[coil].clip(min=1)
        weights = _regression(lines[sources], lines[coil], beliefs[trains], data.grid.pixel_mm[1])
        predicted = _predicted(weights, lines[sources])
        left = _noise_levels((lines[coil] - predicted)[None], data.columns, trains)[0]
        missed, shown = (np.square(abs(each[silent[coil][trains]])).sum() for each in (predicted, lines[coil]))
        dropped = missed * _UNPREDICTABLE > shown - levels[coil][trains][silent[coil][trains]].sum() * lines.shape[2]
        if dropped or left[noisy[coil]].sum() > _UNPREDICTABLE * levels[coil, noisy[coil]].sum():
            level = np.median(levels[sources] / usual[sources, None]) * usual[coil] if known is not None else 0
            noise = np.random.default_rng(0).normal(size=(*predicted.shape, 2)) @ [1, 1j]
            mended[coil] = predicted + noise * np.sqrt((level or np.median(levels[sources])) / 2)
            if reference is not None:
                reference[coil] = _predicted(weights, reference[sources])
            faults.append(f"coil {coil + 1} of {n_coils} {'dropped out' if dropped else 'turned noisy'}")
    if not faults:
        return data
    mended *= unit * (1 if data.columns is None else data.columns.astype(np.float32))
    calibration = data.calibration and replace(data.calibration, lines=np.asarray(reference))
    return replace(data, lines=mended, calibration=calibration, faults=(*data.faults, *faults))


def _noise_levels(lines: np.ndarray, columns: np.ndarray | None, trains: np.ndarray) -> np.ndarray:
    """(coil, train): the noise variance, from the outer third of each readout, at its emptier positions."""
    measured = np.arange(lines.shape[2]) if columns is None else np.flatnonzero(columns)
    count = max(len(measured) // 3, 2)
    outer = measured[:count] if lines.shape[2] // 2 - measured[0] > len(measured) / 2 else measured[-count:]
    taper = np.hanning(count + 2)[1:-1].astype(np.float32) ** 0.5
    energies = abs(fft.ifft(lines[..., outer] * (taper / np.sqrt(np.mean(taper**2))), norm="ortho")) ** 2
    by_train = (energies[:, trains == train].reshape(len(lines), -1) for train in range(trains.max() + 1))
    thirds = [np.partition(each, each.shape[1] // 3, axis=1)[:, each.shape[1] // 3] for each in by_train]
    return np.stack(thirds, 1).astype(float) / np.log(1.5)


def _silent(lines: np.ndarray, levels: np.ndarray, usual: np.ndarray, trains: np.ndarray) -> np.ndarray:
    """Boolean (coil, train): where a coil clearly lacks the share of the signal that it has in another train."""
    n_columns, members = lines.shape[2], (trains[:, None] == np.arange(levels.shape[1])).astype(np.float32)
    energies = abs(lines[..., 3 * n_columns // 8 : 5 * n_columns // 8]) ** 2 / usual[:, None, None]
    levels = levels / usual[:, None]
    weights = 1 / (np.median(energies, axis=0) + _SIGNAL_LIMIT * np.median(levels) + 1e-30)
    signals = (energies * weights).sum(2) @ members - levels * (weights.sum(1) @ members)
    doubts = _BY_CHANCE * levels * np.sqrt(np.square(weights).sum(1) @ members)
    totals = (signals.clip(min=0) + 1e-30).sum(0)
    best = ((signals - doubts) / (totals + np.median(doubts, axis=0))).max(1, keepdims=True)
    return np.asarray(signals + doubts < _SILENT * best * (signals - doubts).clip(min=0).sum(0)) & (best > 0)


def _regression(sources: np.ndarray, target: np.ndarray, beliefs: np.ndarray, pixel_mm: float) -> np.ndarray:
    """Complex (read position, source): what predicts `target` (line, read) best, on lines with these weights."""
    profiles = fft.ifft(np.concatenate([sources, target[None]]), norm="ortho").astype(complex).transpose(2, 1, 0)
    energies = np.square(abs(profiles[..., :-1])).sum(2).mean(0)
    weights = beliefs / (energies + _SIGNAL_LIMIT * energies.min())
    products = profiles.conj().transpose(0, 2, 1) @ (profiles * weights[:, None])
    products = ndimage.gaussian_filter1d(products, _SMOOTH_MM / pixel_mm, axis=0, mode="wrap")
    ridge = 1e-6 * np.trace(products[:, :-1, :-1].mean(0)).real * np.eye(len(sources))
    return np.linalg.solve(products[:, :-1, :-1] + ridge, products[:, :-1, -1:])[..., 0]


def _predicted(weights: np.ndarray, sources: np.ndarray) -> np.ndarray:
    return fft.fft(np.einsum("xc,clx->lx", weights, fft.ifft(sources)))
