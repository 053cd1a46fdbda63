"""Decide which smooth shading and phase belong to the head, and which to the coils.

In a still scan only their product matters. In a moving one the head's share moves with it, but so faintly that
conjugate gradients hardly see it, and the poses take up the difference. So this direction is solved by itself.
"""

from __future__ import annotations

from dataclasses import replace

import torch

from holdstill.model.maths.fourier import resize, to_image, to_kspace
from holdstill.model.maths.series import render
from holdstill.search.joint import converge
from holdstill.search.problem import Estimate, View

_N_TERMS = 5  # along each axis
_BOLDNESS = 3.0  # the image has absorbed most of the evidence, so a plain step falls short
_MOST_STEPS = 3
_PRECISION = 30.0  # of each term of the gain's logarithm


def settle_gauge(view: View, estimate: Estimate) -> Estimate:
    """Bold steps in this direction, each with a joint step after it, for as long as the residual falls."""
    misfit = view.misfits(view.residual(estimate)).sum()
    for _ in range(_MOST_STEPS):
        trial = converge(view, _regauged(view, estimate), tolerance=0, most_steps=1, n_iterations=20)
        before, misfit = misfit, view.misfits(view.residual(trial)).sum()
        if not misfit < before:
            break
        estimate = trial
    return estimate


def _regauged(view: View, estimate: Estimate) -> Estimate:
    """Multiply the image by the smooth gain, and divide the maps by it, that best explains the data."""
    terms = torch.eye(_N_TERMS**2, dtype=torch.complex64, device=view.data.device).view(_N_TERMS, _N_TERMS, -1)
    operator, gains, scales = view.operator(estimate), view.gains(estimate), view.weights().sqrt()
    patches, half = operator.patches(estimate.image), _N_TERMS // 2
    columns = []
    for index, wave in enumerate(render(terms, view.grid.matrix)):
        # A wave shifts the maps' coefficients; the few that wrap round are the faintest.
        shifted = estimate.maps.roll((index // _N_TERMS - half, index % _N_TERMS - half), (0, 1))
        change = operator(estimate.image * wave) - operator.read_out(torch.bmm(patches, operator.to_taps(shifted)))
        columns.append((change * gains * scales).flatten())
    design = torch.stack(columns, dim=1)
    normal = design.mH @ design + _PRECISION * terms.flatten(0, 1)
    logarithm = _BOLDNESS * torch.linalg.solve(normal, design.mH @ (view.residual(estimate) * scales).flatten()).view(
        _N_TERMS, _N_TERMS
    )

    size = (estimate.maps.shape[0] + 16,) * 2
    over_period = to_image(resize(logarithm, size)) * size[0]
    maps = to_kspace(to_image(resize(estimate.maps.permute(2, 0, 1), size)) * torch.exp(-over_period))
    maps = resize(maps, estimate.maps.shape[:2]).permute(1, 2, 0).contiguous()
    return replace(
        estimate, image=estimate.image * torch.exp(render(logarithm[..., None], view.grid.matrix)[0]), maps=maps
    )
