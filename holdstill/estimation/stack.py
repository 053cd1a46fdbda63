"""A stack as one head: a volume, and six pose parameters for every train."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from holdstill.data import KnownMotion, StackLayout
from holdstill.estimation import schedules
from holdstill.estimation.certainty import in_a_stack
from holdstill.estimation.fits import Denoise
from holdstill.estimation.levels import run
from holdstill.estimation.measurements import Measurements
from holdstill.estimation.periphery import place
from holdstill.estimation.realness import with_realness
from holdstill.estimation.resuming import resumed
from holdstill.estimation.start import first_volume
from holdstill.estimation.through_plane import is_calm
from holdstill.model.batches import Spread, batch_ranges, padded
from holdstill.model.maths.cut import as_cut, as_image
from holdstill.model.model import Model
from holdstill.model.terms.fluid import Fluid
from holdstill.model.terms.poses import Poses
from holdstill.model.terms.slice_images import SliceImages
from holdstill.model.terms.spin_history import SpinHistory
from holdstill.model.terms.volume import Volume

_LEFT_BY_THE_VOLUME = 0.1  # the share of what the data tell of a pose that the volume cannot absorb
_GIVEN = 1e4  # per mm^2 and deg^2: poses that are given count as sure, and the residual shows if they are not
_TOUCHED_MM = 8.0  # from a slice, within which its trains may touch a plane


@dataclass(frozen=True, eq=False)
class StackFit:
    """`placed`, the trains whose data are in the volume, and their poses' `deviations` are (slice, shot).

    For a `calm` head, the model stops at a coarse level.
    """

    measurements: Measurements
    model: Model
    placed: Tensor
    deviations: Tensor
    calm: bool


def coarse_motion(
    measurements: Measurements,
    layout: StackLayout,
    spread: Spread,
    earlier: tuple[Model, Tensor] | None = None,
    known: KnownMotion | None = None,
) -> Model:
    """The start of a stack's schedule. `earlier` is this from fewer trains, and its way to the present coils."""
    model = first_volume(measurements, layout, schedules.COARSEST_MM, schedules.FEW_COILS, spread)
    schedule = schedules.STACK_START
    if known:
        values = [padded(model.trust.new_tensor(each), model.trust.shape[1]) for each in known.poses]
        model = replace(
            model.changed(replace(model.poses, values=torch.stack(values))), given=(Poses.name,) * known.held
        )
        schedule = schedules.KNOWN_START if known.held else schedule
    elif earlier and (further := resumed(model, measurements, *earlier)) is not model:
        model, schedule = further, schedule[1:]
    return run(schedule, model, measurements.lines.only(measurements.central))


def estimate_stack(
    measurements: Measurements,
    model: Model,
    denoise: Denoise,
    tell: Callable[[str, float], None],
) -> StackFit:
    """From `coarse_motion` on. `tell` is given each stage as it begins, and the share of the work that is done."""
    lines, given = measurements.lines, Poses.name in model.given
    placed = lines.trains if given else measurements.central
    has_periphery = not placed.equal(lines.trains)
    calm = not has_periphery and is_calm(model)
    tell("refining the motion", 0.6 if calm else 0.2)
    model = model if calm else with_realness(model, lines)
    model = run(schedules.CALM_STACK if calm else schedules.MOVING_STACK, model, lines.only(placed))
    calm = calm and is_calm(model)  # a tremor shows only now
    if not calm:
        model = run(schedules.STACK_POLISH, model, lines.only(placed))
    curvatures = model.poses.curvatures
    if curvatures is None:  # no step has moved poses that were given
        curvatures = _GIVEN * torch.eye(6, device=lines.device).expand(*placed.shape, 6, 6)
    curvatures = _LEFT_BY_THE_VOLUME * curvatures

    if has_periphery:
        tell("placing outer shots", 0.35)
        model = run(schedules.BEFORE_THE_PERIPHERY, model, lines.only(placed))
        placing = place(model.changed(_predicted(model, denoise), lines=lines), placed, lines.trains & ~placed)
        model, placed = model.changed(placing.model.poses, placing.model.gains), placed | placing.usable
        assert model.poses.curvatures is not None
        curvatures = curvatures + model.poses.curvatures * placing.usable[..., None, None]
    if not calm:
        tell("solving the head", 0.7 if has_periphery else 0.55)
        model = run(schedules.final_volume(model, math.prod(lines.grid.pixel_mm) ** 0.5), model, lines.only(placed))
    return StackFit(measurements, model, placed, in_a_stack(model.poses, curvatures), calm)


def in_plane(model: Model, images: Tensor) -> Model:
    """The stack's model with these images (slice, phase, read) for its volume, and with the in-plane poses alone."""
    poses = Poses.each_its_own(cast(Volume, model.head).decompose(model.poses.values)[1])
    model = model.without(SpinHistory.name, Fluid.name)
    return model.changed(SliceImages.showing(images), poses, replace(model.gains, fits_imbalance=False))


def _predicted(model: Model, denoise: Denoise) -> Volume:
    """Every plane that a train may touch, denoised as an image of the nearest slice would be."""
    volume, lines = cast(Volume, model.head), model.lines
    gaps_mm, nearest = (volume.prior.planes.heights_mm(lines.device)[:, None] - volume.heights_mm).abs().min(1)
    planes = torch.nonzero(gaps_mm < _TOUCHED_MM)[:, 0]

    def denoised(some: slice) -> Tensor:
        return denoise(in_plane(model.take(nearest[planes[some]].tolist()), as_image(volume.voxels[planes[some]])))

    ranges = batch_ranges(len(planes), lines.trains.shape[1] * lines.spectrum[0].numel(), lines.device)
    voxels = volume.voxels.index_copy(0, planes, as_cut(torch.cat(model.spread(denoised, ranges))))
    return replace(volume, values=volume.values.clone(), voxels=voxels)  # new values tell the model that it has changed
