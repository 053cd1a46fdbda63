"""Hold a moved scan against a still one of the same head. The report holds no identifiers, names, dates or images."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from holdstill.data import ScanResult, SliceResult
from holdstill.errors import InputError
from holdstill.export.orientation import upright
from holdstill.raw.contrast import echo_time_ms, inversion_time_ms
from holdstill.raw.plan import ScanPlan
from holdstill_cli.compare_registration import Cut, Slab, cuts, register
from holdstill_cli.compare_scores import edge_strength, rms, scores

FORMAT = 1
SERIES = ("arc", "corrected", "still_arc")
_LEAST_HEAD, _LEAST_COVERED = 0.05, 0.4  # of a slice's pixels, and of its head
_STILL_MM, _UNLIKE = 1.0, 0.25
_OF_THE_PROTOCOL = ("tr_ms", "te_ms", "coils", "slices", "encoded", "recon")  # its name is free text
_OF_A_SCAN = ("verdict_code", "motion_mm", "mean_motion_mm")


@dataclass(frozen=True, eq=False)
class Picture:
    """One slice: the still scan's cut, ARC and the corrected image, upright and with white at 1."""

    number: int
    images: tuple[np.ndarray, ...]
    size_mm: tuple[float, float]


def check_pair(still: ScanPlan, moved: ScanPlan) -> None:
    """Raises `InputError` for scans that cannot be held against each other."""
    if len(still.parallel) != len(moved.parallel):
        counts = f"{len(still.parallel)} and {len(moved.parallel)}"
        raise InputError(f"the scans have {counts} stacks or echoes; compare needs the same protocol twice")
    for stacks in zip(still.parallel, moved.parallel, strict=True):
        pair = [(plan, plan.images[stack[0]]) for plan, stack in zip((still, moved), stacks, strict=True)]
        if abs(pair[0][1].geometry.normal @ pair[1][1].geometry.normal) < math.cos(math.radians(30)):
            raise InputError("the scans' slices are more than 30 deg apart; compare needs the same protocol twice")
        times_ms = [
            (own.number("sequenceParameters/TR"), echo_time_ms(own, image.key.contrast), inversion_time_ms(own))
            for own, image in ((plan.scan.header, image) for plan, image in pair)
        ]
        for name, first, second in zip(("TR", "TE", "TI"), *times_ms, strict=True):
            if not math.isclose(first or 0, second or 0, rel_tol=0.15):
                values = " and ".join(f"{each:g} ms" if each else "none" for each in (first, second))
                raise InputError(f"{name} is {values}; compare needs the same protocol twice")
    for name, plan in (("still", still), ("moved", moved)):
        if plan.incomplete:
            raise InputError(f"the {name} scan is incomplete: {plan.incomplete}")
        for stack in plan.parallel:
            _slab(plan, stack)


def compare_results(
    plans: tuple[ScanPlan, ScanPlan], results: tuple[ScanResult, ScanResult]
) -> tuple[dict[str, Any], list[Picture]]:
    """The report, and a picture for each of its slices. Both pairs are (still, moved)."""
    entries, pictures, poses = list[dict[str, Any]](), list[Picture](), []
    for stacks in zip(plans[0].parallel, plans[1].parallel, strict=True):
        (empty_still, still_order), (empty, order) = map(_slab, plans, stacks)
        references, own = [results[0].slices[n] for n in still_order], [results[1].slices[n] for n in order]
        still = replace(empty_still, images=np.array([each.image for each in references]))
        slabs = [
            replace(empty, images=np.array([getattr(each, name) for each in own])) for name in ("arc_image", "image")
        ]
        poses.append(register(still, slabs[1]))
        for n, pair in enumerate(zip(*(cuts(still, slab, poses[-1]) for slab in slabs), strict=True)):
            head, image = slabs[1].heads[n] & pair[0].covered & pair[1].covered, plans[1].images[order[n]]
            seen = min(head.mean(), *(still.heads[cut.nearest].mean() for cut in pair))
            if seen < _LEAST_HEAD or head.sum() < _LEAST_COVERED * slabs[1].heads[n].sum():
                continue
            entries.append(
                {"number": image.number} | _entry(own[n], references, pair, slabs[1].heads[n], still, slabs[1])
            )
            view, cut = upright(image.geometry), pair[1].image
            shown = [cut, *(each.images[n] * rms(cut, head) / rms(each.images[n], head) for each in slabs)]
            arranged = tuple(view.arrange(each / still.bright) for each in shown)
            pictures.append(Picture(image.number, arranged, view.height_and_width(empty.grid.fov_mm)))
    if not entries:
        raise InputError("the scans show no part of a head in common, so nothing can be compared")
    entries.sort(key=lambda each: each["number"])
    return _report(entries, poses, results), sorted(pictures, key=lambda each: each.number)


