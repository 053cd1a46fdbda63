"""How well whole stacks of a head that moves in 3D are corrected, on the project's own simulator.

python benchmarks/stacks.py [CASE ...] [--stacks 2] [--brains FOLDER] [--motion FOLDER] [--cache DIR] [--json FILE]

Each image is scored against the nearest of the views that its slice's shots had, fully sampled and without noise.

result, ARC, still  mean PSNR in dB in the head, after a cubic gain; the last is ARC of the scan without motion
worst               the least that any slice gained over ARC, in dB
bad                 the share of passed slices that are 10 dB or more below the still scan
lesions             the share of the planted lesions' contrast that the result keeps
mm                  the mean error of the motion at six points 65 mm from the middle, without the common pose
"""

from __future__ import annotations

import argparse
import hashlib
import json
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import holdstill
import holdstill.simulation
from holdstill.data import Grid
from holdstill.export.atomic import replacing
from holdstill.export.raw_file import save_scan
from holdstill.pipeline.allocator import keep_freed_memory
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.layout import Layout, Schedule
from holdstill.simulation.motion_file import read_trace
from holdstill.simulation.phantom import Contrast
from holdstill.simulation.presets import PRESETS
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.scoring import head_mask, with_smooth_gain
from holdstill.simulation.spins import Physics
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.trace import Trace, draw_trace

Row = dict[str, Any]
ROUTINE, STACK = Protocol(Grid((224, 256), (210.0, 240.0)), 20, 2, 24, 8, "interleaved", 0.002), Layout()
_PASSED = ("corrected", "still")
_POINTS_MM = 65.0 * np.vstack([np.eye(3), -np.eye(3)])


@dataclass(frozen=True)
class Case:
    """`motion` is a drawn kind, or an axial in-plane ``step``. A recorded trace replaces ``nod``."""

    protocol: Protocol = ROUTINE
    layout: Layout = STACK
    motion: str = "nod"
    scale: float = 1.0
    physics: Physics | None = None
    contrast: Contrast = "flair"


CASES = {
    "restless": Case(),
    "pulsing": Case(physics=Physics(pulsation=True)),
    "severe": Case(scale=3.0),
    "calm": Case(scale=0.1),
    "still": Case(motion="still"),
    "jolt": Case(motion="jolt", scale=0.4),
    "paper": Case(Protocol(), Layout(16)),
    "step": Case(Protocol(), Layout(16), "step"),
    "oblique": Case(layout=Layout(tilt_deg=20.0, counter="time")),
    "sagittal": Case(replace(ROUTINE, grid=Grid((240, 256), (225.0, 240.0))), Layout(orientation="sagittal")),
    "coronal": Case(layout=Layout(orientation="coronal")),
    "thin": Case(layout=Layout(22, 2.0, 0.2)),
    "wide-gap": Case(layout=Layout(13, 6.0, 3.0)),
    "concatenations": Case(layout=Layout(24, 4.0, 0.4, tr_s=3.5, concatenations=2)),
    "averages": Case(layout=Layout(16, tr_s=4.0, averages=2)),
    "4-coils": Case(replace(ROUTINE, n_coils=4)),
    "64-coils": Case(replace(ROUTINE, n_coils=64)),
    "tiny": Case(Protocol(Grid((64, 80), (208.0, 240.0)), 10, 2, 24, 4, "interleaved", 0.002), Layout(6)),
    **{kind: Case(motion=kind) for kind in ("jerks", "coughs", "shaking", "tremor")},
    "separate-reference": Case(replace(ROUTINE, reference="separate")),
    "partial-fourier": Case(replace(ROUTINE, partial_fourier=0.75)),
    **{
        f"exam-{name}": Case(each.protocol, each.layout, physics=each.physics, contrast=each.contrast)
        for name, each in PRESETS.items()
    },
}


def prepare(case: Case, seed: int, brain: Path | None, motion: Path | None, cache: Path) -> Path:
    """A folder with ``scan.h5``, ``still.h5`` and ``truth.npz``, simulated unless `cache` holds it."""
    sources = [*sorted(Path(holdstill.simulation.__file__).parent.glob("*.py")), *filter(None, (brain, motion))]
    digest = hashlib.sha256(repr((case, seed)).encode() + b"".join(path.read_bytes() for path in sources))
    folder = cache / digest.hexdigest()[:16]
    if not (folder / "truth.npz").exists():
        head, trace = Volume.load(brain) if brain else case.contrast, trace_for(case, seed, motion).scaled(case.scale)
        n_lesions = case.layout.n_slices // 2
        stack = simulate_stack(
            case.protocol, case.layout, head, trace, seed, physics=case.physics, n_lesions=n_lesions, views=True
        )
        save_scan(stack.scan, folder / "scan.h5")
        save_scan(stack.still, folder / "still.h5")
        with replacing(folder / "truth.npz") as temporary, temporary.open("wb") as file:
            np.savez(file, views=stack.views, lesions=stack.lesions, motion=json.dumps(stack.motion))
    return folder


