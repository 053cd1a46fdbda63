"""Image, coil maps and poses fitted together, on one view at a time."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from holdstill.model.maths.fourier import blur, power, refined, resize, to_image
from holdstill.model.maths.warp import compose, invert, warp
from holdstill.search.gauss_newton import Linearisation
from holdstill.search.prior import ImagePrior, head_prior, shading
from holdstill.search.problem import Estimate, View

COARSE_MAP_TERMS = 17
FINE_MAP_TERMS = 25
_STUCK = 4.0  # a misfit this high that has stopped falling needs a restart, not more steps


def first_guess(view: View, reference: View | None = None) -> Estimate:
    """No motion, the root sum of squares of the zero-filled data, and the smooth maps that go with it.

    With a separate `reference` scan the maps start from that, since the view's own lines would give aliased ones.
    """
    if reference is not None:
        estimate = converge(reference, first_guess(reference), tolerance=0, most_steps=3, n_iterations=10)
        estimate = replace(estimate, poses=torch.zeros_like(estimate.poses))
        return Linearisation(view, estimate, head_prior(view, estimate), view.weights(), poses=False, maps=False).step(
            10
        )
    n_rows, n_coils = view.grid.matrix[0], view.data.shape[1]
    rows = (view.offsets + n_rows // 2) % n_rows
    kspace = view.data.new_zeros(n_rows, *view.data.shape[1:]).index_add_(0, rows, view.data)
    kspace /= torch.bincount(rows, minlength=n_rows).clamp(min=1)[:, None, None]
    images = blur(to_image(torch.fft.fftshift(kspace, -1).permute(1, 0, 2)), view.grid, 5.0)
    maps = images.new_zeros(COARSE_MAP_TERMS, COARSE_MAP_TERMS, n_coils)
    poses, gain_terms = view.energy.new_zeros(view.n_shots, 3), torch.zeros_like(view.gain_model.least_spreads)
    estimate = Estimate(power(images).sum(0).sqrt().to(images.dtype), maps, poses, gain_terms, (0,) * view.n_shots)
    frozen = ImagePrior(torch.ones_like(view.spectrum), 1e-9 * view.spectrum, estimate.image)
    weights = view.weights(1 + 0.1 * _mean_energy(view, view.data))
    estimate = Linearisation(view, estimate, frozen, weights, poses=False, maps=True).step(5)
    return replace(estimate, groups=tuple(range(view.n_shots)))


def on_view(view: View, estimate: Estimate) -> Estimate:
    """The same estimate on a view's grid, with room for fine maps."""
    maps = with_map_terms(estimate.maps, FINE_MAP_TERMS)
    estimate = estimate if maps is estimate.maps else replace(estimate, maps=maps)
    return estimate.with_image(refined(estimate.image, view.grid.matrix))


def with_map_terms(maps: Tensor, n_terms: int) -> Tensor:
    """Coefficients (read term, ..., phase term, coil), padded to this many terms along both axes."""
    if maps.shape[0] == maps.shape[-2] == n_terms:
        return maps
    return resize(maps.movedim((0, -2), (-2, -1)), (n_terms, n_terms)).movedim((-2, -1), (0, -2)).contiguous()


def seen_from(shot: int, view: View, estimate: Estimate) -> Estimate:
    """The same estimate with this shot's pose as zero."""
    pose = estimate.poses[shot]
    image = warp(estimate.image, pose[None], view.grid.pixel_mm)[0]
    return replace(estimate, image=image, poses=compose(estimate.poses, invert(pose)))


def fit_image(view: View, estimate: Estimate, n_iterations: int) -> tuple[Estimate, Tensor]:
    """The regularised least-squares image at fixed poses and maps, and its `Linearisation.transfer`."""
    coarse, estimate = estimate.image.shape != view.grid.matrix, on_view(view, estimate)
    prior = head_prior(view, estimate)
    if coarse:  # a coarse image rings in the air around the head, from where the solver is slow to clear it
        estimate = estimate.with_image(blur(estimate.image, view.grid, 2.0) * prior.envelope * shading(estimate))
    equations = Linearisation(view, estimate, prior, view.weights(), poses=False, maps=False)
    return equations.step(n_iterations), equations.transfer


def converge(
    view: View, estimate: Estimate, *, tolerance: float, most_steps: int, n_iterations: int, anneal: bool = False
) -> Estimate:
    """Step until no pose moves by more than `tolerance` and the residual has stopped falling.

    With `anneal`, whatever is still unexplained counts as noise. The lowest frequencies then lead while the poses
    are far off, which widens the range they are found from.
    """
    residual = view.residual(estimate)
    misfit = view.misfits(residual).sum()
    for _ in range(most_steps):
        weights = view.weights(_mean_energy(view, residual).clamp(min=1) if anneal else 1.0)
        equations = Linearisation(view, estimate, head_prior(view, estimate), weights, poses=True, maps=True)
        previous, estimate = estimate, equations.step(n_iterations)
        residual = view.residual(estimate)
        before, misfit = misfit, view.misfits(residual).sum()
        moves = (estimate.poses - previous.poses)[view.shots]
        if (moves - moves.mean(0)).abs().max() < tolerance and misfit > 0.85 * before:
            break
        if misfit > 0.98 * before and misfit > _STUCK * len(view.shots.unique()):
            break
    return estimate


def _mean_energy(view: View, data: Tensor) -> Tensor:
    return power(data).sum() / (view.measured.sum() * data.shape[1])
