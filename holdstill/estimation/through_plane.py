"""Where each train's cut lay along the stack, and what that leaves unknown."""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from holdstill.data import HEAD_RADIUS_MM, Grid
from holdstill.model.batches import picked
from holdstill.model.maths.cut import as_image, heights_mm
from holdstill.model.maths.warp import is_slight
from holdstill.model.model import Model
from holdstill.model.terms.poses import Poses
from holdstill.model.terms.volume import Volume
from holdstill.model.terms.volume_prior import falloff

RING_RADII_PER_MM = (0.0, 0.02, 0.05, 0.1, 0.17, 0.27, 0.4, 0.7)  # at which what is unseen is worked out
POINTS = (7, 7)  # in-plane, at which the cuts' heights are compared
_CLOSE, _CLOSE_IN_PLANE_MM = 0.07, 0.4  # the first in slice thicknesses; a train this near saw the same fine detail
_NEARLY_ALL = 0.9  # of the slices, since the end ones have little signal and loose poses
_CALM_ROTATION = 1 / 3  # of what counts as slight
_STEADY = 0.01  # mm and deg inside a train, among the few echoes of a coarse level
_NEIGHBOURS = 2  # slices on either side that tell of a cut
_ROUGHNESS = 0.01  # the share of the signal's variance that no neighbour shares
_UNPLACED = 1e6  # that share for a train whose data are not in the volume
_MOST_CYCLES, _N_FREQUENCIES = 1.5, 96  # along the stack, in a slice thickness: the profile leaves nothing beyond
_MIDDLE_RING = RING_RADII_PER_MM.index(0.1)  # 5 mm detail
_SEEN = 0.001  # an unseen share that is as good as none, so that one train at the very cut does not count for all
_IN_PLANE_COST, _TRUSTED = 0.2, 0.5  # of a distance through-plane; and the least trust in a train whose pose is shown
_IN_HEAD = 0.7  # of the fullest point's share
_SHORTEST_S = 0.1  # between trains, for a speed; over less the poses' own noise would pass for one


class Heights(NamedTuple):
    """Where each cut lies along the stack, (slice, shot, point); and each point's share of its slice's head."""

    of_cuts_mm: Tensor
    in_head: Tensor

    @classmethod
    def of(cls, model: Model, poses: Tensor | None = None) -> Heights:
        """For `poses` (slice, n, 6), by default those of the trains."""
        volume, points = cast(Volume, model.head), Grid(POINTS, model.lines.grid.fov_mm)
        in_head = torch.nn.functional.adaptive_avg_pool2d(volume.outlines.square(), POINTS).flatten(1)
        cuts = volume.decompose(model.poses.values if poses is None else poses)[0]
        return cls(as_image(heights_mm(points, cuts)).flatten(2), in_head / in_head.sum(1, keepdim=True))

    def distances_mm(self, others_mm: Tensor) -> Tensor:
        """(slice, shot): from one other cut (slice, point) of each slice, as a root mean square over the head."""
        return ((self.of_cuts_mm - others_mm[:, None]).square() @ self.in_head[..., None])[..., 0].sqrt()

    def from_shots_mm(self, shots: Tensor) -> Tensor:
        """The same from the cuts of these shots (slice,)."""
        return self.distances_mm(picked(self.of_cuts_mm, shots))


def is_calm(model: Model) -> bool:
    """Whether in nearly all slices the trains lay so close together that they saw the same fine detail."""
    inside = over_trains(model, model.curve.excursions(model.lines)) / _STEADY
    close = torch.stack([*_spreads(model, model.lines.centre_shots), inside]).quantile(_NEARLY_ALL, dim=1).max() < 1
    return bool(close & is_slight(model.poses.values[..., 5] / _CALM_ROTATION))


def shown_shots(model: Model, *, calm: bool) -> Tensor:
    """(slice,): the centre shot, or the most typical one if the stack is `calm` or the head was so during this slice.

    The fine detail is then the mean of all the shots', and would not match a pose at the edge of their range.
    """
    typical = _typical_shots(model)
    return typical if calm else torch.where(_spreads(model, typical).amax(0) < 1, typical, model.lines.centre_shots)


def cheapest_train(model: Model) -> Tensor:
    """The flat index of the train whose pose serves the whole stack best.

    What a train saw elsewhere along the stack is only partly known, and what it saw elsewhere in-plane nearly wholly.
    The trains with the centre of k-space have most of the signal.
    """
    lines, radius_mm = model.lines, math.radians(HEAD_RADIUS_MM) / 2
    scales = model.trust.new_tensor([_IN_PLANE_COST] * 2 + [1, radius_mm, radius_mm, _IN_PLANE_COST * radius_mm])
    places_mm, signals = (model.poses.values * scales).flatten(0, 1), lines.by_shot(lines.energy * lines.measured)
    weights = (signals.sqrt() * model.trust).flatten()
    costs = torch.cdist(places_mm, places_mm) @ weights
    return costs.masked_fill(weights * (model.trust.flatten() > _TRUSTED) == 0, torch.inf).argmin()


