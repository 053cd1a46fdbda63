"""The method, in five steps. Each takes values and returns values.

1. `arc` gives each slice's uncorrected image, which is also its fallback.
2. `raw.stacks.group_images` tells which slices are one head.
3. The search fits that head's motion: `search.stack` for a stack, `search.plane` for a slice alone.
4. `search.mending` makes each slice's image, f(y, m), and holds it to the data.
5. `search.judge` says how good that is.

`holdstill.pipeline.chain` runs them side by side for a whole scan.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from holdstill.data import SliceData, SliceResult
from holdstill.model.whitening import VirtualCoils, virtual_coils
from holdstill.pipeline.progress import Tell, Tracker
from holdstill.raw.stacks import StackPlan
from holdstill.recon.uncorrected import ARC_COILS, uncorrected_image
from holdstill.search.fit import SliceFit
from holdstill.search.judge import judge
from holdstill.search.mending import Mender, final_image
from holdstill.search.plane.search import search_plane
from holdstill.search.problem import Problem
from holdstill.search.stack.problem import Spread, Stack
from holdstill.search.stack.search import search_stack
from holdstill.settings import Settings

_SEARCH_SHARE, _FINISHING = 0.65, "making the images"


@dataclass(frozen=True, eq=False)
class Slice:
    """A slice after ARC. `obstacle` says why it cannot be corrected, if so."""

    data: SliceData
    coils: VirtualCoils
    image: np.ndarray
    obstacle: str = ""

    def uncorrected(self, reason: str = "") -> SliceResult:
        return SliceResult("uncorrected", reason or self.obstacle, self.image, self.image)

    def problem(self, settings: Settings, device: torch.device) -> Problem:
        return Problem(self.data, self.coils.strongest(settings.virtual_coils, device))


def arc(data: SliceData, settings: Settings, *, fill: bool = True) -> Slice:
    """Step 1, on the CPU. Without `fill` the missing lines stay empty."""
    cpu = torch.device("cpu")
    coils = virtual_coils(data, max(ARC_COILS, settings.virtual_coils), cpu)
    return Slice(data, coils, uncorrected_image(data, coils.strongest(ARC_COILS, cpu), fill=fill))


def correct_slice(scanned: Slice, mend: Mender, settings: Settings, device: torch.device) -> SliceResult:
    """Steps 3 to 5 for a slice alone."""
    fit = search_plane(scanned.problem(settings, device), mend, settings.reject_misfit)
    return _finish(scanned, fit, mend, settings)


def correct_stack(
    slices: Sequence[Slice],
    plan: StackPlan,
    mend: Mender,
    settings: Settings,
    device: torch.device,
    spread: Spread,
    tell: Tell,
) -> list[SliceResult]:
    """Steps 3 to 5 for the slices of one head, from the lowest up."""
    stack = Stack(spread(lambda each: each.problem(settings, device), slices), plan.layout, spread)
    tracker = Tracker(tell)
    fit_of = search_stack(stack, mend, settings.reject_misfit, tracker.part(_SEARCH_SHARE))
    tracker.part(0)(_FINISHING, 0)

    def finish(number: int) -> SliceResult:
        fit = fit_of(number)
        assert fit.through_plane
        result, poses = _finish(slices[number], fit, mend, settings), fit.through_plane.poses.double().cpu().numpy()
        tracker.part((1 - _SEARCH_SHARE) / len(slices))(_FINISHING, 1)
        return replace(result, motion=plan.in_patient(number, poses, [shot.reliable for shot in result.shots]))

    return spread(finish, range(len(slices)))


def _finish(scanned: Slice, fit: SliceFit, mend: Mender, settings: Settings) -> SliceResult:
    """Steps 4 and 5."""
    return judge(fit, final_image(fit, mend), settings).result(scanned.image, "stack" if fit.through_plane else "plane")
