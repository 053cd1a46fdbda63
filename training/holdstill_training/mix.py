"""One moved scan from two still scans of a head in two poses, as in the paper's realistic example."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from holdstill.errors import InputError
from holdstill.export.outputs import protect_raw_data
from holdstill.export.raw_file import save_scan
from holdstill.raw.placement import line_numbers
from holdstill.raw.plan import ImagePlan, plan_scan
from holdstill.raw.scan import RawScan, open_scan
from holdstill.settings import Settings


def mix_scans(before: Path, after: Path, first_moved_shot: int, output: Path, settings: Settings) -> None:
    """Write `before`, with the samples of `after` in every shot from `first_moved_shot` on."""
    protect_raw_data(output)
    with open_scan(before) as first, open_scan(after) as second:
        ours, theirs = (plan_scan(scan, settings).images for scan in (first, second))
        if [_layout(first, image) for image in ours] != [_layout(second, image) for image in theirs]:
            raise InputError(
                "the two scans differ in protocol: vendor, slices, lines, their order, coils or field of view"
            )
        replacements: dict[int, int] = {}
        for own, other in zip(ours, theirs, strict=True):
            if own.shots is None or own.obstacle:
                raise InputError(own.obstacle)
            if not 0 < first_moved_shot <= own.shots.max():
                raise InputError(f"the first moved shot must be from 1 to {own.shots.max()}")
            moved = own.shots >= first_moved_shot
            replacements |= zip(own.lines[moved].tolist(), other.lines[moved].tolist(), strict=True)

        def samples(indices: np.ndarray) -> list[np.ndarray]:
            taken = iter(
                second.samples(np.array([replacements[each] for each in indices if each in replacements], int))
            )
            return [
                next(taken) if index in replacements else own
                for index, own in zip(indices, first.samples(indices), strict=True)
            ]

        save_scan(RawScan(first.header, first.heads, samples), output)


def _layout(scan: RawScan, image: ImagePlan) -> tuple[object, ...]:
    heads = scan.heads[image.lines]
    sizes = (heads[name].tolist() for name in ("active_channels", "number_of_samples"))
    return scan.header.vendor, image.key, image.placement.wide, line_numbers(heads).tolist(), *sizes
