"""The JSON report. It holds no patient identifiers, and no file's name but that of the weights."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, get_args

from holdstill.data import EchoPose, ScanResult, SliceResult, Status, TrainPose
from holdstill.export.images import FIGURES
from holdstill.export.provenance import provenance
from holdstill.quality.verdict import Stack, make_verdict, verdict_code
from holdstill.raw.plan import ScanPlan
from holdstill.raw.summary import describe_image, describe_protocol
from holdstill.settings import Settings

FORMAT = 1
_OF_SLICES = ("search", "quality", *FIGURES)
_OF_STACKS = ("motion_mm", "mean_motion_mm", "pose_spread_mm")


def sum_up(plan: ScanPlan, results: Sequence[SliceResult], settings: Settings, note: str = "") -> ScanResult:
    """The results with their report, which has one entry for each image, in the plan's order."""
    motion, members = _in_time_order(plan, results), members_of_stacks(plan)
    rank = {id(train): number for number, train in enumerate(motion)}
    stacks = [
        Stack(
            [results[index] for index in own],
            [plan.images[index].number for index in own],
            sorted((train for index in own for train in results[index].motion), key=lambda train: rank[id(train)]),
            _echo_of(plan, own),
        )
        for own in members
    ]
    verdict, places = (
        make_verdict(stacks, plan.incomplete),
        {n: place for place, own in enumerate(members) for n in own},
    )
    slices = [
        describe_image(image)
        | {"number": image.number, "stack": places[index], "status": result.status, "reason": result.reason}
        | {"seconds": round(result.seconds, 3)}
        | {name: getattr(result, name) for name in _OF_SLICES}
        | {"shots": [asdict(shot) for shot in result.shots]}
        for index, (image, result) in enumerate(zip(plan.images, results, strict=True))
    ]
    entries = [_describe_stack(each, plan.incomplete) for each in stacks]
    report = {
        "format": FORMAT,
        "method": settings.method,
        "provenance": provenance(settings),
        "verdict": verdict,
        "verdict_code": verdict_code(stacks, plan.incomplete),
        **{name: max((each[name] for each in entries if each[name] is not None), default=None) for name in _OF_STACKS},
        "stacks": entries,
        "protocol": describe_protocol(plan),
        "incomplete": plan.incomplete,
        "notes": [
            *plan.notes,
            *_notes_on_the_shots(plan),
            *_notes_on_estimation(plan, results, settings),
            *[note] * bool(note),
        ],
        "slices": slices,
    }
    if motion:
        report["motion"] = [_describe_pose(each) for each in motion]
    return ScanResult(tuple(results), report, motion, verdict)


def members_of_stacks(plan: ScanPlan) -> list[list[int]]:
    """The images of each of the report's `stacks`. Those that have no neighbour share the last."""
    stacks = [group.members for group in plan.groups if len(group.members) > 1]
    others = [group.members[0] for group in plan.groups if len(group.members) == 1]
    return [*stacks, *filter(None, [others])]


def _echo_of(plan: ScanPlan, members: list[int]) -> int:
    every, own = sorted({image.key.contrast for image in plan.images}), {plan.images[n].key.contrast for n in members}
    return every.index(own.pop()) + 1 if len(every) > len(own) == 1 else 0


def _describe_stack(stack: Stack, incomplete: str) -> dict[str, Any]:
    shown = {each.pose for each in stack.results if each.pose}
    return {
        "numbers": list(stack.numbers),
        "verdict": make_verdict([stack], incomplete),
        "verdict_code": verdict_code([stack], incomplete),
        **{name: getattr(stack, name) for name in _OF_STACKS},
        "motion_trusted": stack.is_trusted,
        "tremor": stack.has_tremor,
        "pose": _describe_pose(shown.pop()) if len(shown) == 1 else None,
    }


def _describe_pose(pose: TrainPose) -> dict[str, Any]:
    return asdict(pose) | {name: list(getattr(pose, name)) for name in ("shift_mm", "rotation_deg")}


def _in_time_order(plan: ScanPlan, results: Sequence[SliceResult]) -> tuple[TrainPose, ...]:
    trains = [
        (train.time_s or 0, image.lines[image.shots == train.shot].mean(), train)
        for image, result in zip(plan.images, results, strict=True)
        for train in result.motion
    ]
    return tuple(each[2] for each in sorted(trains, key=lambda each: each[:2]))


def trains_by_stack(plan: ScanPlan, result: ScanResult) -> Iterator[tuple[list[int], list[tuple[int, TrainPose]]]]:
    """Each stack that was solved as one head: its images' indices, and its trains in time order with their image's."""
    # A train's counters do not tell all stacks apart, so the trains are taken from the slices themselves.
    rank = {id(train): number for number, train in enumerate(result.motion)}
    for group, _ in plan.groups:
        if trains := [(index, train) for index in group for train in result.slices[index].motion]:
            yield group, sorted(trains, key=lambda pair: rank[id(pair[1])])


def echoes_of(result: ScanResult, trains: Sequence[tuple[int, TrainPose]]) -> list[EchoPose]:
    """Those of a stack's `trains`, as `trains_by_stack` gives them."""
    return [echo for index, train in trains for echo in result.slices[index].echo_motion if echo.shot == train.shot]


def _notes_on_the_shots(plan: ScanPlan) -> list[str]:
    kinds = dict.fromkeys((image.trains.evidence, image.trains.disagreeing) for image in plan.images)
    return [
        f"the shots were told by {evidence}, and this evidence disagreed: {', '.join(others)}"
        for evidence, others in kinds
        if evidence and others
    ]


def _notes_on_estimation(plan: ScanPlan, results: Sequence[SliceResult], settings: Settings) -> list[str]:
    searches, notes = [result.search for result in results], []
    stacks = [group for group in plan.groups if sum(searches[index] is not None for index in group.members) > 1]
    if "stack" in searches:
        if plan.times_s is None:
            notes.append("there are no usable time stamps, so the order of arrival was taken for the order in time")
        if taken_mm := next(filter(None, (group.assumed_thickness_mm for group in stacks)), None):
            notes.append(f"the header's slice thickness is a slab's, so the spacing was taken, {taken_mm:.3g} mm")
    if "plane" in searches:
        if settings.method == "paper" or settings.slice_by_slice:
            cause = "as the settings ask"
        elif any(searches[index] == "plane" for group in stacks for index in group.members):
            cause = "as motion estimation for the stack failed"
        elif not plan.images[searches.index("plane")].geometry.known:
            cause = "as their positions are unknown" if len(searches) > 1 else "as its position is unknown"
        else:
            cause = "for want of a neighbour to be solved with"
        count = searches.count("plane")
        which = (
            f"{count} of {len(searches)} slices {'was' if count == 1 else 'were'}"
            if len(searches) > 1
            else "the slice was"
        )
        notes.append(f"{which} corrected in-plane only, {cause}")
    return notes


def tally(report: dict[str, Any]) -> str:
    """Such as "28 corrected, 2 rejected"."""
    counts = Counter(entry["status"] for entry in report["slices"])
    return ", ".join(f"{counts[status]} {status}" for status in get_args(Status) if counts[status])
