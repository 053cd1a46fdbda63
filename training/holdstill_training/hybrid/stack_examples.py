"""Solve a simulated stack as the product would, to get the network's input and its target for each slice."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from holdstill.estimation.fits import SliceFits, transfer
from holdstill.estimation.measurements import measure
from holdstill.estimation.stack import coarse_motion, estimate_stack
from holdstill.model.batches import in_turn, picked
from holdstill.model.coil_faults import with_coils_mended
from holdstill.model.maths.fourier import blur, power, to_image, to_kspace
from holdstill.model.whitening import VirtualCoils, virtual_coils
from holdstill.pipeline.progress import tell_nobody
from holdstill.quality.record import objection, records
from holdstill.raw.assembly import assemble
from holdstill.raw.plan import plan_scan
from holdstill.raw.stacks import plan_stack
from holdstill.recon.denoisers import by_total_variation, for_estimation
from holdstill.recon.features import describe
from holdstill.recon.reference_pose import ReferencePoses
from holdstill.recon.surroundings import Surroundings
from holdstill.settings import Settings
from holdstill.simulation.stack import SimulatedStack
from holdstill_training.hybrid.examples import combined

_SHADING_MM = 25.0
_LEAST_ENERGY = 0.02  # of the brightest slice's; below it lies only air


def stack_examples(simulated: SimulatedStack) -> list[dict[str, Tensor]]:
    """One for each slice whose data bear out its poses. No network takes part, so none shapes its successor's data."""
    settings, device = Settings(), torch.device("cpu")
    plan = plan_scan(simulated.scan, settings)
    ((members, _),) = plan.groups
    slices = [with_coils_mended(assemble(plan, plan.images[index])[0]) for index in members]
    coils = [virtual_coils(data, settings.virtual_coils, device) for data in slices]
    stack_plan, measurements = plan_stack(plan, members), measure(list(zip(slices, coils, strict=True)))
    denoise = for_estimation(by_total_variation(settings.tv_weight))
    stack = estimate_stack(measurements, coarse_motion(measurements, stack_plan.layout, in_turn), denoise, tell_nobody)
    # The truth is what the centre shot saw.
    poses = ReferencePoses(stack, picked(stack.model.poses.values, measurements.lines.centre_shots))

    energies, examples = np.square(simulated.truths).sum((1, 2)), []
    for number, key in enumerate(stack_plan.keys):
        if energies[key.slice] > _LEAST_ENERGY * energies.max():
            fits, near = poses.fits(slice(number, number + 1), settings.reject_misfit)
            if not objection(records(fits)[0], settings.reject_misfit):
                examples.append(_example(fits, near, coils[number], simulated.kspaces[key.slice]))
    return examples


def _example(fits: SliceFits, near: Surroundings | None, coils: VirtualCoils, still: np.ndarray) -> dict[str, Tensor]:
    """For a batch of one slice, whose k-space without motion is `still`."""
    model, tilt = fits.model, fits.model.gains.row_filter()
    features = describe(model, transfer(model), near)
    coil_images = to_image(torch.tensordot(coils.mixing, torch.from_numpy(still / np.float32(coils.unit)), 1))
    target = to_image(to_kspace(combined(model, coil_images)) / tilt) * features.factor
    # The fitted sensitivities have a smooth gain and phase of their own, which nothing in the image tells.
    overlap, energy = (
        blur(each, model.lines.grid, _SHADING_MM) for each in (features.image * target.conj(), power(target))
    )
    target = target * (overlap + 1e-3 * overlap.mean()) / (energy + 1e-3 * energy.mean())
    context = features.context._asdict() if features.context else {}
    stored = {f"context_{name}": value[0] for name, value in context.items()}
    stored |= {"images": torch.view_as_real(torch.cat([features.image, target])), "missing": features.missing[0]}
    whole = {"shots": features.shots[0], "scan": features.scan[0], "tilt": tilt[0]}
    return {name: value.half() for name, value in stored.items()} | whole
