"""Mend counters that a converter left out, and name those that make no sense, lest the patient be blamed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from holdstill.errors import InputError
from holdstill.raw.header import Encoding
from holdstill.raw.kinds import Kind, maybe_image_lines
from holdstill.raw.layout import LIMITS, LOW_GAIN_FLAG, flagged
from holdstill.raw.placement import line_numbers
from holdstill.raw.scan import RawScan
from holdstill.raw.shots import renumbered
from holdstill.raw.survey import Survey

IMAGE_COUNTERS = ("repetition", "phase", "set", "contrast", "slice")
_SAME_PLACE_MM = 0.3
_LEVER_MM = 50.0  # makes a turn of the slice count like a shift
_N_BRIGHTEST = 8


def zero_filled(heads: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Boolean (readout,): the empty ones, but for the lines of an image that has no others."""
    if not empty.any():
        return empty
    lines, images = maybe_image_lines(heads), renumbered(_counters(heads, *IMAGE_COUNTERS))
    return empty & (~lines | np.isin(images, images[lines & ~empty]))


def slices_by_position(scan: RawScan, kinds: np.ndarray) -> RawScan:
    """The scan with its slices numbered as they first appear, if only their positions tell them apart."""
    heads = scan.heads[kinds == Kind.IMAGE]
    n_distinct = _n_distinct(heads)
    if n_distinct > 0.75 * len(heads):
        return scan  # a scanner that follows the head moves a slice too, but does not measure its lines again
    places, inverse = np.unique(_places(scan.heads), axis=0, return_inverse=True)
    inverse = inverse.ravel()
    centres = places[:0]
    for place in places[list(dict.fromkeys(inverse[kinds == Kind.IMAGE].tolist()))]:
        if len(centres) > LIMITS["the number of images"]:
            return scan
        if not (abs(centres - place).max(1) < _SAME_PLACE_MM).any():
            centres = np.vstack([centres, place])
    mended = scan.heads.copy()
    mended["idx"]["slice"] = np.array([abs(centres - place).max(1).argmin() for place in places])[inverse]
    lines = mended[kinds == Kind.IMAGE]
    # Each place must hold a whole image: averages at positions that follow the head hold a train each.
    n_lines = len(np.unique(_counters(lines, "slice", "kspace_encode_step_1"), axis=0)) / len(centres)
    if _n_distinct(lines) < 1.3 * n_distinct or n_lines < 0.6 * len(np.unique(line_numbers(heads))):
        return scan
    note = f"the slice counter does not tell the slices apart, so {len(centres)} slices were told by their positions"
    return replace(scan, heads=mended, notes=(*scan.notes, note))


def check_counters(heads: np.ndarray, encoding: Encoding) -> list[str]:
    """Notes on the image lines of one encoding space. Raises `InputError` if their counters cannot give an image."""
    numbers, repeats = line_numbers(heads), len(heads) / _n_distinct(heads)
    blame = "the labels are at fault: set them in the sequence or the converter"
    if repeats >= 1.9 and np.ptp(numbers) < encoding.encoded.matrix[0] / 3:
        span = f"from {numbers.min()} to {numbers.max()}" if np.ptp(numbers) else str(numbers[0])
        raise InputError(
            f"the line numbers (kspace_encode_step_1) are all {span} and repeat, for a matrix of "
            f"{encoding.encoded.matrix[0]} lines; {blame}"
        )
    if np.ptp(numbers) >= LIMITS["the matrix"]:
        raise InputError(
            f"the line numbers (kspace_encode_step_1) reach from {numbers.min()} to {numbers.max()}, "
            f"past the limit of {LIMITS['the matrix']} lines; {blame}"
        )
    for counter in IMAGE_COUNTERS:
        first, last, _ = encoding.limits.get(counter, (0, 0, 0))
        count = len(np.unique(heads["idx"][counter]))
        if count == 1 and last > first and repeats >= max(1.9, 0.9 * (last - first + 1)):
            raise InputError(
                f"the header has {last - first + 1} {counter}s, and each line comes {repeats:.0f} times with the same "
                f"{counter} counter and position; {blame}"
            )
        if count > max(last - first + 1, len(heads) / 3, 8):
            raise InputError(f"the {counter} counter takes {count} values in {len(heads)} readouts; {blame}")
    repeated = f"each line comes {repeats:.0f} times with the same counters, and these were taken for averages"
    return [repeated] if repeats >= 1.9 else []


def scrambled(heads: np.ndarray, found: Survey, images: Sequence[tuple[np.ndarray, np.ndarray | None]]) -> str:
    """Why the line numbers cannot be places in k-space; empty if they can. `images` has the lines and shots of each.

    K-space is brightest in one place. Motion hardly changes a line's brightness, so it cannot scatter that place.
    """
    verdicts = []
    for lines, shots in images:
        low = flagged(heads[lines], LOW_GAIN_FLAG)
        alike = low == (low.mean() > 0.5)  # low-gain lines are dark until they are restored
        own, shots = lines[alike], (0 * lines if shots is None else shots)[alike]
        verdicts.append(_is_scattered(line_numbers(heads[own]), shots, found.peak[own], found.floor[own]))
    if verdicts.count(True) <= verdicts.count(False):
        return ""
    return (
        "the line numbers (kspace_encode_step_1) are not places in k-space, since the brightest lines lie scattered "
        "among dark ones, as when lines are numbered by arrival. The labels are at fault and the image means nothing: "
        "set them in the sequence or the converter"
    )


def _is_scattered(numbers: np.ndarray, shots: np.ndarray, peaks: np.ndarray, floors: np.ndarray) -> bool | None:
    """None when too few lines stand out from the noise."""
    first = np.unique(numbers, return_index=True)[1]
    shots, peaks, floors = shots[first], peaks[first], floors[first]
    echoes = np.flatnonzero(peaks > 8 * floors)  # a burst of noise is bright too, but has no peak
    if len(echoes) < _N_BRIGHTEST:
        return None
    brightest = np.sort(echoes[np.argsort(peaks[echoes])[-_N_BRIGHTEST:]])
    between = np.setdiff1d(np.arange(brightest[1], brightest[-2]), brightest)
    between = between[np.isin(shots[between], shots[brightest])]  # motion can darken a whole train
    bright = np.minimum([peaks[shots == shot].max() for shot in shots[between]], np.median(peaks[brightest]))
    return bool(np.sum(peaks[between] < bright / 30) >= max(_N_BRIGHTEST, len(between) / 3))


def _counters(heads: np.ndarray, *names: str) -> np.ndarray:
    return np.stack([heads["encoding_space_ref"], *(heads["idx"][name] for name in names)], axis=1)


def _n_distinct(heads: np.ndarray) -> int:
    return len(np.unique(_counters(heads, *IMAGE_COUNTERS, "average", "kspace_encode_step_1"), axis=0))


def _places(heads: np.ndarray) -> np.ndarray:
    """Float (readout, 6): position and normal, in mm."""
    places = np.hstack([heads["position"], heads["slice_dir"].astype(float) * _LEVER_MM])
    return np.nan_to_num(places, posinf=0, neginf=0)