def trace_for(case: Case, seed: int, recorded: Path | None) -> Trace:
    """Before the case's scale."""
    rng, schedule = np.random.default_rng(seed), Schedule.plan(case.protocol, case.layout)
    if case.motion == "step":
        before_s = schedule.tr_s * rng.integers(1, case.protocol.n_shots) - np.array([0.04, 0.01])
        return Trace(before_s, np.outer([0, 1], rng.uniform(-10, 10, 6) * (1, 1, 0, 0, 0, 1)))
    if recorded and case.motion == "nod":
        return read_trace(recorded)
    return draw_trace(case.motion, schedule.duration_s, rng)


def psnr_db(image: np.ndarray, truth: np.ndarray, head: np.ndarray) -> float:
    """In the head, against the slice's brightest true pixel, after a smooth gain."""
    error = np.square(with_smooth_gain(image, truth, head) - truth)[head].mean()
    return float(10 * np.log10(truth.max() ** 2 / (error + 1e-20)))


def lesion_contrast(image: np.ndarray, truth: np.ndarray, lesions: np.ndarray, head: np.ndarray) -> list[float]:
    """For each lesion in a slice, the share of its contrast against its surroundings that `image` keeps."""
    added = with_smooth_gain(image, truth, head) - (truth - lesions)
    labels, count = ndimage.label(lesions > 0.06 * truth.max())
    around = (ndimage.binary_dilation(labels == label, iterations=3) for label in range(1, count + 1))
    return [float(np.polyfit(lesions[near], added[near], 1)[0]) for near in around]


def motion_errors_mm(found: Sequence[Row], true: Sequence[Row]) -> np.ndarray:
    """For each train in `found`, its mean error at six points 65 mm from the middle, without the common pose."""
    by_train = {(each["slice"], each["shot"]): each for each in true}
    ours, theirs = _matrices(found), _matrices([by_train[each["slice"], each["shot"]] for each in found])
    # Any pose may serve as zero, so the two can differ by one rigid change of the head's own frame.
    changes = np.linalg.inv(theirs) @ ours
    common = changes.mean(0)
    common[:3, :3] = Rotation.from_matrix(changes[:, :3, :3]).mean().as_matrix()
    return np.linalg.norm((ours - theirs @ common) @ np.c_[_POINTS_MM, np.ones(6)].T, axis=1).mean(1)


