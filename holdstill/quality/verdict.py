"""One line for the technologist: whether to scan again, how far the head moved, and what a reader should know."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from holdstill.data import SliceResult, TrainPose
from holdstill.quality.distances import furthest_apart_mm, in_plane_poses, largest_move, mean_displacement_mm

_WORTH_NAMING_MM, _STILL_MM = 0.3, 1.0
_UNSEEN_MM = 1.5  # half of the smallest lesion that counts
_MOST_RUNS = 4  # of slices that are named


@dataclass(frozen=True, eq=False)
class Stack:
    """Images that share a line: one stack of one echo, or all the slices that belong to none.

    `numbers` are theirs, as a reader counts them, and `motion` is in time order. `echo` counts from 1, and is 0 in a
    scan that has only one.
    """

    results: Sequence[SliceResult]
    numbers: Sequence[int]
    motion: Sequence[TrainPose]
    echo: int = 0

    @cached_property
    def is_trusted(self) -> bool:
        """Whether the data bear out the poses of at least half the slices."""
        estimated = [each for each in self.results if each.shots]
        doubted = (each.status == "rejected" and not any(shot.reliable for shot in each.shots) for each in estimated)
        return 2 * sum(doubted) <= len(estimated)

    @cached_property
    def counted_motion(self) -> Sequence[TrainPose]:
        """The trains that figures are taken from: the reliable ones, if they are at least half."""
        reliable = [train for train in self.motion if train.reliable]
        return reliable if 2 * len(reliable) >= len(self.motion) > 2 else self.motion

    @cached_property
    def motion_mm(self) -> float | None:
        """How far the head moved at most; None if motion was not estimated."""
        return max((round(furthest_apart_mm(each), 2) for each in self._courses), default=None)

    @property
    def mean_motion_mm(self) -> float | None:
        return (
            round(float(np.mean([mean_displacement_mm(each) for each in self._courses])), 3) if self._courses else None
        )

    @property
    def pose_spread_mm(self) -> float | None:
        """How far apart the poses lie that the images show; None unless they were solved as one head."""
        shown = [each.pose for each in self.results if each.pose]
        return round(furthest_apart_mm(shown), 2) if shown else None

    @property
    def has_tremor(self) -> bool:
        estimated = [each.tremor for each in self.results if each.search]
        return self.is_trusted and 2 * sum(estimated) > len(estimated)

    @cached_property
    def _courses(self) -> list[Sequence[TrainPose]]:
        return [*filter(None, [self.counted_motion]), *in_plane_poses(self.results)]

    def named(self, *qualities: str) -> str:
        """Such as "slices 1 to 3, 7", for those of these qualities; empty for none."""
        return _slices([n for n, each in zip(self.numbers, self.results, strict=True) if each.quality in qualities])


def make_verdict(stacks: Sequence[Stack], incomplete: str) -> str:
    """Of several stacks, it tells of the one that asks most of the technologist."""
    if len(stacks) == 1:
        return " ".join([_advice(stacks, incomplete), *_findings(stacks[0])])

    def badness(stack: Stack) -> tuple[int, bool, float]:
        errors = (each.even_error_fraction or 0 for each in stack.results)
        return urgency(_advice([stack], "")), bool(stack.named("blurred")), max(errors)

    worst = max(stacks, key=badness)
    findings, echo = _findings(worst), f" (echo {worst.echo})" * bool(worst.echo)
    where = f"Of {len(stacks)} stacks, that of {_slices(worst.numbers)}{echo} fared worst."
    alike = all(_findings(each) == findings for each in stacks)
    return " ".join([_advice(stacks, incomplete), *[where] * (bool(findings) and not alike), *findings])


def verdict_code(stacks: Sequence[Stack], incomplete: str) -> str:
    """The verdict in one word, for tables."""
    results = [each for stack in stacks for each in stack.results]
    statuses, qualities = {each.status for each in results}, {each.quality for each in results}
    codes = {
        "incomplete": bool(incomplete),
        "noise": "noise" in qualities,
        "rejected": "rejected" in statuses,
        "unchecked": "uncorrected" in statuses,
        "blurred": "blurred" in qualities,
        "corrected": "corrected" in statuses,
    }
    return next((code for code, holds in codes.items() if holds), "still")


def provisional_line(motion: Sequence[TrainPose], *, trouble: bool, whole: bool) -> str:
    """What can be said from the coarse poses of one stack, of all its trains if `whole`."""
    last_s = max(motion, key=lambda train: train.time_s or train.shot).time_s
    source = "" if whole else ", from the first trains" if last_s is None else f", from the first {last_s:.0f} s"
    outlook = "Some slices may not be corrected." if trouble else "No trouble is expected."
    reach_mm = furthest_apart_mm(motion)
    return f"Provisional{source}: the head moved by up to {reach_mm:.1f} mm. {outlook} The verdict follows."


def urgency(verdict: str) -> int:
    """Higher for a verdict that asks more of the technologist."""
    beginnings = ("No need to scan again:", "Check", "Consider", "Scan again")
    return max((rank for rank, words in enumerate(beginnings, 1) if verdict.startswith(words)), default=0)


def _advice(stacks: Sequence[Stack], incomplete: str) -> str:
    results, code = [each for stack in stacks for each in stack.results], verdict_code(stacks, incomplete)

    def share(status: str) -> str:
        count = sum(each.status == status for each in results)
        return "the slice" if len(results) == 1 else f"{count} of {len(results)} slices"

    if code == "incomplete":
        return "Scan again: the scan is incomplete."
    if all(each.quality == "noise" for each in results):
        return "Scan again: there is no signal, only noise."
    if code in ("noise", "rejected"):
        in_vain = code == "rejected" and all(each.has_tremor for each in stacks if each.named("moved", "unexplained"))
        shaken = in_vain and any(each.has_tremor for each in stacks)
        advice = "Check the images by eye" if shaken else "Consider scanning again"
        return f"{advice}: {share('rejected')} could not be corrected."
    if code == "unchecked":
        return f"Check the images by eye: {share('uncorrected')} could not be checked for motion."
    moved = any(each.status == "corrected" for each in results)
    return "No need to scan again" + (": the motion was corrected." if moved else ".")


def _findings(stack: Stack) -> list[str]:
    results, lone = stack.results, len(stack.results) == 1
    sentences = _how_far(stack)
    if stack.has_tremor:
        sentences.append("It shook throughout, as with a tremor, so a second scan is unlikely to be better.")
    if (noise := stack.named("noise")) and not all(each.quality == "noise" for each in results):
        sentences.append(f"There is little but noise in {noise}.")
    if (unexplained := stack.named("unexplained")) and not stack.has_tremor:
        whose = "The data" if lone else f"The data of {unexplained}"
        sentences.append(f"{whose} do not fit a rigid head, which a fault of the scanner or the file can also cause.")
    if blurred := stack.named("blurred"):
        moved = any(each.status == "corrected" and each.quality == "blurred" for each in results)
        sentences.append(f"Some {'blur is' if moved else 'artefacts are'} left{f' in {blurred}' * (not lone)}.")
    elif {each.quality for each in results} - {"air"} == {"sharp"} and any(
        each.status == "corrected" for each in results
    ):
        sentences.append(f"The {'image is' if lone else 'images are'} as good as a still scan's.")
    if stack.is_trusted and (gaps := [n for n, each in enumerate(results[:-1]) if each.unseen_mm > _UNSEEN_MM]):
        widest = max(gaps, key=lambda n: results[n].unseen_mm)
        low, high = sorted(stack.numbers[widest : widest + 2])
        others = f", and less in {len(gaps) - 1} more gap{'s' * (len(gaps) > 2)}" * (len(gaps) > 1)
        sentences.append(
            f"Between slices {low} and {high}, up to {results[widest].unseen_mm:.1f} mm more tissue than planned is in "
            f"no slice{others}."
        )
    faults = dict.fromkeys(fault for each in results for fault in each.faults)
    return [*sentences, *(f"{fault.capitalize()}: have it checked." for fault in faults)]


def _how_far(stack: Stack) -> list[str]:
    estimated = [each for each in stack.results if each.search]
    if not estimated or (reach_mm := stack.motion_mm) is None:
        return []
    if all(each.status == "still" or (each.status == "rejected" and each.quality != "moved") for each in estimated):
        if any(each.status == "still" for each in estimated) and reach_mm <= _STILL_MM:
            return ["The head held still."]
        if all(each.status == "still" for each in estimated):
            # A coarse or noisy scan is not harmed by a move that would spoil a fine one.
            sure = [train for train in stack.motion if train.reliable]
            reach_mm = furthest_apart_mm(sure) if sure else 0
            shown = f"The head moved by up to {reach_mm:.1f} mm, too little to show."
            return [shown if reach_mm > _STILL_MM else "The head held still."]
    if not stack.is_trusted:
        return [f"The head may have moved by about {reach_mm:.1f} mm, but the data do not bear that figure out."]
    if len(motion := stack.counted_motion) > 1:
        train = largest_move(motion)
        when = f"in shot {train.shot}" if train.time_s is None else f"{train.time_s:.0f} s into the scan"
        return [f"The head moved by up to {reach_mm:.1f} mm{f', most of all {when}' * (reach_mm > _WORTH_NAMING_MM)}."]
    where = "slices" if len(stack.results) > 1 else "slice"
    return [f"In the plane of the {where} it moved by up to {reach_mm:.1f} mm; other motion was not corrected."]


def _slices(numbers: Sequence[int]) -> str:
    ordered = np.unique(numbers)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1) if len(ordered) else []
    if len(runs) > _MOST_RUNS:
        return f"{len(ordered)} slices between {ordered[0]} and {ordered[-1]}"
    words = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)
    return words and f"slice{'s' * (len(ordered) > 1)} {words}"