def widened_gaps_mm(shown: Heights, planned_mm: Tensor, thickness_mm: float) -> Tensor:
    """(slice,): how much more tissue than planned lies between each `shown` cut and the next above it, at most."""
    heights_mm, order = shown.of_cuts_mm[:, 0].sort(0)
    inside = (shown.in_head > _IN_HEAD * shown.in_head.amax(1, keepdim=True)).gather(0, order)
    more_mm = (heights_mm.diff(dim=0) - planned_mm.diff().clamp(min=thickness_mm)[:, None]) * inside[1:] * inside[:-1]
    return torch.nn.functional.pad(more_mm.amax(1).clamp(min=0), (0, 1))


def _spreads(model: Model, shots: Tensor) -> Tensor:
    """(2, slice): how far the trains lay from these shots, through-plane and in-plane, where 1 is the most for calm."""
    volume = cast(Volume, model.head)
    places_mm = volume.decompose(model.poses.values)[1] * model.trust.new_tensor(
        [1, 1, math.radians(HEAD_RADIUS_MM) / 2]
    )
    through = Heights.of(model).from_shots_mm(shots) / (_CLOSE * volume.prior.layout.thickness_mm)
    in_plane = (places_mm - picked(places_mm, shots)[:, None]).norm(dim=2) / _CLOSE_IN_PLANE_MM
    return over_trains(model, torch.stack([through, in_plane]))


def over_trains(model: Model, values: Tensor) -> Tensor:
    """The root mean square of (..., slice, shot)."""
    return ((values.square() * model.lines.trains).sum(-1) / model.lines.trains.sum(1)).sqrt()


def _typical_shots(model: Model) -> Tensor:
    """(slice,): the shot that lay nearest to the mean of its slice's shots, in-plane and through-plane."""
    (of_cuts_mm, in_head), trains = Heights.of(model), model.lines.trains
    in_plane = cast(Volume, model.head).decompose(model.poses.values)[1]
    places = torch.cat([of_cuts_mm * in_head[:, None].sqrt(), in_plane], 2)
    mean = (places * trains[..., None]).sum(1, keepdim=True) / trains.sum(1)[:, None, None]
    return (places - mean).square().sum(2).masked_fill(~trains, torch.inf).argmin(1)


def unseen_shares(heights: Heights, placed: Tensor, slices: slice, shown_mm: Tensor, thickness_mm: float) -> Tensor:
    """(slice, shot, point, ring): the share of each shot's signal that stays unknown in the cuts at `shown_mm`.

    The lines of one shot are measured by that shot of this slice and of its neighbours, at other heights. The volume's
    prior tells how well such samples along the stack predict the one that is wanted. `heights` and `placed`, the
    boolean (slice, shot) of the trains whose data are in the volume, are for the whole stack.
    """
    device = placed.device
    near = torch.arange(slices.start, slices.stop, device=device)[:, None] + torch.arange(
        -_NEIGHBOURS, _NEIGHBOURS + 1, device=device
    )
    exists, near = (near >= 0) & (near < len(placed)), near.clamp(0, len(placed) - 1)
    offsets_mm = (heights.of_cuts_mm[near] - shown_mm[:, None, None]).movedim(1, -1)
    along_per_mm = torch.linspace(0, _MOST_CYCLES / thickness_mm, _N_FREQUENCIES, device=device)
    spectra = falloff(along_per_mm[:, None], along_per_mm.new_tensor(RING_RADII_PER_MM), thickness_mm)
    spectra[0] /= 2
    spectra /= spectra.sum(0)

    def correlations(gaps_mm: Tensor) -> Tensor:
        return (torch.cos(2 * torch.pi * gaps_mm[..., None] * along_per_mm) @ spectra).movedim(-1, 3)

    noise = torch.diag_embed(torch.where(placed[near] & exists[..., None], _ROUGHNESS, _UNPLACED).mT)[:, :, None, None]
    among, wanted = correlations(offsets_mm[..., None] - offsets_mm[..., None, :]) + noise, correlations(offsets_mm)
    explained = (wanted * torch.linalg.solve_ex(among, wanted).result).sum(-1)
    return (1 / (1 + _ROUGHNESS) - explained).clamp(min=0)


def unseen_by_all(shares: Tensor, weights: Tensor) -> Tensor:
    """(slice, point): the geometric mean of the `unseen_shares` over the shots, with these `weights` (slice, shot).

    The coils restore a few distant shots' lines from those of the near ones. So this is large only where hardly any
    shot lay near the cut that is shown.
    """
    weights = weights / weights.sum(1, keepdim=True).clamp(min=1e-20)
    logs = (shares[..., _MIDDLE_RING] / _SEEN).log1p()
    return _SEEN * (weights[:, None] @ logs)[:, 0].expm1()


def speeds_mm_per_s(poses: Poses) -> Tensor:
    """(slice, shot): how fast the head's surface moved during each train, from the trains before and after it."""
    assert poses.timeline
    scales = poses.values.new_tensor([1.0] * 3 + [math.radians(HEAD_RADIUS_MM)] * 3)
    steps_mm = (poses.timeline.in_time(poses.values).diff(dim=0) * scales).norm(dim=1)
    between = steps_mm / poses.timeline.times_s.diff().clamp(min=_SHORTEST_S)
    return poses.timeline.by_slice(
        torch.cat([between[:1], (between[:-1] + between[1:]) / 2, between[-1:]]), poses.values.shape
    )
