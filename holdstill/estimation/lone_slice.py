"""A slice by itself: an in-plane pose for every shot, and the least-squares image at those poses."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from holdstill.data import USUAL_TR_S
from holdstill.estimation.anchors import SAME_POSE, in_reference_pose, with_anchors
from holdstill.estimation.certainty import SURE_DEVIATION, in_a_lone_slice
from holdstill.estimation.correlation import coarseness
from holdstill.estimation.fits import Denoise, SliceFits, held_to_data, least_squares, within_grid
from holdstill.estimation.levels import on_level, run
from holdstill.estimation.measurements import FINE_MM, Measurements
from holdstill.estimation.misfits import STILL, largest_motion, shot_misfits
from holdstill.estimation.periphery import place
from holdstill.estimation.restarts import Start, marked
from holdstill.estimation.schedules import SLICE_POLISH, SMALL_KSPACE
from holdstill.model.error import FINE_TOLERANCE
from holdstill.model.model import Model
from holdstill.model.terms.poses import Poses, Timeline
from holdstill.model.terms.slice_images import SliceImages

_MOST_ROUNDS = 4  # of placing peripheral shots, band by band
_SMALL_KSPACE = 2.5  # the `coarseness` from which the coils tie the peripheral bands to the centre
_STANDS_OUT = 1.3  # times the median misfit
_LOOSE = 0.1  # mm and deg: a deviation that is worth the network's help
_MOST_REFINEMENTS, _REFINED = 5, 0.02  # passes through the network, and the change in mm and deg that ends them


def as_fits(measurements: Measurements, start: Start) -> SliceFits:
    """The start as it is, still at its own level. No pose is sure yet."""
    used, outliers = marked(measurements, start.shots), marked(measurements, start.outliers)
    # A peripheral shot may reach into the middle of k-space, but its misfit means nothing until it has been placed.
    misfits = start.model.trust.new_tensor([start.misfits]) * (used | outliers)
    centre_first = sorted(start.shots, key=lambda shot: shot != int(measurements.lines.centre_shots))
    model = start.model.changed(with_anchors(start.model.poses, centre_first, SAME_POSE))
    return SliceFits(measurements, model, misfits, used, outliers, torch.zeros_like(used), torch.zeros_like(misfits))


def finish(fits: SliceFits, denoise: Denoise, reject_misfit: float) -> SliceFits:
    """Polish the central shots from the data alone, then place the peripheral ones against the network's prediction."""
    model, central = fits.model, fits.used
    if largest_motion(model) >= STILL:
        model = in_reference_pose(run(SLICE_POLISH, model, fits.measurements.lines.only(central)))
    deviations = in_a_lone_slice(model)
    fits = _with_periphery(solved(replace(fits, sure=central & (deviations < SURE_DEVIATION)), model), denoise)
    if coarseness(fits.model.lines.grid) > _SMALL_KSPACE and not fits.used.equal(central):
        model = in_reference_pose(run(SMALL_KSPACE, fits.model, fits.model.lines))
        deviations = in_a_lone_slice(model)
        fits = solved(replace(fits, sure=fits.used & (deviations < SURE_DEVIATION)), model)
    fits = _without_an_outlier(replace(fits, deviations=deviations * central), reject_misfit)
    loose = deviations[central].max() > _LOOSE and fits.model.poses.values.abs().max() >= STILL
    return _through_the_network(fits, denoise) if loose else fits


def solved(fits: SliceFits, model: Model) -> SliceFits:
    """With the least-squares image of the used shots, at the poses and sensitivities of `model`."""
    lines = within_grid(fits.measurements.lines.only(fits.used), model.poses)
    model = on_level(model, lines).changed(trust=torch.ones_like(model.trust))
    return replace(fits, model=least_squares(model))


def _shots(trains: Tensor) -> list[int]:
    return torch.nonzero(trains[0])[:, 0].tolist()


def _with_periphery(fits: SliceFits, denoise: Denoise) -> SliceFits:
    lines = fits.measurements.lines
    timeline = Timeline.of([USUAL_TR_S * np.arange(lines.trains.shape[1])], lines.device)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        if not fits.unplaced.any():
            break
        model, poses = fits.model, Poses.each_its_own(fits.model.poses.values, timeline)
        placing = place(
            model.changed(SliceImages.showing(denoise(model)), poses, lines=lines), fits.used, fits.unplaced
        )
        # A doubtful shot gets a better prediction once the sure ones are in.
        chosen = placing.reliable if rounds_left and placing.reliable.any() else placing.usable
        if not chosen.any():
            break
        sure = fits.sure | (placing.reliable & (fits.sure >= fits.used).all())  # or the prediction is in doubt
        poses = with_anchors(placing.model.poses, _shots(fits.used) + _shots(chosen), SAME_POSE)
        fits = solved(replace(fits, used=fits.used | chosen, sure=sure), model.changed(poses, placing.model.gains))
        if not placing.reliable.any():
            break
    return fits


def _without_an_outlier(fits: SliceFits, reject_misfit: float) -> SliceFits:
    """Record the misfits over all of k-space, and leave out the shot that alone is unexplained there, if any is."""

    def fine_misfits(model: Model) -> Tensor:
        every = model.changed(lines=within_grid(fits.measurements.lines, model.poses))
        return shot_misfits(every.lines, every.squares, FINE_TOLERANCE)

    misfits = fine_misfits(fits.model)
    worst = misfits[fits.used].max()
    if worst > max(reject_misfit, _STANDS_OUT * float(misfits[fits.used].quantile(0.5))):
        outlier = fits.used & (misfits == worst)
        coarse = on_level(fits.model, fits.measurements.lines.at(FINE_MM))  # the fine detail has the outlier in it
        fits = solved(replace(fits, used=fits.used & ~outlier, outliers=fits.outliers | outlier), coarse)
        misfits = fine_misfits(fits.model)
    return replace(fits, misfits=fits.misfits.maximum(misfits))


def _through_the_network(fits: SliceFits, denoise: Denoise) -> SliceFits:
    """Where the data leave poses loose, as in a centric order, the network knows what a head looks like."""
    for _ in range(_MOST_REFINEMENTS):
        moved = in_reference_pose(held_to_data(fits.model, denoise(fits.model), with_motion=True))
        if (moved.poses.values - fits.model.poses.values).abs().max() < _REFINED:
            break
        fits = solved(fits, moved)
    return fits
