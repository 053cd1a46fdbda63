"""The poses of the central trains, from no motion at all to about a tenth of a millimetre."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from holdstill.search.problem import COARSE_MM
from holdstill.search.stack.alignment import aligned
from holdstill.search.stack.gauss_newton import Level, StackLinearisation, Weighing
from holdstill.search.stack.ladder import begin, finer, without_outline
from holdstill.search.stack.prior import MotionPrior
from holdstill.search.stack.problem import Head, Stack

_COARSEST_MM = 16.0
_N_COILS = 8
# The further the head moved, the more slices share each part of it, and the longer news takes to cross the stack.
_FEWEST_ITERATIONS, _MOST_ITERATIONS, _ITERATIONS_PER_MM, _SMALL_MM = 15, 45, 8, 0.5
_FIRST_SLACK = 0.2  # mm and deg from one train to the next
_ASTRAY = 0.4  # mm and deg between the slices' zeros
_MOST_ALIGNMENTS = 3
_MODEL_ERRORS = (0.15, 0.07, 0.04)
# Whatever is still unexplained counts as noise, so the lowest frequencies lead while the poses are far off.
_ROUGH = Weighing(0.03, annealed=True, robust=False)


def find_start(stack: Stack, central: Tensor) -> tuple[Level, Head]:
    """`central` is a boolean (slice, shot)."""
    level, head = begin(stack, _COARSEST_MM, min(_N_COILS, stack.n_coils), central)
    head = _rough(level, _solved(level, head), _FIRST_SLACK)
    for attempt in range(_MOST_ALIGNMENTS):
        poses = aligned(stack, head.poses, central)
        astray = float((poses - head.poses).abs().max()) > _ASTRAY
        if astray:
            level = without_outline(level)
            head = _solved(level, replace(head, poses=poses, coefficients=torch.zeros_like(head.coefficients)))
        elif attempt:
            break
        level, head = finer(replace(level, usual_maps=_over(level.usual_maps, head.maps)), head, COARSE_MM, central)
        head = _rough(level, _solved(level, head), 0.0)
    for model_error in _MODEL_ERRORS:
        before, head = head, converge(level, head, Weighing(model_error), tolerance=model_error, most_steps=3)[0]
        if _change(before, head) < _MODEL_ERRORS[-1]:
            break
    return level, head


def converge(
    level: Level,
    head: Head,
    weighing: Weighing,
    *,
    tolerance: float,
    most_steps: int,
    slack: float = 0.0,
    gains: bool = True,
    most_iterations: int = _MOST_ITERATIONS,
) -> tuple[Head, StackLinearisation]:
    """Joint steps until the poses move by less than `tolerance`. Also gives the last step's equations."""
    for _ in range(most_steps):
        equations = StackLinearisation(level, head, weighing, MotionPrior(level.stack, head.poses, slack), gains=gains)
        n_iterations = _FEWEST_ITERATIONS + int(_ITERATIONS_PER_MM * max(extent(head.poses) - _SMALL_MM, 0))
        before, head, slack = head, equations.step(min(n_iterations, most_iterations)), slack / 2
        if _change(before, head) < tolerance:
            break
    return head, equations


def _change(before: Head, after: Head) -> float:
    return extent(after.poses - before.poses)


def extent(poses: Tensor) -> float:
    """In mm or deg, without the pose that all trains share."""
    poses = poses.flatten(0, 1)
    return float((poses - poses.mean(0)).abs().amax(1).quantile(0.95))


def _solved(level: Level, head: Head) -> Head:
    return StackLinearisation(level, head, _ROUGH, None).step(10)


def _rough(level: Level, head: Head, slack: float) -> Head:
    """The gains are held, since a train's phase can pass for a shift that is still far off."""
    return converge(level, head, _ROUGH, tolerance=0.4, most_steps=8, slack=slack, gains=False)[0]


def _over(usual_maps: Tensor, maps: Tensor) -> Tensor:
    """The first maps came from lines that moved, so those fitted since make the better mean."""
    return torch.cat([maps, usual_maps[..., maps.shape[3] :]], dim=3)
