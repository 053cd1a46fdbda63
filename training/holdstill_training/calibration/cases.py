"""What a calibration is fitted to: for each slice of a simulated scan, the evidence beside the true errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from holdstill.model.model import Model
from holdstill.model.terms.curve import Curve
from holdstill.model.terms.drift import Drift
from holdstill.model.terms.fluid import Fluid
from holdstill.model.terms.gains import Gains
from holdstill.model.terms.poses import Poses
from holdstill.model.terms.spin_history import SpinHistory
from holdstill.pipeline import method
from holdstill.pipeline.corrector import Corrector
from holdstill.pipeline.uncorrected import Slice
from holdstill.quality.evidence import enlarged, in_cells
from holdstill.quality.status import Draft
from holdstill.raw.assembly import assemble
from holdstill.raw.plan import ScanPlan, plan_scan
from holdstill.raw.stacks import plan_stack
from holdstill.settings import Settings
from holdstill.simulation.scoring import head_mask, with_smooth_gain
from holdstill.simulation.stack import SimulatedStack

_N_CELLS_KEPT = 300  # of each slice's head, for the shape of the map
_FEWEST_PIXELS = 200


def _scaled(name: str, factor: float) -> Callable[[Model], Model]:
    return lambda model: model.changed(replace(model.terms[name], values=factor * model.terms[name].values))


# The solver seldom fails on the simulator that it grew up with, and the estimate must know what failure looks like.
SPOILS: dict[str, Callable[[Model], Model]] = {
    "poses": _scaled(Poses.name, 0.7),
    "spin history": lambda model: model.without(SpinHistory.name, Fluid.name),
    "motion inside trains": lambda model: _scaled(Curve.name, 0)(model).without(Drift.name),
    "gains": _scaled(Gains.name, 0),
}


@dataclass(frozen=True, eq=False)
class Case:
    """One slice. All are energies in the head over the image's, with the coil's shading taken out.

    Attributes
    ----------
    evidence
        (kind,).
    errors
        The true ones of the corrected image, of ARC, their overlap, and that of ARC in the still scan.
    cells
        (cell, kind + 3): the evidence and the first three of `errors` in some cells of the head.
    """

    evidence: np.ndarray
    errors: np.ndarray
    cells: np.ndarray


def cases_of(simulated: SimulatedStack, corrector: Corrector, *, alone: bool, spoiled: str = "") -> Iterator[Case]:
    """Solve the stack as the product would, or each of its slices `alone`. It must have its `views`.

    A stack's fit is then `spoiled` in one of the ways of `SPOILS`, if at all.
    """
    plan, means = plan_scan(simulated.scan, corrector.settings), corrector.means(corrector.device)
    members, slices = arc_slices(plan, corrector)
    if alone:
        drafts = [method.draft_slice(each, means) for each in slices]
    else:
        stack = method.solve_stack(slices, plan_stack(plan, members), means)
        stack = replace(stack, model=SPOILS[spoiled](stack.model)) if spoiled else stack
        drafts = method.draft_stack(slices, stack, method.shown_trains(stack, aligned=False), means)
    counters = [plan.images[index].key.slice for index in members]
    return compared(
        simulated, dict(zip(counters, drafts, strict=True)), held_still(simulated, corrector), corrector.settings
    )


def held_still(simulated: SimulatedStack, corrector: Corrector) -> dict[int, np.ndarray]:
    """The still scan's ARC images, by their slice counters."""
    plan = plan_scan(simulated.still, corrector.settings)
    return {image.key.slice: corrector.arc(assemble(plan, image)[0]).image for image in plan.images}


def arc_slices(plan: ScanPlan, corrector: Corrector) -> tuple[list[int], list[Slice]]:
    """The slices that have signal, from the lowest up, with their indices."""
    indices = [index for group in plan.groups for index in group.members]
    slices = {index: corrector.arc(assemble(plan, plan.images[index])[0]) for index in indices}
    members = [index for index, each in slices.items() if each.has_signal]
    return members, [slices[index] for index in members]


def compared(
    simulated: SimulatedStack, drafts: dict[int, Draft], stills: dict[int, np.ndarray], settings: Settings
) -> Iterator[Case]:
    """Both are by the slice counter."""
    for counter, draft in drafts.items():
        evidence = draft.evidence
        shading = enlarged(evidence.evening**-0.5, draft.image.shape)
        views, truth = simulated.views[counter] / shading, simulated.truths[counter] / shading
        head = head_mask(truth, float(np.percentile(truth, 99)))
        if head.sum() < _FEWEST_PIXELS or draft.is_only_unusual(settings):
            continue
        images = draft.image, draft.arc_image, stills[counter]
        # A calm head may be shown as any of its shots saw it.
        view = views[np.argmin(np.square(with_smooth_gain(draft.image / shading, truth, head) - views)[:, head].sum(1))]
        ours, arc, held = (
            (with_smooth_gain(image / shading, own, head) - own) * head
            for image, own in zip(images, (view, view, truth), strict=True)
        )
        products = np.array([ours**2, arc**2, ours * arc, held**2]) / np.square(view[head]).mean()
        in_head = in_cells(torch.from_numpy(np.array([*products[:3], head])), evidence.head.shape).numpy()
        signal = np.average(evidence.of("signal") * evidence.evening, weights=evidence.head + 1e-9)
        cells = np.concatenate([evidence.maps * evidence.evening / signal, in_head[:3]])[:, in_head[3] > 0.9].T
        kept = np.random.default_rng(counter).permutation(len(cells))[:_N_CELLS_KEPT]
        yield Case(evidence.fraction(evidence.maps), products[:, head].mean(1), cells[kept].astype(np.float32))
