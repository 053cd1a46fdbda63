"""The method, in four steps. Each takes values and returns values, and `chain.py` runs them for a whole scan.

1. `uncorrected.py` gives each slice's ARC image, which is also its fallback.
2. `estimation` fits the model to a stack, or to a lone slice.
3. `recon` solves each slice again in its reference pose, with the network as the prior.
4. `quality` says how good that is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from holdstill.data import KnownMotion, Shot, SliceResult
from holdstill.estimation import lone_slice
from holdstill.estimation.anchors import in_reference_pose
from holdstill.estimation.fits import SliceFits, transfer
from holdstill.estimation.given_poses import held_against_data
from holdstill.estimation.measurements import Measurements, measure
from holdstill.estimation.restarts import find_start
from holdstill.estimation.stack import StackFit, coarse_motion, estimate_stack
from holdstill.estimation.through_plane import cheapest_train, shown_shots
from holdstill.model.batches import Spread, in_turn
from holdstill.model.terms.volume import Volume
from holdstill.pipeline.early import Early, Live, Whitened, provisional
from holdstill.pipeline.progress import Tell, Tracker, tell_nobody
from holdstill.pipeline.reported_motion import with_motion
from holdstill.pipeline.uncorrected import Slice, fields_of
from holdstill.quality.estimate import Calibration
from holdstill.quality.evidence import gather, residual_fractions
from holdstill.quality.record import objection, records
from holdstill.quality.status import Draft, judge, judge_as_published
from holdstill.raw.stacks import StackPlan
from holdstill.recon import paper
from holdstill.recon.denoisers import Denoiser, for_estimation
from holdstill.recon.image import complex_images, final_images, is_clean, on_output_grid, raw_shading
from holdstill.recon.networks.paper import PaperNetwork
from holdstill.recon.reference_pose import ReferencePoses
from holdstill.recon.surroundings import Surroundings
from holdstill.settings import Settings

_ESTIMATION_SHARE, _FINISHING = 0.65, "making the images"
_HOPELESS = 3.0  # times `reject_misfit`: no polish brings a lone slice back from there


@dataclass(frozen=True, eq=False)
class Means:
    """What the method works with."""

    denoiser: Denoiser
    calibration: Calibration
    settings: Settings
    device: torch.device
    spread: Spread = in_turn


def measured(slices: Sequence[Slice], means: Means) -> Measurements:
    """The slices as motion estimation takes them. That is many small steps, so the CPU does them."""
    cpu, n_coils = torch.device("cpu"), means.settings.virtual_coils
    return measure([(each.data, each.coils.strongest(n_coils, cpu)) for each in slices], means.spread).to(means.device)


def correct_slice(echoes: Sequence[Slice], means: Means) -> list[SliceResult]:
    """A lone slice, in-plane. Further echoes of its trains start from the first one's poses, and share its zero."""
    drafts: list[Draft] = []
    for scanned in echoes:
        drafts.append(draft_slice(scanned, means, drafts[0] if drafts else None))
    judged = judge([[each] for each in drafts], means.calibration, means.settings)
    return [scanned.delivered(result) for scanned, (result,) in zip(echoes, judged, strict=True)]


def draft_slice(scanned: Slice, means: Means, first_echo: Draft | None = None) -> Draft:
    """All of `correct_slice` but its judgement."""
    measurements, limit = measured([scanned], means), means.settings.reject_misfit
    poses = measurements.lines.energy.new_tensor(first_echo.record.poses) if first_echo else None
    fits = lone_slice.as_fits(measurements, find_start(measurements, limit, poses))
    if objection(records(fits)[0], _HOPELESS * limit):
        fits = lone_slice.solved(fits, fits.model)
    else:
        fits = lone_slice.finish(fits, for_estimation(means.denoiser), limit)
    if first_echo:
        zero = fits.model.poses.values[:, first_echo.record.centre_shot]
        fits = lone_slice.solved(fits, in_reference_pose(fits.model, zero))
    return draft_images([scanned], fits, None, fields_of([scanned], np.zeros(1)), means, clean=False)[0]


def correct_stack(
    echoes: Sequence[Sequence[Slice]],
    plans: Sequence[StackPlan],
    means: Means,
    tell: Tell = tell_nobody,
    live: Live | None = None,
) -> list[list[SliceResult]]:
    """For each echo of the same trains, the slices of one head from the lowest up. The first echo gives the motion."""
    tracker, stacks, drafts, remark = Tracker(tell), list[StackFit](), list[list[Draft]](), ""
    for slices, plan in zip(echoes, plans, strict=True):
        known = _as_known(stacks[0], plan) if stacks else plan.known
        estimating = tracker.part(_ESTIMATION_SHARE / len(echoes))
        stack = solve_stack(slices, replace(plan, known=known), means, estimating, None if stacks else live)
        if plan.known and plan.known.held:
            stack, remark = held_against_data(stack, plan.known)
        if not stacks:
            trains = shown_trains(stack, aligned=means.settings.align_slices)
        stacks.append(stack)
        drafts.append(draft_stack(slices, stack, trains, means, tracker.part((1 - _ESTIMATION_SHARE) / len(echoes))))
    judged = zip(echoes, judge(drafts, means.calibration, means.settings), stacks, plans, strict=True)
    return [
        [
            scanned.delivered(each.remarked(remark))
            for scanned, each in zip(slices, with_motion(results, stack, plan, trains), strict=True)
        ]
        for slices, results, stack, plan in judged
    ]


