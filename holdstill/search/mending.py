"""f(y, m): the least-squares image, mended by the network or by total variation, then held to the data."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from holdstill.networks.hybrid import HybridNetwork, with_filters
from holdstill.physics.fourier import power
from holdstill.search.features import Features, describe
from holdstill.search.gauss_newton import Linearisation
from holdstill.search.joint import fit_image
from holdstill.search.prior import head_prior
from holdstill.search.problem import Estimate, View

Mender = Callable[[Features], Tensor]
Reconstruction = tuple[Estimate, Callable[[], Estimate]]
_UNEXPLAINED = 0.003  # the share of the signal's energy by which the data may still correct a mended image


def by_network(network: HybridNetwork) -> Mender:
    """Mend with the frozen network."""

    def mend(features: Features) -> Tensor:
        arguments = with_filters(features.image, features.missing), features.missing, features.shots, features.scan
        return network(*(each[None] for each in arguments))[0]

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


def reconstruct(view: View, estimate: Estimate, mend: Mender, *, rough: bool = False) -> Reconstruction:
    """The least-squares image at these poses and maps, and the mended one on demand: a still slice never needs it."""
    view = view.within_grid(estimate)
    n_iterations = min(7 + len(view.grouping(estimate)[0]), 16)  # more poses leave more gaps, which are slow to fill
    solved, transfer = fit_image(view, estimate, 3 if rough else n_iterations)

    @functools.cache
    def mended() -> Estimate:
        features = describe(view, solved, transfer)
        return replace(solved, image=mend(features) / features.factor)

    return solved, mended


def hold_to_data(view: View, mended: Estimate, *, poses: bool) -> Estimate:
    """Put back what the data show clearly and the mended image lacks; with `poses`, also take a step on Eq. 7."""
    prior = head_prior(view, mended)
    prior = replace(prior, variances=_UNEXPLAINED * prior.variances, mean=mended.image)
    return Linearisation(view, mended, prior, view.within_grid(mended).weights(), poses=poses, maps=False).step(3)
