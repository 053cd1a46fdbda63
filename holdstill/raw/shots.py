"""Tell which echo train each readout of a slice belongs to. No converter writes that down."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from holdstill.raw.timing import PAUSE, echo_step, unwrapped_ticks
from holdstill.settings import Settings


@dataclass(frozen=True, eq=False)
class Shots:
    """The trains of one slice.

    Attributes
    ----------
    order
        Integer (line,): the permutation that puts the readouts in the order of their acquisition.
    labels
        Integer (line,), in that order: readouts with one label are one train. None when `obstacle` says why not.
    evidence, agreeing, disagreeing
        The clue that was used, and what the other clues said of it.
    """

    order: np.ndarray
    labels: np.ndarray | None
    evidence: str = ""
    agreeing: tuple[str, ...] = ()
    disagreeing: tuple[str, ...] = ()
    obstacle: str = ""


def tell_shots(heads: np.ndarray, arrivals: np.ndarray, header_train_length: int | None, settings: Settings) -> Shots:
    """The trains of one slice's image lines. `arrivals` count the echoes of all slices, and readouts may share one."""
    _, firsts, echoes = np.unique(arrivals, return_index=True, return_inverse=True)
    of_echoes = heads[firsts]
    if len(firsts) < len(heads):  # either of an echo's readouts may come first
        of_echoes["idx"]["contrast"] = of_echoes["idx"]["set"] = 0
    shots = _weigh_clues(of_echoes, arrivals[firsts], header_train_length, settings)
    ranks = np.argsort(shots.order)[echoes]
    order = np.argsort(ranks, kind="stable")
    return replace(shots, order=order, labels=None if shots.labels is None else shots.labels[ranks[order]])


def _weigh_clues(heads: np.ndarray, arrivals: np.ndarray, header_train_length: int | None, settings: Settings) -> Shots:
    ticks = unwrapped_ticks(heads)
    order = np.arange(len(heads)) if ticks is None else np.argsort(ticks, kind="stable")
    counters, arrivals = heads["idx"][order], arrivals[order]
    lines, segments = counters["kspace_encode_step_1"].astype(int), counters["segment"].astype(int)
    # A train may span two contrasts, but never two averages or repetitions.
    passes = _labels(*(counters[name] for name in ("average", "repetition", "phase", "set")))
    images = _labels(passes, counters["contrast"])
    by_line = all((np.diff(lines[images == image]) > 0).all() for image in range(images.max() + 1))
    by_line |= all((np.diff(lines[images == image]) < 0).all() for image in range(images.max() + 1))
    train_length = settings.echo_train_length or header_train_length

    clues = {
        "time": None if ticks is None else _by_time(ticks[order]),
        "segment": segments if np.ptp(segments) else None,
        "echo-index": _by_echo_index(_labels(segments, counters["contrast"]), passes) if np.ptp(segments) else None,
        "interleaving": _by_interleaving(arrivals, train_length),
        "train-length": _by_train_length(lines, passes, train_length, settings),
        "line-order": _by_line_order(lines, passes, train_length),
    }
    trusted = ["time"]
    if not by_line:  # in a file sorted by line, the order of readouts gives shots that are plausible and wrong
        trusted += ["echo-index" if segments_are_echoes(segments) else "segment", "interleaving", "train-length"]
    found = {name: _labels(labels, passes) for name, labels in clues.items() if labels is not None}
    trusted = [name for name in trusted if name in found]

    if settings.shots_from != "auto":
        chosen: str | None = settings.shots_from
    elif settings.echo_train_length and "train-length" in found and not (by_line and "time" not in found):
        chosen = "train-length"
    else:
        chosen = next(iter(trusted), None)
    if chosen not in found:
        return Shots(order, None, obstacle=_missing_setting(settings, by_line))
    agreeing = tuple(name for name in trusted if name != chosen and np.array_equal(found[name], found[chosen]))
    disagreeing = tuple(name for name in trusted if name != chosen and name not in agreeing)
    return Shots(order, found[chosen], chosen, agreeing, disagreeing)


