"""The method, in four steps. Each takes values and returns values, and `chain.py` runs them for a whole scan.

1. `arc` gives each slice's uncorrected image, which is also its fallback.
2. `estimation` fits the model to a stack, or to a lone slice.
3. `recon` solves each slice again in its reference pose, with the network as the prior.
4. `quality` says how good that is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from holdstill.data import Shot, SliceData, SliceResult
from holdstill.estimation import lone_slice
from holdstill.estimation.course import Course
from holdstill.estimation.fits import SliceFits, transfer
from holdstill.estimation.measurements import Measurements, measure
from holdstill.estimation.restarts import find_start
from holdstill.estimation.stack import StackFit, coarse_motion, estimate_stack
from holdstill.estimation.through_plane import shown_shots
from holdstill.model.batches import Spread, in_turn
from holdstill.model.whitening import VirtualCoils, virtual_coils
from holdstill.pipeline.early import Early, Live, Whitened, provisional
from holdstill.pipeline.progress import Tell, Tracker
from holdstill.quality.record import records
from holdstill.quality.remaining_error import remaining_errors, residual_fractions
from holdstill.quality.status import judge, judge_as_published, objection
from holdstill.raw.stacks import StackPlan
from holdstill.recon import paper
from holdstill.recon.denoisers import Denoiser, for_estimation
from holdstill.recon.image import final_images, is_clean, on_output_grid
from holdstill.recon.networks.paper import PaperNetwork
from holdstill.recon.reference_pose import ReferencePoses
from holdstill.recon.surroundings import Surroundings
from holdstill.recon.uncorrected import ARC_COILS, uncorrected_image
from holdstill.settings import Settings

_ESTIMATION_SHARE, _FINISHING = 0.65, "making the images"


@dataclass(frozen=True, eq=False)
class Slice:
    """A slice after ARC. `obstacle` says why it cannot be corrected, if so."""

    data: SliceData
    coils: VirtualCoils
    image: np.ndarray
    obstacle: str = ""

    def uncorrected(self, reason: str = "") -> SliceResult:
        return SliceResult("uncorrected", reason or self.obstacle, self.image, self.image)


def arc(data: SliceData, settings: Settings, *, fill: bool = True) -> Slice:
    """On the CPU. Without `fill` the missing lines stay empty."""
    cpu = torch.device("cpu")
    coils = virtual_coils(data, max(ARC_COILS, settings.virtual_coils), cpu)
    return Slice(data, coils, uncorrected_image(data, coils.strongest(ARC_COILS, cpu), fill=fill))


def measured(
    slices: Sequence[Slice], settings: Settings, device: torch.device, spread: Spread = in_turn
) -> Measurements:
    """The slices as motion estimation takes them. That is many small steps, so the CPU does them."""
    cpu = torch.device("cpu")
    return measure([(each.data, each.coils.strongest(settings.virtual_coils, cpu)) for each in slices], spread).to(
        device
    )


def correct_slice(scanned: Slice, denoiser: Denoiser, settings: Settings, device: torch.device) -> SliceResult:
    """A lone slice, in-plane."""
    measurements = measured([scanned], settings, device)
    fits = lone_slice.as_fits(measurements, find_start(measurements, settings.reject_misfit))
    if objection(records(fits)[0], settings.reject_misfit):  # nothing later would lift it
        fits = lone_slice.solved(fits, fits.model)
    else:
        fits = lone_slice.finish(fits, for_estimation(denoiser), settings.reject_misfit)
    return _finish([scanned], fits, None, denoiser, settings, clean=False)[0]


def correct_stack(
    slices: Sequence[Slice],
    plan: StackPlan,
    denoiser: Denoiser,
    settings: Settings,
    device: torch.device,
    spread: Spread,
    tell: Tell,
    live: Live | None = None,
) -> list[SliceResult]:
    """The slices of one head, from the lowest up."""
    measurements, tracker = measured(slices, settings, device, spread), Tracker(tell)
    estimating = tracker.part(_ESTIMATION_SHARE)
    estimating("finding the motion", 0)
    whitened = [(each.data, each.coils) for each in slices]
    earlier = live.early.start_for(whitened, measurements) if live and live.early else None
    coarse = coarse_motion(measurements, plan.layout, spread, earlier)
    if live:
        live.announce(provisional(coarse, plan, whole=True))
    stack = estimate_stack(measurements, coarse, for_estimation(denoiser), estimating)
    estimating(_FINISHING, 1)
    poses = ReferencePoses(stack, shown_shots(stack.model, calm=stack.calm))
    clean = is_clean(stack)

    def finish(batch: slice) -> list[SliceResult]:
        results = _finish(slices[batch], *poses.fits(batch, settings.reject_misfit), denoiser, settings, clean=clean)
        tracker.part((1 - _ESTIMATION_SHARE) * len(results) / len(slices))(_FINISHING, 1)
        return results

    results = [result for batch in spread(finish, poses.batches) for result in batch]
    return _with_motion(results, stack, plan)


def estimate_early(
    slices: Sequence[Whitened], plan: StackPlan, device: torch.device, spread: Spread, last: Early | None
) -> Early:
    """From the trains that have arrived, and from the `last` such estimate."""
    measurements = measure(slices, spread).to(device)
    model = coarse_motion(measurements, plan.layout, spread, last.start_for(slices, measurements) if last else None)
    return Early(slices, replace(model), provisional(model, plan, whole=False))


def _with_motion(results: list[SliceResult], stack: StackFit, plan: StackPlan) -> list[SliceResult]:
    lines = stack.measurements.lines
    course = Course.of(stack.model, lines)
    labels = torch.stack([lines.present, lines.shots, stack.model.curve.echoes, course.delays_s], 2)
    both = course.of_trains, torch.cat([labels, course.of_echoes], 2)
    with_motion = []
    for number, (trains, echoes) in enumerate(zip(*(each.cpu().double().numpy() for each in both), strict=True)):
        reliable = [shot.reliable for shot in results[number].shots]
        motion = plan.in_patient(number, trains[: len(reliable)], reliable)
        echo_motion = plan.echoes_in_patient(number, echoes[echoes[:, 0] > 0, 1:], reliable)
        with_motion.append(replace(results[number], motion=motion, echo_motion=echo_motion))
    return with_motion


def correct_as_published(
    scanned: Slice, network: PaperNetwork, settings: Settings, device: torch.device
) -> SliceResult:
    """Method `paper`: the network and the search of Singh et al."""
    poses, fraction, image = paper.search(
        network, scanned.data, scanned.coils.strongest(settings.virtual_coils, device)
    )
    shots = tuple(Shot(read, phase, rotation, False) for read, phase, rotation in poses.tolist())  # it vouches for none
    return judge_as_published(shots, fraction, settings).result(image, scanned.image, "plane")


def _finish(
    slices: Sequence[Slice],
    fits: SliceFits,
    near: Surroundings | None,
    denoiser: Denoiser,
    settings: Settings,
    *,
    clean: bool,
) -> list[SliceResult]:
    decided = transfer(fits.model)
    final = final_images(fits, decided, near, denoiser, clean=clean)
    evidence = zip(records(fits), remaining_errors(fits, decided), residual_fractions(fits, final), strict=True)
    return [
        judge(*each, settings).result(image, scanned.image, "stack" if fits.through_plane else "plane")
        for each, image, scanned in zip(evidence, on_output_grid(fits, final), slices, strict=True)
    ]
