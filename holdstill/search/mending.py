"""f(y, m): the least-squares image, mended by the network or by total variation, then held to the data."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from holdstill.model.maths.fourier import blur, power, refined
from holdstill.pipeline.device import has_native_bfloat16
from holdstill.recon.networks.context import Context
from holdstill.recon.networks.hybrid import HybridNetwork, with_filters
from holdstill.search.features import Features, describe
from holdstill.search.fit import Record, SliceFit
from holdstill.search.gauss_newton import Linearisation
from holdstill.search.joint import fit_image
from holdstill.search.prior import head_prior, shading, tissue
from holdstill.search.problem import FINE_MM, Estimate, Problem, View
from holdstill.search.surroundings import lay_out

Mender = Callable[[Features], Tensor]
_MOST_RISE = 1.6
_UNEXPLAINED = 0.02  # the share of the signal's energy by which the data may still correct a mended image


def by_network(network: HybridNetwork) -> Mender:
    """Mend with the frozen network."""

    def mend(features: Features) -> Tensor:
        arguments = with_filters(features.image, features.missing), features.missing, features.shots, features.scan
        context = features.context and Context(*(each[None] for each in features.context))
        device = features.image.device
        quick = network.config.stack_input and has_native_bfloat16(device)  # older weights only know float32
        with torch.autocast(device.type, torch.bfloat16) if quick else nullcontext():
            return network(*(each[None] for each in arguments), context)[-1, 0]

    return mend


def by_total_variation(weight: float) -> Mender:
    """Mend without a network, by Chambolle and Pock's method. `weight` is in units of the noise."""

    def mend(features: Features) -> Tensor:
        trust, measured = torch.fft.ifftshift(1 - features.missing), torch.fft.fft2(features.image)
        image = ahead = features.image
        dual, bound, step = torch.zeros_like(image).expand(2, -1, -1), weight * features.noise, 0.35
        for _ in range(40):
            dual = dual + step * torch.stack([ahead.roll(-1, axis) - ahead for axis in (0, 1)])
            dual = dual * (bound / power(dual).sum(0).sqrt().clamp(min=bound + 1e-20))
            moved = image + step * sum(dual[axis] - dual[axis].roll(1, axis) for axis in (0, 1))
            previous, image = (
                image,
                torch.fft.ifft2((torch.fft.fft2(moved) + step * trust * measured) / (1 + step * trust)),
            )
            ahead = 2 * image - previous
        return image

    return mend


def least_squares(problem: Problem, estimate: Estimate, record: Record, *, afresh: bool = False) -> SliceFit:
    """The image of the used shots, at these poses and maps. With `afresh`, the estimate's fine detail is forgotten."""
    view = problem.view().only(record.used).within_grid(estimate)
    if afresh:
        estimate = replace(estimate, image=refined(estimate.image, problem.view(FINE_MM).grid.matrix))
    n_iterations = min(
        5 + 2 * len(view.grouping(estimate)[0]), 24
    )  # more poses leave more gaps, which are slow to fill
    # With its allowance for model error the centre of k-space is fitted last, and faint tissue would stay too dark.
    return SliceFit(problem, view, *fit_image(replace(view, model_error=0.0), estimate, n_iterations), record)


def features_of(fit: SliceFit) -> Features:
    """What a mender is told."""
    features = describe(fit.view, fit.estimate, fit.transfer)
    near = fit.through_plane and fit.through_plane.surroundings
    return replace(features, context=lay_out(fit, near, features.factor)) if near else features


def mended(fit: SliceFit, mend: Mender) -> Estimate:
    """The fit's estimate with its image mended, and not yet held to the data."""
    features = features_of(fit)
    return fit.estimate.with_image(mend(features) / features.factor)


def final_image(fit: SliceFit, mend: Mender) -> Estimate:
    """Mended, and held to the data.

    Taking noise out raises the residual by about one for each value that the data decide in the head. A mending that
    raises it by more is taking out signal, as at the noisy top of the head, and only a share of it is kept.
    """
    view, before = fit.view, fit.estimate
    if fit.through_plane and fit.through_plane.clean:
        return before
    misfit = power(fit.residual)
    after = hold_to_data(replace(view, model_error=0.0), mended(fit, mend), poses=False)
    rise = ((power(view.residual(after)) - misfit) / (1 + view.doubt)).sum()
    n_decided = fit.transfer.sum() * tissue(blur(before.image * shading(before), view.grid, 4.0).abs()).float().mean()
    share = (_MOST_RISE * n_decided / rise.clamp(min=1e-6)).clamp(max=1)
    return after.with_image(before.image + share * (after.image - before.image))


def hold_to_data(view: View, mended: Estimate, *, poses: bool) -> Estimate:
    """Put back what the data show clearly and the mended image lacks; with `poses`, also take a step on Eq. 7."""
    prior = head_prior(view, mended)
    prior = replace(prior, variances=_UNEXPLAINED * prior.variances, mean=mended.image)
    return Linearisation(view, mended, prior, view.within_grid(mended).weights(), poses=poses, maps=False).step(3)