def _slab(plan: ScanPlan, stack: list[int]) -> tuple[Slab, list[int]]:
    """Without its images yet; and their indices from the lowest up."""
    first = plan.images[stack[0]]
    axes = np.array([first.geometry.normal, first.geometry.phase, first.geometry.read])
    order = sorted(stack, key=lambda index: plan.images[index].geometry.corner @ axes[0])
    corners = np.array([plan.images[index].geometry.corner for index in order])
    offsets_mm = (corners - corners[0]) @ axes.T
    if abs(offsets_mm[:, 1:]).max() > 0.5 or (np.diff(offsets_mm[:, 0]) < 0.1).any():
        raise InputError("compare needs slices that lie squarely on top of each other, each in a place of its own")
    encoding = first.encoding
    return Slab(np.zeros(0), encoding.recon, encoding.thickness_mm, corners[0], axes, offsets_mm[:, 0]), order


def _entry(
    result: SliceResult,
    references: list[SliceResult],
    pair: tuple[Cut, ...],
    whole: np.ndarray,
    still: Slab,
    moved: Slab,
) -> dict[str, Any]:
    """Sharpness is held against a still slice as it is, because a cut between two slices is blurred."""
    head = whole & pair[0].covered & pair[1].covered
    twin, twin_head = references[pair[1].nearest], still.heads[pair[1].nearest]
    cases = (
        (result.arc_image, pair[0].image, head, moved.grid),
        (result.image, pair[1].image, head, moved.grid),
        (twin.arc_image, twin.image, twin_head, still.grid),
    )
    sharp, entry = edge_strength(twin.image, twin_head, still.grid.pixel_mm), dict[str, Any](status=result.status)
    for name, (image, reference, mask, grid) in zip(SERIES, cases, strict=True):
        entry[name] = scores(image, reference, mask, still.bright)
        entry[name]["sharpness"] = (
            edge_strength(image, twin_head if name == "still_arc" else whole, grid.pixel_mm) / sharp
        )
    cost = rms(pair[1].cost, head) / rms(pair[1].image, head)
    parts = result.error_fraction, twin.error_fraction, cost
    return entry | {
        "estimated_error_fraction": result.error_fraction,
        "reference_error_fraction": twin.error_fraction,
        "registration_error_fraction": cost,
        "expected_error_fraction": None if None in parts else math.hypot(*filter(None, parts)),
    }


def _report(entries: list[dict[str, Any]], poses: list[np.ndarray], results: tuple[ScanResult, ...]) -> dict[str, Any]:
    mean = _mean(entries)
    scans: dict[str, dict[str, Any]] = {
        name: {key: result.report[key] for key in _OF_A_SCAN}
        | {"rejected": sum(each.status == "rejected" for each in result.slices)}
        | {"protocol": {key: result.report["protocol"][key] for key in _OF_THE_PROTOCOL}}
        for name, result in zip(("still", "moved"), results, strict=True)
    }
    n_left_out, still = len(results[1].slices) - len(entries), scans["still"]
    notes = {
        f"{n_left_out} of {len(results[1].slices)} slices were left out, as they hold little of the head or lie beyond "
        "the still scan": n_left_out,
        "the still scan moved or has rejected slices, so it is a poor reference; are the files the right way round?": (
            (still["motion_mm"] or 0) > _STILL_MM or still["rejected"]
        ),
        "some slices could not be corrected, and ARC stands in for them; holdstill inspect tells why": any(
            each.status == "uncorrected" for result in results for each in result.slices
        ),
        "the scans stay far apart after registration; are they of one head, and one protocol?": (
            mean["corrected"]["error_fraction"] > _UNLIKE
        ),
    }
    return {
        "format": FORMAT,
        "version": version("holdstill"),
        "method": results[1].report["method"],
        **scans,
        "registration": [
            {"shift_mm": each[:3].round(2).tolist(), "rotation_deg": each[3:].round(2).tolist()} for each in poses
        ],
        "notes": [text for text, holds in notes.items() if holds],
        "mean": mean,
        "slices": entries,
    }


def _mean(entries: list[dict[str, Any]]) -> dict[str, Any]:
    """Of every figure. One that some slice lacks has no mean."""
    means: dict[str, Any] = {}
    for key, value in entries[0].items():
        values = [each[key] for each in entries]
        if isinstance(value, dict):
            means[key] = _mean(values)
        elif key not in ("number", "status"):
            means[key] = None if None in values else float(np.mean(values))
    return means
