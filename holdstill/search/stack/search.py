"""From a stack's whitened lines to one head, and from that to each slice as one of its shots saw it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from holdstill.pipeline.progress import Tell, tell_nobody
from holdstill.search.fit import SliceFit
from holdstill.search.mending import Mender
from holdstill.search.problem import FINE_MM, MIDDLE_MM
from holdstill.search.stack.certainty import is_calm, pose_deviations, typical_shots
from holdstill.search.stack.gauss_newton import Level, StackLinearisation, Weighing
from holdstill.search.stack.ladder import finer
from holdstill.search.stack.periphery import place_periphery
from holdstill.search.stack.problem import Head, Stack
from holdstill.search.stack.slices import Solution
from holdstill.search.stack.start import converge, extent, find_start

_USUAL = Weighing(0.03)
_UNSETTLED = 2.0
_NEARLY_FULL = 1.7  # times the pixel size: five eighths of the matrix, with its margin
_FAR, _STRONG = 3.0, 250.0  # mm and deg; and a sample's energy in all coils, over one coil's noise
_LEFT_BY_THE_VOLUME = 0.1  # the share of what the data tell of a pose that the volume cannot absorb


def search_stack(
    stack: Stack, mend: Mender, reject_misfit: float, tell: Tell = tell_nobody, *, always_centre: bool = False
) -> Callable[[int], SliceFit]:
    """Solve the stack. The result gives each slice's fit on demand, so that only a few are held at once.

    A slice is what its centre shot saw. For a calm head it is what its most typical shot saw, unless `always_centre`:
    the fine detail is then the mean of all shots', and would not match a view at the edge of their range.
    """
    central = torch.zeros(len(stack.problems), stack.n_shots, dtype=torch.bool, device=stack.device)
    for own, problem in zip(central, stack.problems, strict=True):
        own[problem.central_shots()] = True
    has_periphery = not central.equal(stack.trains)

    tell("finding the motion", 0)
    level, head = find_start(stack, central)
    # Most patients lie still. A finer volume would then tell nothing, and each slice is finished from its own data.
    calm = not has_periphery and is_calm(stack, head.poses, level.support)
    tell("refining the motion", 0.6 if calm else 0.2)
    level, head = finer(level, head, MIDDLE_MM, central, detailed=calm)
    head = _solved(level, head, 6 if calm else 12)
    head, equations = converge(level, head, _USUAL, tolerance=0.1, most_steps=4, most_iterations=10 if calm else 25)
    if equations.misfits.mean() > _UNSETTLED:  # the poses have stopped, and the finer maps have not
        head, equations = converge(level, head, _USUAL, tolerance=0.1, most_steps=1, most_iterations=25)
    if not calm:
        level, head = finer(level, head, FINE_MM, central, detailed=True)
        head = _solved(level, head, 8)
        head, equations = converge(level, head, _USUAL, tolerance=0.15, most_steps=2, most_iterations=15)
    placed, trust, curvatures = central, equations.trust, _LEFT_BY_THE_VOLUME * equations.pose_curvatures
    del equations

    if has_periphery:
        tell("placing outer shots", 0.35)
        level, head = finer(level, head, None, central)
        head, placed, peripheral = place_periphery(level, _solved(level, head, 4), mend, central)
        curvatures = curvatures + peripheral
    if not calm:
        tell("solving the head", 0.7 if has_periphery else 0.55)
        level, head, trust = _at_full_size(level, head, placed)
    shown = typical_shots(stack, head.poses, level.support) if calm and not always_centre else stack.centre_shots
    deviations = pose_deviations(stack, head.poses, curvatures)
    solution = Solution(level, head, shown.tolist(), placed, trust, deviations, reject_misfit)
    tell("refining the motion" if calm else "solving the head", 1)
    return solution.fit


def _at_full_size(level: Level, head: Head, trains: Tensor) -> tuple[Level, Head, Tensor]:
    """The final volume, and the trust in each train."""
    pixel_mm = _sufficient_mm(level, head)
    level, head = finer(level, head, pixel_mm, trains)
    equations = StackLinearisation(level, _solved(level, head, 4), _USUAL, None)
    head, trust = equations.step(20 if pixel_mm else 24), equations.trust
    del equations
    if pixel_mm:
        level, head = finer(level, head, None, trains)
        head = StackLinearisation(level, head, _USUAL, None, trust=trust).step(5)
    return level, head, trust


def _sufficient_mm(level: Level, head: Head) -> float | None:
    """The pixel size that does for most of the final iterations; None for the scan's own.

    What is slow to settle lies between the slices. The finest detail tells little of it, unless that detail is far
    above the noise or the head moved far.
    """
    problems = level.stack.problems
    pixel_mm = _NEARLY_FULL * math.prod(problems[0].grid.pixel_mm) ** 0.5
    if level.views[0].whole or pixel_mm >= FINE_MM or extent(head.poses) > _FAR:
        return None
    return None if np.mean([each.energy_at(0.5 / pixel_mm) for each in problems]) > _STRONG else pixel_mm


def _solved(level: Level, head: Head, n_iterations: int) -> Head:
    """The volume alone. On a new level its finest detail is still empty, so misfits would mislead."""
    return StackLinearisation(level, head, replace(_USUAL, robust=False), None).step(n_iterations)
