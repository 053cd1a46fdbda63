"""What a user brings to one scan beside its raw data: coil sensitivities, and poses."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from holdstill.data import Calibration, KnownMotion, SliceData
from holdstill.errors import InputError
from holdstill.raw.assembly import assemble
from holdstill.raw.kinds import usual
from holdstill.raw.plan import UNCALIBRATED, ImageKey, ScanPlan
from holdstill.raw.sensitivities import as_references, read_sensitivities
from holdstill.raw.stacks import StackPlan, echo_sets, plan_stack
from holdstill.raw.table import Table
from holdstill.raw.tracker import poses_for, read_poses
from holdstill.settings import Settings


@dataclass(frozen=True, eq=False)
class Given:
    """The sensitivities as each image's reference lines, and the table of poses, which are `held` or only a start."""

    references: dict[ImageKey, Calibration | None] = field(default_factory=dict)
    poses: Table | None = None
    held: bool = False

    def in_slice(self, data: SliceData, key: ImageKey) -> SliceData:
        return replace(data, calibration=self.references.get(key, data.calibration))

    def in_stack(self, stack: StackPlan) -> StackPlan:
        return replace(stack, known=KnownMotion(poses_for(self.poses, stack), self.held)) if self.poses else stack


def take_given(plan: ScanPlan, settings: Settings, maps: np.ndarray | None = None) -> tuple[ScanPlan, Given]:
    """Read and check the settings' files, before any long work. Raises `InputError`.

    `maps` (image, coil, phase, read) are sensitivities in the plan's order, in place of a file's.
    """
    given = Given(held=settings.poses_as == "given")
    if maps is not None or settings.sensitivities:
        by_image = list(maps) if maps is not None else _from_file(plan, settings)
        references = as_references((assemble(plan, image)[0] for image in plan.images), by_image)
        given = replace(given, references={each.key: own for each, own in zip(plan.images, references, strict=True)})
        images = (
            replace(each, obstacle="") if own and each.obstacle == UNCALIBRATED else each
            for each, own in zip(plan.images, references, strict=True)
        )
        plan = replace(plan, images=tuple(images), notes=(*plan.notes, "the coil sensitivities were given"))
    if given.held and not settings.poses:
        raise InputError("the setting poses_as needs the setting poses, which names the table")
    if settings.poses:
        given = replace(given, poses=read_poses(settings.poses))
        usable = [[index for index in first if not plan.images[index].obstacle] for first, *_ in echo_sets(plan)]
        stacks = [members for members in usable if len(members) > 1]
        if not stacks or settings.slice_by_slice or settings.method not in ("hybrid", "physics"):
            raise InputError(
                "poses are for a stack that is solved as one head: two or more neighbouring slices with known shots, "
                "by method hybrid or physics, and without slice_by_slice"
            )
        for members in stacks:
            given.in_stack(plan_stack(plan, members))
        note = f"the stacks' poses {'were given, not estimated' if given.held else 'started from given ones'}"
        plan = replace(plan, notes=(*plan.notes, note))
    return plan, given


def _from_file(plan: ScanPlan, settings: Settings) -> list[np.ndarray]:
    """The file's slices rise along the slice direction, and serve all echoes and repetitions."""
    assert settings.sensitivities
    first, places = plan.images[0], [image.geometry for image in plan.images]
    kinds = {(each.encoding.recon, usual(plan.scan.heads["active_channels"][each.lines])) for each in plan.images}
    if len(kinds) > 1 or any(
        abs(np.r_[p.read - places[0].read, p.phase - places[0].phase]).max() > 0.01 for p in places
    ):
        raise InputError("the setting sensitivities needs one stack of parallel slices, which this scan is not")
    heights_mm = np.round([place.centre @ places[0].normal for place in places], 2)
    _, firsts, numbers = np.unique(heights_mm, return_index=True, return_inverse=True)
    shape = len(firsts), kinds.pop()[1], *first.encoding.recon.matrix
    maps = read_sensitivities(settings.sensitivities, shape, first.encoding.recon, [places[each] for each in firsts])
    return [maps[number] for number in numbers]
