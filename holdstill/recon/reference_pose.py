"""From a solved stack to each slice in its reference pose.

Slices are too thick and far apart for the volume to be the image. It serves only for what each train saw differently
from the pose that is shown. That is taken out of the data, and what is left is a scan with in-plane motion alone.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from holdstill.data import HEAD_RADIUS_MM, USUAL_ECHO_SPACING_S
from holdstill.estimation.anchors import in_reference_pose
from holdstill.estimation.certainty import SURE_DEVIATION
from holdstill.estimation.fits import SliceFits, ThroughPlane, least_squares, within_grid
from holdstill.estimation.levels import on_level
from holdstill.estimation.misfits import stack_misfits, unexplained_energies
from holdstill.estimation.stack import StackFit, in_plane
from holdstill.estimation.through_plane import (
    POINTS,
    RING_RADII_PER_MM,
    Heights,
    speeds_mm_per_s,
    unseen_by_all,
    unseen_shares,
)
from holdstill.model.batches import batch_ranges, padded, picked
from holdstill.model.error import FITTED
from holdstill.model.lines import Lines, with_columns
from holdstill.model.maths.cut import Cuts, as_cut, as_image
from holdstill.model.maths.fourier import centred, power
from holdstill.model.maths.warp import warp
from holdstill.model.model import Model
from holdstill.model.terms.fluid import Fluid
from holdstill.model.terms.spin_history import SpinHistory, mean_squares
from holdstill.model.terms.volume import Volume
from holdstill.recon.surroundings import Surroundings

_FINE_RING = RING_RADII_PER_MM.index(0.17)  # 3 mm detail, which stands for the fine detail in the network's input
_DOUBT, _DOUBT_COLUMNS = 0.3, 21  # the variance of what is taken out over its energy, and the columns of that mean
_REACH_OF_STACK, _REACH_OF_SLICE = 1 / 3, 0.8  # the other slices confirm a cut within the larger of these shares
_ADJACENT = 1.5  # times the usual spacing, within which the next slice is a neighbour


class ReferencePoses:
    """`shown` are the poses (slice, 6) in which the slices are solved."""

    def __init__(self, stack: StackFit, shown: Tensor) -> None:
        self._stack, self._shown, self._volume = stack, shown, cast(Volume, stack.model.head)
        self._heights, self._speeds = Heights.of(stack.model), speeds_mm_per_s(stack.model.poses)
        self._shown_mm = Heights.of(stack.model, shown[:, None]).of_cuts_mm[:, 0]
        unexplained, signal = unexplained_energies(stack.model).unbind(1)
        self._unexplained_share = (unexplained.clamp(min=0) / signal.clamp(min=1)).median()
        lines, self._trains = stack.measurements.lines, _of_trains(stack)
        self.batches = batch_ranges(len(shown), lines.trains.shape[1] * math.prod(lines.grid.matrix), lines.device)

    def fits(self, slices: slice, reject_misfit: float) -> tuple[SliceFits, Surroundings | None]:
        """For one of `batches`. A calm head's trains all saw the slice itself, so its neighbours add nothing."""
        stack, shown, placed = self._stack, self._shown[slices], self._stack.placed[slices]
        measurements, solved = stack.measurements.take(slices), stack.model.take(slices)
        start, taken_out = _flattened(solved, shown, measurements.lines)

        # A coarse volume lacks the fine detail that the misfits need.
        fitted = least_squares(start) if stack.calm else start
        misfits = stack_misfits(fitted, reject_misfit)
        outliers = placed & (misfits > reject_misfit)
        # Without its centre shot a slice is rejected, and needs an image of all its shots to say why.
        outliers &= ~picked(outliers, measurements.lines.centre_shots)[:, None] & (placed & ~outliers).any(
            1, keepdim=True
        )
        used = placed & ~outliers
        if not stack.calm or outliers.any():
            fitted = least_squares(start.changed(lines=start.lines.only(used)))

        thickness_mm, deviations = self._volume.prior.layout.thickness_mm, stack.deviations[slices]
        unseen = unseen_shares(self._heights, stack.placed, slices, self._shown_mm[slices], thickness_mm)
        through_plane = self._through_plane(slices, fitted.lines, used, taken_out, unseen)
        sure = used & (deviations < SURE_DEVIATION)
        fits = SliceFits(measurements, fitted, misfits, used, outliers, sure, deviations, through_plane)
        return fits, None if stack.calm else self._surroundings(slices, solved, taken_out, unseen)

    def _through_plane(
        self, slices: slice, lines: Lines, used: Tensor, taken_out: Tensor, unseen: Tensor
    ) -> ThroughPlane:
        layout, whole = self._volume.prior.layout, self._stack.measurements.lines.take(slices)
        radii_per_mm = lines.radii_per_mm()[:, :, 0]
        rings = torch.bucketize(radii_per_mm, radii_per_mm.new_tensor(RING_RADII_PER_MM).unfold(0, 2, 1).mean(1))
        in_head = self._heights.in_head[slices]
        shares = picked((in_head[:, None, None] @ unseen)[:, :, 0], lines.shots).gather(2, rings)
        details = whole.by_shot(whole.energy * whole.measured * whole.row_shares() * whole.radii_per_mm()) * used
        speeds = torch.where(whole.trains, self._speeds[slices], torch.nan).nanmedian(1).values
        train_s = USUAL_ECHO_SPACING_S * whole.present.sum(1) / whole.trains.sum(1)
        return ThroughPlane(
            (self._heights.distances_mm(self._shown_mm)[slices] * used).amax(1),
            max(_REACH_OF_STACK * float(np.ptp(layout.heights_mm)), _REACH_OF_SLICE * layout.thickness_mm),
            taken_out,
            shares[:, :, None],
            (unseen_by_all(unseen, details) * in_head).sum(1),
            self._unexplained_share,
            speeds * train_s / math.sqrt(12),  # the deviation of a uniform spread
            self._trains[slices],
        )

    def _surroundings(self, slices: slice, solved: Model, taken_out: Tensor, unseen: Tensor) -> Surroundings:
        volume, shown, grid = cast(Volume, solved.head), self._shown[slices], solved.lines.grid
        layout, (cut, pose) = volume.prior.layout, (each[:, 0] for each in volume.decompose(shown[:, None]))
        above_mm = self._heights.of_cuts_mm[slices] - self._shown_mm[slices, None]
        cuts = cut[:, None] + torch.nn.functional.pad(layout.spacing_mm * centred(3, cut.device)[:, None], (0, 2))
        images = as_image(Cuts(grid, volume.prior.planes, cuts, solved.reach.strains)(volume.voxels))
        adjacent = np.diff(layout.heights_mm, prepend=-np.inf, append=np.inf) < _ADJACENT * layout.spacing_mm
        sizes = np.log([layout.thickness_mm, layout.spacing_mm / layout.thickness_mm])
        return Surroundings(
            warp(images, pose[:, None], grid.pixel_mm),
            taken_out,
            (above_mm / layout.thickness_mm).unflatten(2, POINTS),
            unseen[..., _FINE_RING].unflatten(2, POINTS),
            self._heights.in_head[slices].unflatten(1, POINTS),
            -solved.trust.log(),
            cut.new_tensor([[*sizes, *adjacent[index : index + 2]] for index in range(slices.start, slices.stop)]),
        )


