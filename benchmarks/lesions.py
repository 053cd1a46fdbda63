"""How much of a small lesion each method keeps, and how much of it shows in the slices beside it.

python benchmarks/lesions.py [--stacks 3] [--brains FOLDER] [--motion FOLDER] [--weights FILE]

Each head is scanned twice, with and without lesions, in the same motion, pulsation and noise. The difference of the
two results is then what a method makes of the lesions alone.
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage
from stacks import CASES, head_mask, pick, trace_for

from holdstill.api import correct_plan
from holdstill.pipeline.allocator import keep_freed_memory
from holdstill.raw.plan import plan_scan
from holdstill.raw.scan import RawScan
from holdstill.settings import Settings
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.stack import simulate_stack

_HEIGHTS = (0.015, -0.02, 0.03, -0.04, 0.06, -0.08, 0.15, -0.18)  # of bright tissue
_N_LESIONS, _REACH = 96, 5  # pixels around a lesion's peak
_BINS = {"under 2": 2, "2 to 5": 5, "over 5": np.inf}  # its peak, in deviations of a still scan's noise
_ALONE = 0.1  # of its peak: the most that a lesion in one slice has in the next


def responses(planted: np.ndarray, change: np.ndarray) -> Iterator[tuple[float, bool, float, float]]:
    """For each lesion: its peak, whether it lies in one slice, the share kept, and the share added to a neighbour.

    `planted` is what the lesions add to the truth, and `change` what they add to a result; both (slice, phase, read).
    """
    size = abs(planted)
    peaks = (size == ndimage.maximum_filter(size, (3, 3 * _REACH, 3 * _REACH))) & (size > 0.02 * size.max())
    for number, row, column in np.argwhere(peaks):
        window = np.s_[max(row - _REACH, 0) : row + _REACH + 1, max(column - _REACH, 0) : column + _REACH + 1]
        shape, beside = planted[number][window], [n for n in (number - 1, number + 1) if 0 <= n < len(planted)]
        kept, *added = (
            float((each[window] * shape).sum() / np.square(shape).sum())
            for each in (change[number], *(change[n] - planted[n] for n in beside))
        )
        peak = float(planted[number, row, column])
        yield peak, all(size[n][window].max() < _ALONE * abs(peak) for n in beside), kept, float(np.mean(added))


def _images(scan: RawScan, settings: Settings) -> np.ndarray:
    return np.array([each.image for each in correct_plan(plan_scan(scan, settings), settings).slices])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--stacks", type=int, default=3)
    parser.add_argument("--brains", type=Path, help="a NIfTI head, or a folder of them; by default phantoms")
    parser.add_argument("--motion", type=Path, help="a motion file, or a folder of them; by default drawn traces")
    parser.add_argument("--weights", type=Path, help="for hybrid; by default the shipped ones")
    options, case = parser.parse_args(), CASES["pulsing"]
    keep_freed_memory()
    # A rejection would count the ARC image, and might differ between the two scans.
    methods = {
        "hybrid": Settings(weights=options.weights, reject_loss_db=99),
        "physics": Settings(method="physics", reject_loss_db=99),
        "still scan": Settings(method="arc"),
    }
    found = defaultdict(list)
    for seed in range(options.stacks):
        brain, trace = pick(options.brains, "*.nii*", seed), trace_for(case, seed, pick(options.motion, "*.csv", seed))
        head = Volume.load(brain) if brain else None
        simulate = partial(simulate_stack, case.protocol, case.layout, head, trace, seed, physics=case.physics)
        healthy, ill = (simulate(n_lesions=count, lesion_heights=_HEIGHTS) for count in (0, _N_LESIONS))
        inside = np.array([head_mask(truth, np.percentile(healthy.truths, 99)) for truth in healthy.truths])
        noise = 1.48 * np.median(abs(_images(healthy.still, methods["still scan"]) - healthy.truths)[inside])
        for name, settings in methods.items():
            after, before = (
                _images(each.still if name == "still scan" else each.scan, settings) for each in (ill, healthy)
            )
            for peak, alone, *shares in responses(ill.lesions, after - before):
                contrast = next(label for label, top in _BINS.items() if abs(peak) / noise < top)
                for kind in ("bright" if peak > 0 else "dark", *["in one slice"] * alone):
                    found[kind, contrast, name].append(shares)

    print(f"| lesions | contrast over noise | count | {' | '.join(f'{name}: kept, beside' for name in methods)} |")
    print("|---" * (3 + len(methods)) + "|")
    for kind in ("bright", "dark", "in one slice"):
        for contrast in (each for each in _BINS if found[kind, each, "hybrid"]):
            cells = ("{:.0%}, {:+.0%}".format(*np.mean(found[kind, contrast, name], axis=0)) for name in methods)
            print(f"| {kind} | {contrast} | {len(found[kind, contrast, 'hybrid'])} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
