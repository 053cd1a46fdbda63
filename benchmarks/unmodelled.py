"""Whether the estimated error rises with the true one when the model lacks something.

python benchmarks/unmodelled.py [--brains FOLDER] [--set NAME=VALUE]

Each row scans one head twice: with a term of the solver and without it, or without an effect that no term models and
with it. Errors are those of the corrected image, in the head, as root mean squares over the slices.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from stacks import pick

from holdstill.api import correct_plan
from holdstill.pipeline.allocator import keep_freed_memory
from holdstill.raw.plan import plan_scan
from holdstill.settings import Settings
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.presets import PRESETS
from holdstill.simulation.scoring import head_mask, with_smooth_gain
from holdstill.simulation.spins import Physics
from holdstill.simulation.stack import SimulatedStack
from holdstill.simulation.trace import Trace


def _unchanged(first: object, *_: object) -> object:
    return first


def _nod(start_s: float) -> Trace:
    return Trace(start_s + np.array([0, 2.0]), np.outer([0, 1], [0.5, 1.0, 2.0, 3.0, 0, 1.5]))


@dataclass(frozen=True)
class Row:
    """`off` is the function that fits a term, and `effect` a field of `Physics`."""

    preset: str
    motion: Trace
    off: str = ""
    effect: str = ""
    tr_s: float = 3.0
    echo_phase_rad: float = 0.0
    offset_mm: float = 0.0


def _swing(rate_hz: float, size: float) -> Trace:
    times_s = np.arange(0, 60, 0.005)
    return Trace(times_s, size * np.outer(np.sin(2 * np.pi * rate_hz * times_s), [0, 1.0, 0, 0, 0, 1.0]))


ROWS = {
    "no spin history": Row("t2", _nod(1.8), "estimation.levels.with_history", tr_s=2.0),
    "no missed inversions": Row("flair", _nod(12), "model.terms.fluid.Fluid.moved", tr_s=9.0),
    "no drift": Row("t2", _swing(0.4, 4.0), "estimation.levels.with_drift", tr_s=1.9),
    "no curve": Row("t2", _swing(5.3, 0.8), "model.terms.curve.Curve.moved"),
    "no gains": Row("t2", _nod(4), "model.terms.gains.Gains.moved", echo_phase_rad=0.3),
    "no poses": Row("t2", _nod(4), "model.terms.poses.Poses.moved"),
    "a jaw": Row("t2", _nod(4), effect="jaw", offset_mm=-115.0),
    "a neck": Row("sagittal", _nod(4), effect="neck"),
    "a coil that drops out": Row("t2", _nod(4), effect="coil_dropout"),
    "a zipper": Row("t2", _nod(4), effect="zipper"),
}


def errors(stack: SimulatedStack, settings: Settings) -> str:
    """Two cells: the true error, against the nearest of each slice's views, and the estimated one."""
    pairs = []
    for result, views in zip(correct_plan(plan_scan(stack.scan, settings), settings).slices, stack.views, strict=True):
        head = head_mask(np.median(views, axis=0), float(np.percentile(stack.truths, 99)))
        gaps = (np.linalg.norm((with_smooth_gain(result.image, view, head) - view)[head]) for view in views)
        pairs.append((min(gaps) / np.linalg.norm(views[0][head]), result.error_fraction))
    return " | ".join(f"{100 * each:.1f}" for each in np.sqrt(np.square(pairs).mean(0)))


def both(row: Row, scan: Callable[..., SimulatedStack], settings: Settings) -> tuple[str, str]:
    """`errors` where the model suits the scan, and where it does not."""
    if row.effect:
        without, spoiled = (scan(physics=Physics(**{row.effect: on})) for on in (False, True))
        return errors(without, settings), errors(spoiled, settings)
    whole = errors(stack := scan(physics=Physics()), settings)
    with patch(f"holdstill.{row.off}", _unchanged):
        return whole, errors(stack, settings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--brains", type=Path, help="a NIfTI head, or a folder of them; by default phantoms")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a setting, as method=physics")
    options = parser.parse_args()
    settings = Settings.parse(dict(each.partition("=")[::2] for each in options.set) | {"rejected_image": "corrected"})
    keep_freed_memory()
    print("| with | true error before, % | estimated | true error after | estimated |\n|---|---|---|---|---|")
    for seed, (name, row) in enumerate(ROWS.items()):
        preset, brain = PRESETS[row.preset].shrunk(6, 2.4, 10), pick(options.brains, "*.nii*", seed)
        protocol = replace(preset.protocol, echo_phase_rad=row.echo_phase_rad)
        layout = replace(preset.layout, tr_s=row.tr_s, concatenations=1, offset_mm=row.offset_mm)
        preset = replace(preset, protocol=protocol, layout=layout)
        head = Volume.load(brain) if brain else None
        cells = both(row, partial(preset.simulate, row.motion, seed, head, views=True), settings)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