def _of_trains(stack: StackFit) -> Tensor:
    """`ThroughPlane.trains`."""
    model, lines, volume = stack.model, stack.measurements.lines, cast(Volume, stack.model.head)
    history, fluid = model.terms.get(SpinHistory.name), model.terms.get(Fluid.name)
    outlines, nothing = as_cut(volume.outlines), torch.zeros_like(model.trust)
    of_history = mean_squares(history.mixture, outlines) if isinstance(history, SpinHistory) else nothing
    of_fluid = mean_squares(fluid.shares, outlines) if isinstance(fluid, Fluid) and fluid.nulled else nothing
    paces = model.poses.velocities()[..., 2:5] * nothing.new_tensor([1, *[math.radians(HEAD_RADIUS_MM / 1.5)] * 2])
    trains_s = model.curve.spacings_s[:, None] * lines.by_shot(lines.present)
    return torch.stack(
        [of_history, of_fluid, (paces.norm(dim=2) * trains_s / volume.prior.layout.spacing_mm).square()], 2
    )


def _flattened(solved: Model, shown: Tensor, whole: Lines) -> tuple[Model, Tensor]:
    """The shown cuts as slice images, with all of k-space less what the trains saw differently; and that difference."""
    signal, volume = solved.signal(), cast(Volume, solved.head)
    cut, pose = volume.decompose(shown[:, None])
    cuts = Cuts(solved.lines.grid, volume.prior.planes, cut, solved.reach.strains)(volume.voxels)[:, 0]
    taken_out = signal.operator(signal.excited(signal.tissue) - cuts[:, None])
    taken_out *= solved.line_multiplier * solved.lines.measured
    taken_out = padded(with_columns(taken_out, whole.grid.matrix[1]), *whole.data.shape[:2])

    energy = torch.fft.fftshift(power(taken_out).mean(2), -1)
    energy = torch.avg_pool1d(energy, _DOUBT_COLUMNS, 1, _DOUBT_COLUMNS // 2, False, False)
    distrust = (1 / whole.by_line(solved.trust) - 1) * FITTED.variances(whole)
    doubt = _DOUBT * torch.fft.ifftshift(energy, -1)[:, :, None] + distrust
    model = in_reference_pose(in_plane(solved, as_image(cuts)), pose[:, 0])
    lines = within_grid(replace(whole, data=whole.data - taken_out, doubt=doubt), model.poses)
    return on_level(model.changed(trust=torch.ones_like(solved.trust)), lines), taken_out
