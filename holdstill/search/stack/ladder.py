"""The stack at one resolution after another."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from holdstill.model.maths.cut import Cuts, as_cut, as_image
from holdstill.model.maths.fourier import power, refined, resize
from holdstill.search.joint import FINE_MAP_TERMS, first_guess, with_map_terms
from holdstill.search.prior import head_support, outline, shading_of
from holdstill.search.problem import View
from holdstill.search.stack.gauss_newton import Level
from holdstill.search.stack.prior import VolumePrior, along_planes
from holdstill.search.stack.problem import Batch, Head, Stack, make_batches, padded, with_trains


def begin(stack: Stack, pixel_mm: float, n_coils: int, trains: Tensor) -> tuple[Level, Head]:
    """No motion, an empty volume, and each slice's maps from its own central lines. `trains` is (slice, shot)."""
    views = [problem.view(pixel_mm) for problem in stack.problems]
    estimates = stack.spread(lambda n: first_guess(views[n], stack.problems[n].reference(pixel_mm)), range(len(views)))
    maps = torch.stack([padded(each.maps.permute(2, 0, 1), stack.n_coils) for each in estimates]).permute(2, 0, 3, 1)
    supports = torch.stack([head_support(*pair) for pair in zip(views, estimates, strict=True)])
    level = _level(stack, with_trains(views, trains), supports, maps.contiguous(), n_coils)
    coefficients = maps.new_zeros(stack.planes.count, *views[0].grid.matrix)
    poses, terms = (supports.new_zeros(len(views), *shape) for shape in ((stack.n_shots, 6), (stack.n_terms,)))
    return level, Head(coefficients, level.usual_maps[..., :n_coils].contiguous(), poses, terms)


def finer(
    level: Level, head: Head, pixel_mm: float | None, trains: Tensor, *, detailed: bool = False
) -> tuple[Level, Head]:
    """The same head at this pixel size, by default the scan's, for these `trains`, and with its outline drawn afresh.

    With `detailed`, the maps have all the coils, and room for finer detail.
    """
    stack, volume = level.stack, level.prior.volume(head.coefficients)
    views = with_trains([problem.view(pixel_mm) for problem in stack.problems], trains)
    supports = stack.spread(lambda batch: _outlines(batch, head, volume), level.batches)
    maps, usual_maps = head.maps, level.usual_maps
    if detailed:
        maps = torch.cat([maps, usual_maps[..., maps.shape[3] :]], dim=3)
        maps, usual_maps = (with_map_terms(each, FINE_MAP_TERMS) for each in (maps, usual_maps))
    coefficients = as_cut(resize(as_image(head.coefficients), views[0].grid.matrix))
    level = _level(stack, views, torch.cat(supports), usual_maps, maps.shape[3])
    return level, replace(head, coefficients=coefficients, maps=maps)


def without_outline(level: Level) -> Level:
    """The same level, with a prior that does not know where the head is."""
    support = torch.ones_like(level.support)
    return replace(
        level, prior=VolumePrior(level.stack, level.views, along_planes(level.stack, support)), support=support
    )


def _outlines(batch: Batch, head: Head, volume: Tensor) -> Tensor:
    cuts = batch.of_centre_shots(batch.stack.decompose(head.poses)[0][batch.slices])
    images = as_image(Cuts(batch.grid, batch.stack.planes, cuts[:, None])(volume))[:, 0]
    return outline(images, shading_of(power(batch.maps(head)).sum(1), images), batch.grid)


def _level(stack: Stack, views: list[View], supports: Tensor, usual_maps: Tensor, n_coils: int) -> Level:
    supports = torch.max_pool3d(supports[None], (3, 1, 1), 1, (1, 0, 0))  # a train may see its neighbours' outline
    # Through k-space, which keeps the centre where it is.
    scale = (views[0].spectrum.numel() / supports[0, 0].numel()) ** 0.5
    supports = (refined(supports[0] + 0j, views[0].grid.matrix).real * scale).clamp(supports.min(), supports.max())
    prior = VolumePrior(stack, views, along_planes(stack, supports))
    return Level(stack, make_batches(stack, views, n_coils), prior, supports, usual_maps)
