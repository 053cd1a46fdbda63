"""Notice readouts that were lost on the way, in a scan whose last one arrived.

Such a scan may have irregular sampling or a header that promises too much, so a shortfall needs a second sign.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from holdstill.raw.completeness import DROPPED_ECHOES, absent_lines, lines_beyond_the_ends
from holdstill.raw.header import Encoding
from holdstill.raw.layout import flagged
from holdstill.raw.placement import line_numbers
from holdstill.raw.timing import PAUSE, echo_step, unwrapped_ticks
from holdstill.spelling import counted

_TWICE = 1.7  # of the usual time from one train to the next
_PERIODIC = 0.7  # of the steps between the lines of one train


def skipped_readouts(heads: np.ndarray) -> int:
    """By the scanner's own count. None are skipped where a converter counts afresh, so 0 proves nothing."""
    counts = heads["scan_counter"][~flagged(heads, "IS_NOISE_MEASUREMENT")]
    return max(int(counts.max()) - len(heads), 0) if len(np.unique(counts)) > 0.9 * len(counts) else 0


def lost_lines(heads: np.ndarray, encoding: Encoding, most_lines: int, n_skipped: int) -> str:
    """What one image lacks, or nothing. `most_lines` is the count of the fullest slice of its series."""
    if len(heads) < most_lines - DROPPED_ECHOES:
        return f"{counted(len(heads), 'line')} arrived, and other slices have {most_lines}"
    averages = [heads[heads["idx"]["average"] == each] for each in np.unique(heads["idx"]["average"])]
    paused, rows = any(map(_has_idle_turn, averages)), np.unique(line_numbers(heads))
    gaps = np.diff(rows)
    in_calibration = rows[1:-2][(gaps[:-2] == 1) & (gaps[1:-1] == 2) & (gaps[2:] == 1)] + 1
    absent = np.union1d(absent_lines(rows, encoding), in_calibration)
    n_missing = len(absent) + lines_beyond_the_ends(rows, encoding)
    if n_missing > DROPPED_ECHOES and (paused or n_skipped >= n_missing):
        return f"{len(rows)} of about {len(rows) + n_missing} lines arrived"
    if len(absent) > DROPPED_ECHOES and _are_one_trains(absent, rows):
        return f"{len(rows)} of about {len(rows) + len(absent)} lines arrived"
    fewest, most = min(map(len, averages)), max(map(len, averages))
    if most - fewest > DROPPED_ECHOES and (paused or n_skipped >= most - fewest):
        return f"one average has {fewest} of {most} lines"
    return ""


def lost_images(lines: np.ndarray, encoding: Encoding, n_skipped: int, *, one_of_many: bool) -> tuple[str, list[str]]:
    """Which of the slices, contrasts, repetitions or averages were lost, and notes on those that were only promised."""
    notes: list[str] = []
    for counter in ("slice", "contrast", "repetition", "average"):
        first, last, _ = encoding.limits.get(counter, (0, 0, 0))
        values = np.unique(lines["idx"][counter]).astype(int)
        count, promised = len(values), last - first + 1
        if count >= promised or (one_of_many and count == 1):
            continue
        # Some converters write a count where the highest index belongs, or count from 1.
        only_the_top = np.ptp(values) < count and values[0] <= first + (count + 1 == promised > 2)
        if counter == "slice":
            only_the_top = only_the_top and count + 1 == promised > 2 and _fill_their_time(lines)
        if not only_the_top or 2 * n_skipped * count > len(lines):
            return f"{count} of {promised} {counter}s arrived", notes
        notes.append(f"the header promises {promised} {counter}s, and the scan ended with {count}")
    return "", notes


def _between_trains(lines: np.ndarray) -> np.ndarray:
    """The ticks from the start of each train to that of the next; none without usable stamps."""
    if (ticks := unwrapped_ticks(lines)) is None:
        return np.zeros(0)
    order = np.argsort(ticks, kind="stable")
    steps, slices = np.diff(ticks[order]), lines["idx"]["slice"][order]
    return np.diff(ticks[order][np.r_[True, (steps > PAUSE * echo_step(steps)) | (slices[1:] != slices[:-1])]])


def _has_idle_turn(lines: np.ndarray) -> bool:
    steps = _between_trains(lines)
    return len(steps) > 1 and bool(steps.max() > _TWICE * steps.min())


def _fill_their_time(lines: np.ndarray) -> bool:
    """Whether the trains follow each other so evenly that no other slice had a turn."""
    return len(_between_trains(lines)) > 1 and not _has_idle_turn(lines)


def _are_one_trains(absent: np.ndarray, rows: np.ndarray) -> bool:
    """A train takes every n-th line, or a band of them. The holes of variable-density sampling have no period."""
    strides = np.diff(np.searchsorted(np.union1d(rows, absent), absent))
    return Counter(strides.tolist()).most_common(1)[0][1] >= _PERIODIC * len(strides)
