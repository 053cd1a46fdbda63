"""`holdstill check-device`."""

from __future__ import annotations

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from holdstill.api import correct_plan
from holdstill.data import ScanResult, poses_of
from holdstill.raw.plan import plan_scan
from holdstill.raw.scan import open_scan
from holdstill.settings import Settings
from holdstill_cli.demo import simulate_nodding

_MOST_IMAGE_GAP, _MOST_POSE_GAP = 0.01, 0.1
_LEAST_GAIN_DB = 6


def check_device(
    source: Annotated[Path | None, typer.Argument(metavar="[RAW.h5]", help="By default the demo's scan.")] = None,
    device: Annotated[str, typer.Option(help="The device to hold against the CPU.")] = "cuda",
) -> None:
    """Check a device's arithmetic and results against the CPU's, and time both. The exit status is 1 for a fault."""
    from holdstill.pipeline.device import choose_device

    settings = Settings.parse({"device": device})
    name = str(choose_device(settings.device)[0])
    typer.echo(f"the arithmetic on {name} agrees with numpy's")
    with ExitStack() as opened:
        if source:
            scan, truths = opened.enter_context(open_scan(source)), None
        else:
            simulated = simulate_nodding()
            scan, truths = simulated.scan, np.array(simulated.truths)
        plan = plan_scan(scan, settings)
        results = []
        for label, each in (
            (f"{name}, first run", settings),
            (f"{name}, warm", settings),
            ("cpu", Settings(device="cpu")),
        ):
            started = time.perf_counter()
            results.append(correct_plan(plan, each))
            typer.echo(f"{label}: {time.perf_counter() - started:.1f} s")
    findings = compare(*results[1:]) + ([] if truths is None else [against_truth(results[1], truths)])
    for text, holds in findings:
        typer.echo(f"{'ok  ' if holds else 'FAIL'} {text}")
    if not all(holds for _, holds in findings):
        raise typer.Exit(1)


def against_truth(tried: ScanResult, truths: np.ndarray) -> tuple[str, bool]:
    """A CPU that computes wrongly agrees with itself, so a simulated scan must also come out better than with ARC."""
    ours, arc = (
        np.linalg.norm([getattr(each, name) for each in tried.slices] - truths) for name in ("image", "arc_image")
    )
    gain_db = 20 * np.log10(arc / ours)
    return f"gain over ARC, against the truth: {gain_db:.1f} dB (at least {_LEAST_GAIN_DB})", gain_db >= _LEAST_GAIN_DB


def compare(tried: ScanResult, reference: ScanResult) -> list[tuple[str, bool]]:
    """Each finding, and whether it is as it should be. A fallback would agree too, and so counts as a failure."""
    pairs = list(zip(tried.slices, reference.slices, strict=True))
    unlike = sum((ours.status, ours.search) != (theirs.status, theirs.search) for ours, theirs in pairs)
    image_gap = max(float(np.linalg.norm(a.image - b.image) / (np.linalg.norm(b.image) or 1)) for a, b in pairs)
    estimated = [(a, b) for a, b in pairs if a.shots and len(a.shots) == len(b.shots)]
    pose_gap = max((abs(poses_of(a.shots) - poses_of(b.shots)).max() for a, b in estimated), default=0)
    fell_back = sum("the CPU did" in each.reason for each in tried.slices)
    return [
        (f"slices whose motion was estimated: {len(estimated)}", bool(estimated)),
        (f"slices with another status or search: {unlike}", not unlike),
        (f"slices that fell back to the CPU: {fell_back}", not fell_back),
        (
            f"largest difference of an image: {image_gap:.2%} (limit {_MOST_IMAGE_GAP:.0%})",
            image_gap <= _MOST_IMAGE_GAP,
        ),
        (
            f"largest difference of a pose: {pose_gap:.3f} mm or deg (limit {_MOST_POSE_GAP})",
            pose_gap <= _MOST_POSE_GAP,
        ),
    ]
