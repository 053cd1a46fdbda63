"""Notice a scan that was cut short. Gadgetron ends such a stream as if it were whole."""

from __future__ import annotations

import numpy as np

from holdstill.raw.header import Encoding
from holdstill.raw.layout import flagged
from holdstill.raw.placement import line_numbers


def longest_run(rows: np.ndarray) -> int:
    """The most adjacent rows among these."""
    breaks = np.flatnonzero(np.diff(np.unique(rows), prepend=-2 + rows.min(), append=rows.max() + 2) > 1)
    return int(np.diff(breaks).max())


def spacing(rows: np.ndarray) -> int:
    """The acceleration that the outer rows show."""
    gaps = np.diff(np.unique(rows))
    outer = np.concatenate([gaps[: len(gaps) // 5 + 1], gaps[-(len(gaps) // 5) - 1 :]])
    return int(np.quantile(outer, 0.25, method="lower")) if len(gaps) else 1


def missing_lines(heads: np.ndarray, encoding: Encoding, most_lines: int, breaks_off: bool) -> str:
    """What one image lacks, or nothing.

    `most_lines` is the count of the fullest image like it. With `breaks_off`, the stream ends inside a train.
    """
    numbers, averages = line_numbers(heads), np.bincount(heads["idx"]["average"])
    averages = averages[averages > 0]
    first, last, _ = encoding.limits.get("average", (0, 0, 0))
    if len(averages) <= last - first:
        return f"{len(averages)} of {last - first + 1} averages arrived"
    # GE's converter marks the highest line whenever it comes, so there the mark says nothing.
    if flagged(heads[-1:], "LAST_IN_SLICE")[0] and numbers[-1] != numbers.max():
        return ""
    if len(heads) < most_lines - (0 if breaks_off else max(2, 0.03 * most_lines)):
        return f"{len(heads)} lines arrived, and other slices have {most_lines}"
    if averages[-1] < 0.9 * averages[0]:
        return f"the last average has {averages[-1]} of {averages[0]} lines"

    rows = np.unique(numbers)
    step = encoding.acceleration if encoding.acceleration > 1 else spacing(rows)
    n_missing = int((-(-np.diff(rows) // step) - 1).sum())
    first, last, _ = encoding.limits.get("kspace_encoding_step_1", (0, 0, 0))
    for short in (rows[0] - first, last - rows[-1]) if last > first else ():
        n_missing += int(short // step) if short > max(2 * step, 0.04 * (last - first)) else 0
    # A sequence may drop an echo or two. Where the stream breaks off, even one is a cut.
    if n_missing > (0 if breaks_off else max(2, 0.03 * len(rows))):
        return f"{len(rows)} of about {len(rows) + n_missing} lines arrived"
    return ""


def missing_images(heads: np.ndarray, encoding: Encoding) -> str:
    """Which of the slices, contrasts and repetitions that the header promises never began, or nothing."""
    for counter in ("slice", "contrast", "repetition"):
        first, last, _ = encoding.limits.get(counter, (0, 0, 0))
        if (count := len(np.unique(heads["idx"][counter]))) <= last - first:
            return f"{count} of {last - first + 1} {counter}s arrived"
    return ""
