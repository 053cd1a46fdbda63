"""Place the trains that hold only the periphery of k-space.

Nothing else measures their band, so the residual cannot see their poses. The network predicts that band for every
plane of the volume, and the trains are matched against the prediction: in the plane by correlation over a wide range,
then in all six parameters. Trains that follow one another in time pool their evidence, whichever slice they belong to.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import groupby

import torch
from torch import Tensor

from holdstill.model.maths.cut import as_cut, as_image
from holdstill.model.maths.fourier import power
from holdstill.model.maths.rigid import moved_in_plane
from holdstill.model.maths.warp import warp
from holdstill.search.correlation import (
    MATCH,
    REACH,
    STEPS,
    SURE_MATCH,
    Candidates,
    back_project,
    best_path,
    correlate,
    prediction_error,
    prediction_weights,
)
from holdstill.search.coverage import image_diagonal, sampling
from holdstill.search.features import describe
from holdstill.search.mending import Mender
from holdstill.search.prior import head_prior
from holdstill.search.stack.equations import BatchEquations
from holdstill.search.stack.gauss_newton import Level
from holdstill.search.stack.prior import MotionPrior
from holdstill.search.stack.problem import Batch, Head, Stack, StackOperator, make_batches, with_trains

_N_STEPS, _FIRST_SLACK = 2, 0.02
_BELIEF = 0.3  # the prediction's error is alike in neighbouring samples, so they count for less
_NEARBY = (2.0, 2.0, 1.0)  # in mm and deg
_POOLED = 2  # trains on either side in time, whose matches count with a train's own


def place_periphery(level: Level, head: Head, mend: Mender, central: Tensor) -> tuple[Head, Tensor, Tensor]:
    """The head with those trains' poses, the trains now placed, and the curvature that the new ones' poses have.

    `level` is at full size, and `head` is fitted to the `central` trains, a boolean (slice, shot).
    """
    stack, waiting = level.stack, level.stack.trains & ~central
    predicted = _predicted_volume(level, head, mend)
    batches = make_batches(stack, with_trains([problem.view() for problem in stack.problems], waiting), stack.n_coils)
    for anchor, run in _runs(stack, central):
        poses = head.poses.flatten(0, 1).clone()
        poses[run] = poses[anchor].clone()
        head = _follow(stack, replace(head, poses=poses.view_as(head.poses)), predicted, run)
    for number in range(_N_STEPS):
        head, curvatures = _step(batches, head, predicted, waiting, slack=_FIRST_SLACK if number < 1 else 0.0)
    matches = torch.cat(stack.spread(lambda batch: _matches(batch, head, predicted), batches))
    found = waiting & (_pooled(stack, matches * waiting) > MATCH) & (matches > -1)
    return head, central | found, curvatures * found[..., None, None]


def _predicted_volume(level: Level, head: Head, mend: Mender) -> Tensor:
    """Every plane that a train may touch, mended as an image of the nearest slice would be."""
    stack, volume, views = level.stack, level.prior.volume(head.coefficients), level.views

    def planes_of(index: int) -> Tensor:
        view, estimate = views[index], stack.in_plane(head, volume, index, views[index])
        prior, sampled = head_prior(view, estimate), sampling(view, estimate, view.weights())
        diagonal = image_diagonal(sampled, estimate.image, estimate.rendered, prior.envelope)
        transfer, central = (
            diagonal / (diagonal + 1 / prior.variances),
            view.only(stack.problems[index].central_shots()),
        )
        planes = [
            describe(central, replace(estimate, image=image), transfer) for image in as_image(volume[nearest == index])
        ]
        return (
            torch.stack([mend(each) / each.factor for each in planes])
            if planes
            else volume.new_zeros(0, *view.grid.matrix)
        )

    gaps_mm = (stack.planes.heights_mm(stack.device)[:, None] - stack.heights_mm).abs()
    nearest = torch.where(gaps_mm.amin(1) < 8, gaps_mm.argmin(1), -1)
    predicted = volume.clone()
    predicted[nearest >= 0] = as_cut(torch.cat(stack.spread(planes_of, range(len(views)))))
    return predicted


def _runs(stack: Stack, central: Tensor) -> list[tuple[int, Tensor]]:
    """Each unbroken run of waiting trains, outward in time from the central train beside it; all as flat indices."""
    order, is_central, runs, start = stack.order.tolist(), central.flatten()[stack.order].tolist(), [], 0
    for known, group in groupby(is_central):
        stop = start + len(list(group))
        if not known:
            runs.append(
                (order[start - 1], stack.order[start:stop]) if start else (order[stop], stack.order[:stop].flip(0))
            )
        start = stop
    return runs


def _follow(stack: Stack, head: Head, predicted: Tensor, run: Tensor) -> Head:
    """Move a run's trains, which all start from one pose, in the plane to where they match the prediction best."""
    trains, origin = [divmod(train, stack.n_shots) for train in run.tolist()], head.poses.new_zeros(3)
    by_slice = {index: [shot for other, shot in trains if other == index] for index, _ in trains}

    def scores(index: int, candidates: Candidates) -> Tensor:
        view, shots = stack.problems[index].view(), by_slice[index]
        estimate = stack.in_plane(head, predicted, index, view, shots[0])
        image = warp(estimate.image, estimate.poses[shots[0], None], view.grid.pixel_mm)[0]
        return correlate(view, image, torch.stack([back_project(view, estimate, [shot]) for shot in shots]), candidates)

    for reach in (_NEARBY, REACH):  # most often the head is near where it was, which saves the wide search
        candidates = Candidates.around(origin, reach, STEPS)
        found = dict(zip(by_slice, stack.spread(partial(scores, candidates=candidates), by_slice), strict=True))
        path = best_path(torch.stack([found[index][by_slice[index].index(shot)] for index, shot in trains]), candidates)
        moves, matches = torch.stack([each[0] for each in path]), [each[1] for each in path]
        inside = (moves.abs() < 0.7 * moves.new_tensor(reach)).all()
        if inside and all(max(matches[first : first + 3]) > SURE_MATCH for first in range(max(len(matches) - 2, 1))):
            break
    poses = head.poses.flatten(0, 1)
    return replace(head, poses=poses.index_copy(0, run, moved_in_plane(poses[run], moves)).view_as(head.poses))


