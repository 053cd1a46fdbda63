"""Notice a scan that was cut short. Gadgetron ends such a stream as if it were whole."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from holdstill.raw.header import Encoding, Header
from holdstill.raw.kinds import usual
from holdstill.raw.layout import flagged
from holdstill.raw.placement import line_numbers
from holdstill.spelling import counted

CALIBRATION_RUN = 6  # adjacent lines that count as a calibration region
DROPPED_ECHOES = 2  # that a sequence may leave out of an image


def longest_run(rows: np.ndarray) -> int:
    """The most adjacent rows among these."""
    breaks = np.flatnonzero(np.diff(np.unique(rows), prepend=-2 + rows.min(), append=rows.max() + 2) > 1)
    return int(np.diff(breaks).max())


def spacing(rows: np.ndarray) -> int:
    """The acceleration that the outer rows show."""
    gaps = np.diff(np.unique(rows))
    if not len(gaps):
        return 1
    outer = np.concatenate([gaps[: len(gaps) // 5 + 1], gaps[-(len(gaps) // 5) - 1 :]])
    if (least := int(np.quantile(outer, 0.25, method="lower"))) > 1:
        return least
    # With partial Fourier or many calibration lines, only the far end of one side is undersampled.
    return max((int(end[0]) for end in (gaps[:3], gaps[-3:]) if len(end) == 3 and not np.ptp(end)), default=1)


def acceleration(heads: np.ndarray) -> int:
    """That of one image. Each average may take other lines, which together would look fully sampled."""
    averages = heads["idx"]["average"]
    return spacing(line_numbers(heads[averages == usual(averages)]))


def has_ended(heads: np.ndarray, header: Header) -> bool:
    """Whether the scan's end is marked. Siemens gives the same mark to a prescan's end, and to each repetition's."""
    late = heads[-max(len(heads) // 100, 1) :]
    marked = late[flagged(late, "LAST_IN_MEASUREMENT")]
    if header.vendor == "siemens":
        marked = marked[
            marked["idx"]["repetition"] >= (header.number("encoding/encodingLimits/repetition/maximum") or 0)
        ]
    return bool(len(marked))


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
    if len(heads) < most_lines - (0 if breaks_off else max(DROPPED_ECHOES, 0.03 * most_lines)):
        return f"{counted(len(heads), 'line')} arrived, and other slices have {most_lines}"
    if averages[-1] < 0.9 * averages[0]:
        return f"the last average has {averages[-1]} of {averages[0]} lines"

    rows = np.unique(numbers)
    n_missing = len(absent_lines(rows, encoding)) + lines_beyond_the_ends(rows, encoding)
    # Where the stream breaks off, even one line is a cut.
    if n_missing > (0 if breaks_off else max(DROPPED_ECHOES, 0.03 * len(rows))):
        return f"{len(rows)} of about {len(rows) + n_missing} lines arrived"
    return ""


def absent_lines(rows: np.ndarray, encoding: Encoding) -> np.ndarray:
    """Those that regular sampling would have between these ascending ones."""
    step = _regular_step(rows, encoding)
    return np.array([row for low, high in pairwise(rows.tolist()) for row in range(low + step, high, step)], int)


def lines_beyond_the_ends(rows: np.ndarray, encoding: Encoding) -> int:
    """How many more the header promises there."""
    step, (first, last, _) = _regular_step(rows, encoding), encoding.limits.get("kspace_encoding_step_1", (0, 0, 0))
    ends = (rows[0] - first, last - rows[-1]) if last > first else ()
    return sum(int(short // step) for short in ends if short > max(2 * step, 0.04 * (last - first)))


def _regular_step(rows: np.ndarray, encoding: Encoding) -> int:
    # Missing trains widen the gaps too, but only to multiples, and they leave no whole calibration region.
    uncut = longest_run(rows) >= CALIBRATION_RUN or spacing(rows) % encoding.acceleration
    overruled = uncut and np.sum(np.diff(rows) == encoding.acceleration) < 3
    return encoding.acceleration if encoding.acceleration > 1 and not overruled else spacing(rows)


def missing_images(heads: np.ndarray, encoding: Encoding, *, one_of_many: bool = False) -> str:
    """Which of the slices, contrasts and repetitions that the header promises never began, or nothing.

    With `one_of_many`, a counter that has a single value may be the one by which the scan was dealt out.
    """
    for counter in ("slice", "contrast", "repetition"):
        first, last, _ = encoding.limits.get(counter, (0, 0, 0))
        count = len(np.unique(heads["idx"][counter]))
        if count <= last - first and not (one_of_many and count == 1):
            return f"{count} of {last - first + 1} {counter}s arrived"
    return ""


def without_zero_filled_ends(encoding: Encoding, lines: np.ndarray, unmeasured: np.ndarray) -> Encoding:
    """Lines that arrived as zeros beyond the measured ones are partial Fourier, and are not missed."""
    first, last, centre = encoding.limits.get("kspace_encoding_step_1", (0, 0, 0))
    numbers, zeros = line_numbers(lines), line_numbers(unmeasured)
    if last <= first or not len(zeros):
        return encoding
    first = int(numbers.min()) if zeros.min() < numbers.min() < centre else first
    last = int(numbers.max()) if zeros.max() > numbers.max() > centre else last
    return replace(encoding, limits=encoding.limits | {"kspace_encoding_step_1": (first, last, centre)})


def unkept_promises(header: Header, encoding: Encoding, lines: np.ndarray, whole: np.ndarray | None) -> list[str]:
    """Notes on what the header promises and no cut explains. `whole` are the lines of one complete image, if any."""
    notes = [
        f"the header promises a second {name}, as GE's converter may for any scan, and there is only one"
        for name in ("contrast", "repetition")
        if header.vendor == "ge"
        and header.number(f"encoding/encodingLimits/{name}/maximum") == 1
        and not np.ptp(lines["idx"][name])
    ]
    stated = header.text("encoding/parallelImaging/accelerationFactor/kspace_encoding_step_1")
    if stated and whole is not None and (shown := acceleration(whole)) != encoding.acceleration:
        notes.append(f"the lines show an acceleration of {shown}, not {encoding.acceleration} as the header says")
    return notes
