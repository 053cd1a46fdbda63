"""Where the correction holds and where it stops, on the project's own simulator.

python benchmarks/sweep.py --slices 6 [--brains FOLDER] [NAME ...]
"""

from __future__ import annotations

import argparse
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from holdstill.data import Grid, poses_of
from holdstill.pipeline.allocator import keep_freed_memory
from holdstill.pipeline.corrector import Corrector
from holdstill.settings import Settings
from holdstill.simulation.anatomy import Volume, phantom_plane
from holdstill.simulation.motion import Motion, draw_poses
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.scanner import Scanner
from holdstill_training.metrics import image_scores, pose_errors

BASE = Protocol(Grid((160, 160), (230.0, 230.0)), 16, 2, 24, 8, "interleaved", 0.005, 0.5)


@dataclass(frozen=True)
class Case:
    changes: dict[str, Any] = field(default_factory=dict)
    motion: Motion = "walk"
    top_of_head: bool = False
    nodding: tuple[int, ...] = ()  # shots that see another plane
    rotating: tuple[int, ...] = ()  # shots whose second half is in another pose


CASES = {
    "base": Case(),
    "still": Case(motion="still"),
    "4-coils": Case({"n_coils": 4}),
    "4-coils-R3": Case({"n_coils": 4, "acceleration": 3}),
    "64-coils": Case({"n_coils": 64}),
    "2-shots": Case({"n_shots": 2}, "step"),
    "16-shots": Case({"n_shots": 16}),
    "32-shots-R1": Case({"n_shots": 32, "acceleration": 1}),
    "R1": Case({"acceleration": 1}),
    "R4": Case({"acceleration": 4, "n_coils": 32, "n_shots": 6}),
    "centric": Case({"order": "centric", "echo_decay": 0.0}),
    "sequential": Case({"order": "sequential", "echo_decay": 0.0, "n_shots": 5}, "step"),
    "peripheral": Case({"order": "paper", "n_shots": 6, "echo_decay": 0.0, "noise_fraction": 0.02}, "step"),
    "top-of-head": Case(top_of_head=True),
    "nod-1-of-8": Case(nodding=(5,)),
    "nod-3-of-8": Case(nodding=(4, 5, 6)),
    "within-shot": Case(rotating=(4,)),
}


def run_case(case: Case, volumes: list[Volume], corrector: Corrector, rng: np.random.Generator) -> dict[str, Any]:
    protocol = replace(BASE, **case.changes)
    if case.top_of_head:
        plane = other = phantom_plane(rng, 0.95)
    elif volumes:
        volume = volumes[rng.integers(len(volumes))]
        index = rng.choice(volume.planes[volume.planes * volume.voxel_mm[2] >= 12])
        plane, other = volume.plane(index), volume.plane(index - round(10 / volume.voxel_mm[2]))
    else:
        plane, other = phantom_plane(rng), phantom_plane(rng, 0.2)
    scanner, poses, seed = Scanner(protocol, rng), draw_poses(case.motion, protocol, rng), rng.integers(1 << 30)
    if case.top_of_head:  # the noise is that of the whole scan, so this slice has far less signal
        scanner.scan(phantom_plane(rng), 0 * poses, rng)
    scan = scanner.scan(plane, poses, np.random.default_rng(seed), dict.fromkeys(case.nodding, other))
    if case.rotating:
        late = np.isin(scan.data.shots, case.rotating) & (scan.data.rows > protocol.grid.matrix[0] // 2)
        scan.data.lines[:, late] = scanner.scan(plane, poses + 3, np.random.default_rng(seed)).data.lines[:, late]

    result = corrector.correct(corrector.arc(scan.data))
    psnr_db, before_db, still_db = (
        image_scores(image, scan.truth)["psnr_db"]
        for image in (result.image, result.arc_image, corrector.arc(scan.still).image)
    )
    found = poses_of(result.shots)
    errors = abs(found - poses).max(1)
    return {
        "status": result.status,
        "over_still_db": psnr_db - still_db,
        "over_arc_db": psnr_db - before_db,
        "strong_errors": pose_errors(found, scan)["strong_errors"],
        "reliable_errors": [error for error, shot in zip(errors, result.shots, strict=True) if shot.reliable],
        "n_shots": len(poses),
        "n_left_out": sum(not shot.used for shot in result.shots),
        "seconds": result.seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), metavar="NAME")
    parser.add_argument("--slices", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--brains", type=Path, help="a folder of NIfTI volumes; by default phantoms")
    parser.add_argument("--weights", type=Path)
    options = parser.parse_args()
    keep_freed_memory()
    torch.set_num_threads(1)
    volumes = [Volume.load(path) for path in sorted(options.brains.glob("*.nii*"))] if options.brains else []
    corrector = Corrector(Settings(weights=options.weights))
    print("| case | statuses | dB over still | worst dB over ARC | pose error | reliable | wrongly so | left out | s |")
    print("|---" * 9 + "|")
    for name in options.names:
        seeds = ([options.seed, list(CASES).index(name), number] for number in range(options.slices))
        runs = [run_case(CASES[name], volumes, corrector, np.random.default_rng(seed)) for seed in seeds]
        passed = [run for run in runs if run["status"] != "rejected"]
        reliable = np.array([error for run in runs for error in run["reliable_errors"]])
        cells = [
            name,
            ", ".join(f"{count} {status}" for status, count in sorted(Counter(run["status"] for run in runs).items())),
        ]
        if passed:
            cells += [
                f"{np.mean([run['over_still_db'] for run in passed]):+.1f}",
                f"{min(run['over_arc_db'] for run in passed):+.1f}",
                f"{np.quantile([error for run in passed for error in run['strong_errors']], 0.9):.2f}",
            ]
        else:
            cells += ["-"] * 3
        cells += [f"{len(reliable)} of {sum(run['n_shots'] for run in runs)}", str(np.sum(reliable > 0.5))]
        cells += [str(sum(run["n_left_out"] for run in passed)), f"{np.mean([run['seconds'] for run in runs]):.1f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
