"""When each readout was measured. ISMRMRD gives time stamps no unit, and every clock wraps somewhere."""

from __future__ import annotations

import math

import numpy as np

from holdstill.data import USUAL_ECHO_SPACING_S
from holdstill.raw.echoes import first_of_each_echo
from holdstill.raw.header import Header
from holdstill.raw.scan import RawScan

PAUSE = 5  # a step of this many echo spacings starts a train
_TICKS_S = (2.5e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
_PERIODS = sorted(
    {1 << bits for bits in range(16, 33)}
    | {10**digits for digits in range(5, 10)}
    | {round(seconds / tick_s) for seconds in (3600, 86_400) for tick_s in _TICKS_S if seconds / tick_s < 1 << 32}
)
ECHO_RANGE_S = (0.0015, 0.1)
_VENDOR_TICKS_S = {"siemens": 2.5e-3, "ge": 1e-3}


def unwrapped_ticks(heads: np.ndarray) -> np.ndarray | None:
    """Int64 (readout,): stamps that run on where the clock wrapped; None when they do not resolve single echoes."""
    ticks = heads["acquisition_time_stamp"].astype(np.int64)
    if len(ticks) < 2 or len(np.unique(ticks)) <= 0.9 * len(ticks):
        return None
    period, steps = next(each for each in _PERIODS if each > ticks.max()), np.diff(ticks)
    if period == 1 << 32 and echo_step(abs(steps)) > period / 2000:
        return None  # so fine a clock wraps within the pause between two trains
    wraps = np.rint(-steps / period).astype(np.int64)
    if not wraps.any():
        return ticks
    bridged = steps + period * wraps
    unwrapped = ticks[0] + np.concatenate([[0], np.cumsum(bridged)])
    # A file sorted by line or slice steps back too, but bridging its steps only makes the scan longer.
    shorter = np.ptp(unwrapped) < np.ptp(ticks)
    many_turns = period & (period - 1) == 0 and 0 < bridged.min() <= bridged.max() <= 1.5 * steps.max() < period / 4
    return unwrapped if shorter or many_turns else ticks


def echo_step(steps: np.ndarray) -> float:
    """The usual one among the steps between neighbours in time."""
    return float(np.quantile(steps[steps > 0], 0.4))


def readout_times_s(scan: RawScan, lines: np.ndarray) -> np.ndarray | None:
    """Float (line,): seconds from the earliest of these image lines to each; None when the stamps are unusable."""
    firsts, echoes = np.unique(first_of_each_echo(scan.heads[lines], scan.header), return_inverse=True)
    heads = scan.heads[lines[firsts]]
    ticks = unwrapped_ticks(heads)
    if ticks is None or np.ptp(ticks) < 1.2 * len(ticks):  # a counter of readouts is no clock
        return None
    slices = heads["idx"]["slice"]
    tick_s = _tick_s(scan.header, [np.sort(ticks[slices == each]) for each in np.unique(slices)])
    return None if tick_s is None else (ticks - ticks.min())[echoes] * tick_s


def _tick_s(header: Header, by_slice: list[np.ndarray]) -> float | None:
    """Headers may describe another sequence, as Pulseq's do, so their times count only where a usual tick fits them."""
    steps = np.concatenate([np.diff(each) for each in by_slice])
    if not steps.any():
        return None
    longest = PAUSE * echo_step(steps)
    echo = float(steps[steps <= longest].mean())  # the mean undoes the rounding to whole ticks
    between = np.concatenate([np.diff(each[np.diff(each, prepend=-np.inf) > longest]) for each in by_slice])
    repetition = float(np.median(between)) if len(between) else echo
    by_repetition = (header.number("sequenceParameters/TR") or 0) / 1000 / repetition
    by_echo = (header.number("sequenceParameters/echo_spacing") or 0) / 1000 / echo

    plausible = [each for each in _TICKS_S if ECHO_RANGE_S[0] <= echo * each <= ECHO_RANGE_S[1]]
    for stated in (by_repetition, by_echo):
        for tick_s in plausible if len(between) else _TICKS_S:
            if math.isclose(stated, tick_s, rel_tol=0.1):
                return tick_s
    if by_echo > 0 and math.isclose(by_repetition, by_echo, rel_tol=0.1):
        return by_repetition
    if (own := _VENDOR_TICKS_S.get(header.vendor)) in plausible:
        return own
    return min(plausible, key=lambda each: abs(math.log(echo * each / USUAL_ECHO_SPACING_S)), default=None)
