"""Place the trains that hold only the periphery of k-space.

Nothing else measures their band, so the residual cannot see their poses. The network predicts that band from the other
trains, and these are matched against the prediction: in-plane by correlation over a wide range, and then in all their
parameters. Trains that follow one another closely pool their evidence, whichever slice they belong to.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import torch
from torch import Tensor

from holdstill.estimation.correlation import Candidates, back_projections, best_path, coarseness, correlate
from holdstill.estimation.gauss_newton import NormalEquations
from holdstill.model.error import of_prediction
from holdstill.model.maths.cut import as_image
from holdstill.model.maths.fourier import power
from holdstill.model.maths.rigid import moved_in_plane
from holdstill.model.maths.warp import warp
from holdstill.model.model import Model
from holdstill.model.terms.poses import Poses, Timeline

# In mm along read and phase, and deg. The first range is wide enough to tell a peak from its side lobes.
_NEAR_REACH, _NEAR, _WIDE_REACH = (5.0, 5.0, 1.0), (1.4, 1.4, 0.7), (13.0, 13.0, 13.0)
_GRID_STEPS = (0.4, 0.25, 0.33)  # about half a peak's width, with pixels of 1 mm
_MATCH, _SURE_MATCH, _CLEAR_MATCH = 3.0, 5.0, 10.0  # deviations above chance; the last saves the wide search
_AGAINST = -1.0  # deviations: a train's own match that outweighs its neighbours'
_SURE_MARGIN = 9.0  # log odds over any other peak
_POOLED_TRAINS, _POOLED_S = 2, 1.5  # on either side; a head seldom moves twice within them
_SLACKS, _N_ITERATIONS = (0.02, 0.0), 4  # of each Gauss-Newton step: mm and deg, as the grid leaves its own steps
_BELIEF = 0.3  # the prediction's error is alike in neighbouring samples, so they count for less


@dataclass(frozen=True, eq=False)
class Placing:
    """`usable` and `reliable` are boolean (slice, shot). `model` has the new poses and the phases of those trains."""

    model: Model
    usable: Tensor
    reliable: Tensor


def place(predicted: Model, placed: Tensor, waiting: Tensor) -> Placing:
    """The head of `predicted` is the network's, from the `placed` trains, and its lines are all of k-space.

    Its poses need a timeline. `placed` and `waiting` are boolean (slice, shot).
    """
    model, timeline = (
        predicted.changed(lines=predicted.lines.only(waiting), trust=_BELIEF * waiting),
        predicted.poses.timeline,
    )
    assert timeline
    doubtful = torch.zeros(2, waiting.numel(), dtype=torch.bool, device=waiting.device)
    for known, run in _runs(timeline, placed, waiting):
        model, doubtful[:, run] = _follow(model, timeline, known, run)
    for slack in _SLACKS:
        model = model.changed(replace(model.poses, slack=slack, held=~waiting))
        model = NormalEquations(model, of_prediction(model.lines.n_coils), [Poses.name]).step(_N_ITERATIONS)

    overlaps, chances = map(torch.cat, zip(*model.spread(_overlaps, model.batches), strict=True))
    own = waiting * overlaps.real / chances.sqrt()
    matches, witnessed = _pooled(timeline, own)
    # A wrong pose does more harm than a missing shot, so a new pose that no neighbour shares must be beyond doubt.
    moved, ambiguous = doubtful.view(2, *waiting.shape)
    reliable = waiting & (matches > _SURE_MATCH) & ~ambiguous
    usable = waiting & (own > _AGAINST) & (reliable | ((matches > _MATCH) & (witnessed | ~moved)))
    gains = model.gains.with_train_phases(overlaps.angle(), usable * power(overlaps) / chances)
    return Placing(model.changed(gains, replace(model.poses, held=None)), usable, reliable & usable)


def _runs(timeline: Timeline, placed: Tensor, waiting: Tensor) -> list[tuple[int, list[int]]]:
    """Each unbroken run of waiting trains, outward in time from the placed train beside it; all as flat indices."""
    order, is_placed = timeline.order[timeline.in_time(placed | waiting)].tolist(), placed.flatten().tolist()
    groups = [list(group) for _, group in groupby(order, is_placed.__getitem__)]
    return [
        (groups[number - 1][-1], group) if number else (groups[1][0], group[::-1])
        for number, group in enumerate(groups)
        if not is_placed[group[0]]
    ]


def _follow(model: Model, timeline: Timeline, known: int, run: list[int]) -> tuple[Model, Tensor]:
    """Move a run's trains in-plane, from the pose of the `known` train to where they match best.

    Also gives boolean (2, train): whether each moved, and whether another peak is nearly as good.
    """
    poses, grid, n_shots = model.poses.values.flatten(0, 1).clone(), model.lines.grid, model.trust.shape[1]
    poses[run] = poses[known].clone()
    model = model.changed(replace(model.poses, values=poses.view_as(model.poses.values)))
    trains, scale = [divmod(train, n_shots) for train in run], coarseness(grid)
    by_slice = {index: [shot for other, shot in trains if other == index] for index, _ in trains}

    def scores(index: int, candidates: Candidates) -> Tensor:
        one, shots = model.take([index]), by_slice[index]
        signal = one.signal()
        cut = signal.excited(signal.cuts)[0].expand(n_shots, -1, -1)[shots[0]]
        image = warp(as_image(cut), signal.cut.in_plane[0, shots[0]], grid.pixel_mm)
        return correlate(grid, image, back_projections(one)[0, shots], candidates)

    for reach in (_NEAR_REACH, _WIDE_REACH):  # most often the head is near where it was
        candidates = Candidates.around(poses.new_zeros(3), reach, _GRID_STEPS, scale)
        found = dict(zip(by_slice, model.spread(partial(scores, candidates=candidates), by_slice), strict=True))
        path = best_path(torch.stack([found[index][by_slice[index].index(shot)] for index, shot in trains]), candidates)
        moves, matches = torch.stack([each[0] for each in path]), poses.new_zeros(len(poses))
        matches[run] = poses.new_tensor([each[1] for each in path])
        clear = _pooled(timeline, matches.view_as(model.trust))[0].flatten()[run] > _CLEAR_MATCH
        if clear.all() and (moves.abs() < moves.new_tensor(_NEAR)).all():
            break
    poses = poses.index_copy(0, timeline.order.new_tensor(run), moved_in_plane(poses[run], moves))
    doubts = torch.stack([moves.any(1), moves.new_tensor([each[2] for each in path]) < _SURE_MARGIN])
    return model.changed(replace(model.poses, values=poses.view_as(model.poses.values))), doubts


def _overlaps(batch: Model) -> tuple[Tensor, Tensor]:
    """(slice, shot): each train's complex overlap with the prediction, and the variance of its real part by chance."""
    lines = batch.lines
    products = (batch.prediction.conj() * lines.data * of_prediction(lines.n_coils).weights(lines)).sum(2)
    return lines.by_shot(products), (lines.by_shot(power(products)) / 2).clamp(min=1e-20)


def _pooled(timeline: Timeline, matches: Tensor) -> tuple[Tensor, Tensor]:
    """The matches (slice, shot) of each train and its neighbours in time as one, and whether it has any neighbours."""
    in_time, places = timeline.in_time(matches), torch.arange(len(timeline.order), device=matches.device)
    near = ((places[:, None] - places).abs() <= _POOLED_TRAINS) & (in_time != 0)
    near = (near & ((timeline.times_s[:, None] - timeline.times_s).abs() < _POOLED_S)).float()
    pooled, counts = (timeline.by_slice(each, matches.shape) for each in (near @ in_time, near.sum(1)))
    return pooled / counts.clamp(min=1).sqrt(), counts > 1