def solve_stack(
    slices: Sequence[Slice], plan: StackPlan, means: Means, tell: Tell = tell_nobody, live: Live | None = None
) -> StackFit:
    """The head and its motion."""
    measurements, whitened = measured(slices, means), [(each.data, each.coils) for each in slices]
    tell("finding the motion", 0)
    earlier = live.early.start_for(whitened, measurements) if live and live.early else None
    coarse = coarse_motion(measurements, plan.layout, means.spread, earlier, plan.known)
    if live:
        live.announce(provisional(coarse, plan, whole=True))
    stack = estimate_stack(measurements, coarse, for_estimation(means.denoiser), tell)
    tell(_FINISHING, 1)
    return stack


def shown_trains(stack: StackFit, *, aligned: bool) -> Tensor:
    """(slice,): the train in whose pose each slice is solved, as an index into a flattened (slice, shot)."""
    n_slices, n_shots = stack.placed.shape
    if aligned:
        return cheapest_train(stack.model).expand(n_slices)
    return shown_shots(stack.model, calm=stack.calm) + n_shots * torch.arange(n_slices, device=stack.placed.device)


def draft_stack(
    slices: Sequence[Slice], stack: StackFit, trains: Tensor, means: Means, tell: Tell = tell_nobody
) -> list[Draft]:
    """Each slice in the pose of its one of the `shown_trains`."""
    poses, tracker = ReferencePoses(stack, stack.model.poses.values.flatten(0, 1)[trains]), Tracker(tell)
    fields, clean = fields_of(slices, cast(Volume, stack.model.head).prior.layout.heights_mm), is_clean(stack)

    def finish(batch: slice) -> list[Draft]:
        fits, near = poses.fits(batch, means.settings.reject_misfit)
        drafts = draft_images(slices[batch], fits, near, fields[batch], means, clean=clean)
        tracker.part(len(drafts) / len(slices))(_FINISHING, 1)
        return drafts

    return [draft for batch in means.spread(finish, poses.batches) for draft in batch]


def draft_images(
    slices: Sequence[Slice],
    fits: SliceFits,
    near: Surroundings | None,
    fields: np.ndarray,
    means: Means,
    *,
    clean: bool,
) -> list[Draft]:
    """The final images of a batch, with all that tells of their error."""
    decided, gain, units = transfer(fits.model), raw_shading(fits), np.array(fits.measurements.units)[:, None, None]
    final = final_images(fits, decided, near, means.denoiser, means.settings.denoising, clean=clean)
    images = on_output_grid(fits, final.head.values * gain).abs()
    arc_images = images.new_tensor(np.array([each.shaded_image for each in slices]) / units)
    evidence = gather(
        fits, final, decided, gain, torch.stack([images, arc_images], 1), fields, near.cuts[:, 1] if near else None
    )
    extras: list[dict[str, object]] = [{} for _ in slices]
    if means.settings.complex_images:
        pairs = complex_images(fits, final, [each.coils.unmixing for each in slices])
        extras = [{"complex_image": image, "sensitivities": coils} for image, coils in pairs]
    others = zip(records(fits), evidence, residual_fractions(fits, final), extras, strict=True)
    return [
        Draft(image, scanned.shaded_image, "stack" if fits.through_plane else "plane", *each)
        for image, scanned, each in zip((images.cpu().numpy() * units).astype(np.float32), slices, others, strict=True)
    ]


def estimate_early(
    slices: Sequence[Whitened], plan: StackPlan, device: torch.device, spread: Spread, last: Early | None
) -> Early:
    """From the trains that have arrived, and from the `last` such estimate."""
    measurements = measure(slices, spread).to(device)
    model = coarse_motion(measurements, plan.layout, spread, last.start_for(slices, measurements) if last else None)
    return Early(slices, replace(model), provisional(model, plan, whole=False))


def correct_as_published(
    scanned: Slice, network: PaperNetwork, settings: Settings, device: torch.device
) -> SliceResult:
    """Method `paper`: the network and the search of Singh et al."""
    coils = scanned.coils.strongest(settings.virtual_coils, device)
    poses, fraction, image = paper.search(network, scanned.data, coils)
    shots = tuple(Shot(read, phase, rotation, False) for read, phase, rotation in poses.tolist())  # it vouches for none
    return scanned.delivered(judge_as_published(shots, fraction, (image, scanned.shaded_image), settings))


def _as_known(stack: StackFit, plan: StackPlan) -> KnownMotion:
    poses = stack.model.poses.values.cpu().numpy()
    return KnownMotion(tuple(own[: len(times_s)] for own, times_s in zip(poses, plan.layout.times_s, strict=True)))
