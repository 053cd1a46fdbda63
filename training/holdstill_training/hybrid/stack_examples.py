"""Solve a simulated stack as the product would, to get the network's input and its target for each slice."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from holdstill.model.maths.fourier import blur, power, to_image, to_kspace
from holdstill.model.whitening import VirtualCoils, virtual_coils
from holdstill.raw.assembly import assemble
from holdstill.raw.plan import plan_scan
from holdstill.raw.stacks import group_images, plan_stack
from holdstill.search.fit import SliceFit
from holdstill.search.judge import objection
from holdstill.search.mending import by_total_variation, features_of
from holdstill.search.prior import shading
from holdstill.search.problem import Problem
from holdstill.search.stack.problem import Stack, in_turn
from holdstill.search.stack.search import search_stack
from holdstill.settings import Settings
from holdstill.simulation.stack import SimulatedStack

_SHADING_MM = 25.0
_LEAST_ENERGY = 0.02  # of the brightest slice's; below it lies only air


def stack_examples(simulated: SimulatedStack) -> list[dict[str, Tensor]]:
    """One for each slice whose data bear out its poses. No network takes part, so none shapes its successor's data."""
    settings, device = Settings(), torch.device("cpu")
    plan = plan_scan(simulated.scan, settings)
    (members,) = group_images(plan)
    slices = [assemble(plan, plan.images[index])[0] for index in members]
    coils = [virtual_coils(data, settings.virtual_coils, device) for data in slices]
    stack_plan = plan_stack(plan, members)
    stack = Stack([Problem(*pair) for pair in zip(slices, coils, strict=True)], stack_plan.layout, in_turn)
    fit_of = search_stack(stack, by_total_variation(settings.tv_weight), settings.reject_misfit, always_centre=True)

    energies, examples = np.square(simulated.truths).sum((1, 2)), []
    for number, key in enumerate(stack_plan.keys):
        if energies[key.slice] > _LEAST_ENERGY * energies.max():
            fit = fit_of(number)
            if not objection(fit.problem, fit.estimate, fit.record, settings.reject_misfit):
                examples.append(_example(fit, coils[number], simulated.kspaces[key.slice]))
    return examples


def _example(fit: SliceFit, coils: VirtualCoils, still_kspace: np.ndarray) -> dict[str, Tensor]:
    features, estimate = features_of(fit), fit.estimate
    coil_images = to_image(torch.tensordot(coils.mixing, torch.from_numpy(still_kspace / np.float32(coils.unit)), 1))
    combined = (estimate.rendered.conj() * coil_images).sum(0) / shading(estimate).square()
    tilt = fit.view.gain_model.row_filter(estimate.gain_terms)
    target = to_image(to_kspace(combined) / tilt) * features.factor
    # The fitted maps have a smooth gain and phase of their own, which nothing in the image tells.
    overlap, energy = (
        blur(each, fit.view.grid, _SHADING_MM) for each in (features.image * target.conj(), power(target))
    )
    target = target * (overlap + 1e-3 * overlap.mean()) / (energy + 1e-3 * energy.mean())
    context = features.context._asdict() if features.context else {}
    stored = {f"context_{name}": value for name, value in context.items()}
    stored |= {"images": torch.view_as_real(torch.stack([features.image, target])), "missing": features.missing}
    return {name: value.half() for name, value in stored.items()} | {
        "shots": features.shots,
        "scan": features.scan,
        "tilt": tilt,
    }