def _matrices(motion: Sequence[Row]) -> np.ndarray:
    matrices = np.tile(np.eye(4), (len(motion), 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec([each["rotation_deg"] for each in motion], degrees=True).as_matrix()
    matrices[:, :3, 3] = [each["shift_mm"] for each in motion]
    return matrices


def score_slices(result: holdstill.ScanResult, still: holdstill.ScanResult, folder: Path) -> list[Row]:
    """A row for each slice that cuts the head: its true errors, and its whole entry in the report."""
    with np.load(folder / "truth.npz") as stored:
        views, lesions, true_motion = stored["views"], stored["lesions"], json.loads(stored["motion"].item())
    found = result.report.get("motion") or []
    errors_mm = motion_errors_mm(found, true_motion).tolist() if found else []
    rows, bright = [], float(np.percentile(views, 99))
    for ours, held, entry in zip(result.slices, still.slices, result.report["slices"], strict=True):
        number = entry["slice"]
        head = head_mask(np.median(views[number], axis=0), bright)
        if head.mean() < 0.02:
            continue
        images = {"result": ours.image, "arc": ours.arc_image, "still": held.arc_image}
        by_view = {name: [psnr_db(image, view, head) for view in views[number]] for name, image in images.items()}
        nearest = views[number, np.argmax(by_view["result"])]
        rows.append(
            {f"{name}_db": max(scores_db) for name, scores_db in by_view.items()}
            | {
                "lesions_kept": lesion_contrast(ours.image, nearest, lesions[number], head),
                "motion_errors_mm": [mm for mm, each in zip(errors_mm, found, strict=True) if each["slice"] == number],
                "report": entry,
            }
        )
    return rows


def summarise(rows: Sequence[Row]) -> Row:
    """Means over slices, lesions and trains; None where there are none."""

    def mean(values: list[float]) -> float | None:
        return float(np.mean(values)) if values else None

    passed = [row for row in rows if row["report"]["status"] in _PASSED]
    return {name: mean([row[name] for row in rows]) for name in ("result_db", "arc_db", "still_db")} | {
        "worst_db": min((row["result_db"] - row["arc_db"] for row in rows), default=None),
        "passed_but_bad": mean([row["result_db"] <= row["still_db"] - 10 for row in passed]),
        "lesions_kept": mean([each for row in rows for each in row["lesions_kept"]]),
        "motion_mm": mean([each for row in rows for each in row["motion_errors_mm"]]),
        "statuses": dict(Counter(row["report"]["status"] for row in rows)),
    }


_COLUMNS = {
    "result_db": ("result", ".1f"),
    "arc_db": ("ARC", ".1f"),
    "still_db": ("still", ".1f"),
    "worst_db": ("worst", "+.1f"),
    "passed_but_bad": ("bad", ".0%"),
    "lesions_kept": ("lesions", ".0%"),
    "motion_mm": ("mm", ".2f"),
}


def _print(label: str, rows: Sequence[Row], seconds: float) -> None:
    scores = summarise(rows)
    cells = ("-" if scores[name] is None else format(scores[name], form) for name, (_, form) in _COLUMNS.items())
    statuses = ", ".join(f"{count} {status}" for status, count in sorted(scores["statuses"].items()))
    print(f"{label[:40]:40}{''.join(f'{cell:>8}' for cell in cells)}{seconds:8.1f}  {statuses}", flush=True)


def pick(folder: Path | None, pattern: str, seed: int) -> Path | None:
    """Successive seeds take every file once, in a fixed shuffle, so that a short run is not all of one source."""
    if folder is None:
        return None
    paths = [folder] if folder.is_file() else sorted(folder.glob(pattern))
    if not paths:
        raise holdstill.InputError(f"{folder} holds no {pattern}")
    return paths[np.random.default_rng(0).permutation(len(paths))[seed % len(paths)]]


def run(arguments: argparse.Namespace, cache: Path) -> None:
    """Print a line for each stack and case, and keep the JSON file up to date."""
    settings = holdstill.Settings.parse(dict(each.partition("=")[::2] for each in arguments.set))
    print(f"{'':40}{''.join(f'{title:>8}' for title, _ in _COLUMNS.values())} seconds")
    every_row = []
    for name in arguments.cases or ["restless"]:
        case, case_rows, seconds = replace(CASES[name], scale=CASES[name].scale * arguments.scale), [], []
        for seed in range(arguments.seed, arguments.seed + arguments.stacks):
            brain, motion = pick(arguments.brains, "*.nii*", seed), pick(arguments.motion, "*.csv", seed)
            folder = prepare(case, seed, brain, motion, cache)
            started = time.perf_counter()
            result = holdstill.correct_file(folder / "scan.h5", settings)
            seconds.append(time.perf_counter() - started)
            still = holdstill.correct_file(folder / "still.h5", holdstill.Settings(method="arc"))
            origin = {"case": name, "seed": seed, "brain": brain and brain.name, "trace": motion and motion.name}
            rows = [origin | {"folder": folder.name} | row for row in score_slices(result, still, folder)]
            _print(f"{name} {seed} {brain.name.split('.')[0] if brain else 'phantom'}", rows, seconds[-1])
            case_rows += rows
            every_row += rows
            if arguments.json:
                with replacing(arguments.json) as temporary:
                    temporary.write_text(json.dumps({"format": 1, "slices": every_row}, indent=1) + "\n")
        if arguments.stacks > 1:
            _print(f"{name}, all", case_rows, float(np.mean(seconds)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; by default the first")
    parser.add_argument("--stacks", type=int, default=2, help="of each case")
    parser.add_argument("--seed", type=int, default=0, help="of the first stack; it also picks the brain and trace")
    parser.add_argument("--brains", type=Path, help="a NIfTI head, or a folder of them; by default phantoms")
    parser.add_argument("--motion", type=Path, help="a motion file, or a folder of them; by default drawn traces")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies each case's motion")
    parser.add_argument("--cache", type=Path, help="keeps raw files and truths")
    parser.add_argument("--json", type=Path, help="for a row of each slice: its true errors and its report entry")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a setting, as method=physics")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"unknown case {unknown[0]} (known: {', '.join(CASES)})")
    keep_freed_memory()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            run(arguments, arguments.cache or Path(scratch))
    except holdstill.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