def segments_are_echoes(segments: np.ndarray) -> bool:
    """Siemens counts the echoes of a train in `segment`, which then changes at nearly every readout."""
    return len(segments) > 1 and bool(np.mean(segments[1:] != segments[:-1]) > 0.7)


def renumbered(values: np.ndarray) -> np.ndarray:
    """Equal values, or equal rows, get equal numbers, counted from 0 as they first appear."""
    _, first, inverse = np.unique(values, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse.ravel()]


def _labels(*columns: np.ndarray) -> np.ndarray:
    return renumbered(np.stack(columns, axis=1).astype(int))


def _missing_setting(settings: Settings, by_line: bool) -> str:
    if settings.shots_from in ("train-length", "line-order"):
        return f"shots_from={settings.shots_from} needs the setting echo_train_length (--echo-train-length)"
    if settings.shots_from != "auto":
        return f"the readouts show no shots by {settings.shots_from}; change the setting shots_from (--shots-from)"
    if by_line:
        return (
            "the shots cannot be told, as the readouts are sorted by line and have no usable time stamps: set "
            "echo_train_length (--echo-train-length), and shots_from to line-order if shot j of S took every S-th "
            "line, or to train-length if each shot took adjacent lines"
        )
    return "no time stamps, segments or slice order tell the shots: set echo_train_length (--echo-train-length)"


def _from_starts(starts: np.ndarray) -> np.ndarray | None:
    """Labels from "this readout starts a train", given for all but the first; None if none does."""
    return np.concatenate([[0], np.cumsum(starts)]) if starts.any() else None


def _by_time(ticks: np.ndarray) -> np.ndarray | None:
    steps = np.diff(ticks)
    return _from_starts(steps > PAUSE * echo_step(steps))


def _by_echo_index(echoes: np.ndarray, passes: np.ndarray) -> np.ndarray | None:
    starts, seen = np.diff(passes, prepend=passes[0]) != 0, set[int]()
    rising = np.mean(np.diff(echoes) > 0) > 0.6
    for place, echo in enumerate(echoes.tolist()):
        starts[place] |= echo in seen or (place > 0 and rising and echo < min(seen))
        seen = {echo} if starts[place] else seen | {echo}
    return _from_starts(starts[1:])


def _by_interleaving(arrivals: np.ndarray, train_length: int | None) -> np.ndarray | None:
    labels = _from_starts(np.diff(arrivals) != 1)
    if labels is None:
        return None
    lengths = np.bincount(labels)
    # A run much longer than a train holds several, as when each average finishes one slice before the next.
    longest = 1.5 * train_length if train_length else min(1.7 * np.median(lengths), 64)
    return labels if np.median(lengths) > 1 and lengths.max() <= longest else None


def _by_train_length(
    lines: np.ndarray, passes: np.ndarray, length: int | None, settings: Settings
) -> np.ndarray | None:
    if not length:
        return None
    labels = np.zeros(len(lines), int)
    for each in range(passes.max() + 1):
        own = lines[passes == each]
        chunks = np.arange(len(own)) // length
        if len(own) % length and len(own) > length:
            # Some train is short. Where the lines start over tells which; failing that, only a user's word does.
            steps = np.sign(np.diff(own))
            restarts = _from_starts(steps != np.sign(steps.sum()))
            if (
                restarts is not None
                and np.bincount(restarts).max() == length
                and np.bincount(restarts).min() > length / 2
            ):
                chunks = restarts
            elif not settings.echo_train_length and (steps[length:] != steps[:-length]).any():
                return None
        labels[passes == each] = chunks
    return labels


def _by_line_order(lines: np.ndarray, passes: np.ndarray, length: int | None) -> np.ndarray | None:
    if not length:
        return None
    labels = np.zeros(len(lines), int)
    for each in range(passes.max() + 1):
        ranks = np.unique(lines[passes == each], return_inverse=True)[1]
        labels[passes == each] = ranks % -(-(ranks.max() + 1) // length)
    return labels