def _step(batches: list[Batch], head: Head, predicted: Tensor, waiting: Tensor, slack: float) -> tuple[Head, Tensor]:
    """A Gauss-Newton step in the waiting trains' poses alone, and their curvatures (slice, shot, 6, 6)."""

    def linearise(batch: Batch) -> tuple[Tensor, Tensor]:
        part = BatchEquations(batch, head, predicted, joint=True)
        part.weigh(1.0, prediction_error(batch.data.shape[1]), _BELIEF * waiting)
        return part.pose_forces(part.residual * part.complex_weights), part.curvatures()[0]

    stack = batches[0].stack
    forces, curvatures = map(torch.cat, zip(*stack.spread(linearise, batches), strict=True))
    prior, held = MotionPrior(stack, head.poses, slack), torch.diag_embed(1e9 * ~waiting[..., None].expand_as(forces))
    change = prior.with_data(curvatures + held)(forces - prior(head.poses))
    return replace(head, poses=head.poses + change * waiting[..., None]), curvatures


def _matches(batch: Batch, head: Head, predicted: Tensor) -> Tensor:
    """(slice, shot): how many deviations above chance each train matches the prediction."""
    weights = prediction_weights(batch)
    products = ((StackOperator(batch, head)(predicted) * batch.gains(head)).conj() * batch.data * weights).sum(1)
    return batch.by_train(products.real.sum(1)) / (batch.by_train(power(products).sum(1)) / 2).sqrt().clamp(min=1e-20)


def _pooled(stack: Stack, matches: Tensor) -> Tensor:
    """The matches of each train and its neighbours in time, as one."""
    window = matches.new_ones(1, 1, 2 * _POOLED + 1)
    in_time = matches.flatten()[stack.order]
    total, count = torch.conv1d(torch.stack([in_time, (in_time != 0).float()])[:, None], window, padding=_POOLED)[:, 0]
    return stack.by_slice(total / count.clamp(min=1).sqrt())
