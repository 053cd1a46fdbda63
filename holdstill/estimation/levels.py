"""Run a schedule: fit the model at one level of resolution after another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch

from holdstill.estimation.gauss_newton import NormalEquations
from holdstill.estimation.history import with_drift, with_history
from holdstill.model.error import FITTED, ErrorModel
from holdstill.model.lines import Lines
from holdstill.model.model import Model
from holdstill.model.outline import outline, shading
from holdstill.model.terms.curve import Curve
from holdstill.model.terms.drift import Drift
from holdstill.model.terms.poses import extent
from holdstill.model.terms.sensitivities import FINE_TERMS
from holdstill.model.terms.spin_history import SpinHistory
from holdstill.model.terms.volume import Volume

_EXPLAINED = 2.0  # a mean misfit below which settled poses end a level, though the residual may still fall
_FALLING = 0.85  # a step that takes the misfit below this share of what it was is followed by another
_NEARLY_FULL_TRUST = 0.5  # with no less in a train, local trust is not worth its two transforms
_STALLED, _HOPELESS = 0.98, 4.0  # a misfit that stays above both this share and this value needs a restart, not steps


@dataclass(frozen=True)
class Level:
    """A row of a schedule.

    Attributes
    ----------
    pixel_mm, n_coils, n_terms
        The resolution (None for the scan's own), the most coils, and the terms of each sensitivity along an axis.
    head_iterations
        For the head alone, whose new detail is still empty. With none, the level goes on with the lines before it.
    detail_iterations
        For a volume alone again, with a prior that follows the detail so found. Only the last level may have them.
    least_gain
        Ends any iterations early, as in `NormalEquations.step`.
    most_steps, iterations, tolerance
        Joint steps, the iterations of each, and the change of the poses in mm or deg that ends them.
    held
        The terms that this level leaves alone.
    slack
        `Poses.slack` in the first step. It halves with each.
    robust
        Whether trains that fit worse than the others count for less.
    prepare
        Changes the model beforehand.
    skip
        Is given the model, and how far the level before moved the poses.
    """

    pixel_mm: float | None
    head_iterations: int = 0
    most_steps: int = 0
    iterations: Callable[[Model], int] = lambda _: 0
    tolerance: float = 0.0
    errors: ErrorModel = FITTED
    held: tuple[str, ...] = (Curve.name,)
    n_coils: int | None = None
    n_terms: int = FINE_TERMS
    detail_iterations: int = 0
    least_gain: float | None = None
    slack: float = 0.0
    robust: bool = True
    prepare: Callable[[Model], Model] = lambda model: model
    skip: Callable[[Model, float], bool] = lambda *_: False


def run(schedule: Sequence[Level], model: Model, lines: Lines) -> Model:
    """`lines` are all of k-space, of the trains that are to count."""
    moved, changes = float("inf"), dict[str, torch.Tensor]()
    for level in schedule:
        if level.skip(model, moved):
            continue
        model = level.prepare(model)
        if level.head_iterations:
            model = on_level(model, lines.at(level.pixel_mm, level.n_coils), level.n_terms)
            model = _with_images(model, level, level.head_iterations)
        if level.detail_iterations:
            model = model.changed(cast(Volume, model.head).following_detail(model.lines))
            model = _with_images(model, level, level.detail_iterations)
        before, (model, changes) = model, _converged(model, level, {} if level.head_iterations else changes)
        moved = _moved(before, model)
    return model


def on_level(model: Model, lines: Lines, n_terms: int = FINE_TERMS) -> Model:
    """The same head and coils for these lines, with the head's outline drawn afresh."""

    def outlines(batch: Model) -> torch.Tensor:
        images, grid = batch.signal().centre_images, batch.lines.grid
        return outline(images, shading(batch.sensitivities.squared(grid.matrix), images), grid)

    drawn = torch.cat(model.spread(outlines, model.batches))
    images = [term.on_level(lines, drawn) for term in model.terms.values() if term.has_detail]
    return model.changed(*images, model.sensitivities.widened(n_terms, lines.n_coils), lines=lines)


def with_fresh_trust(model: Model, errors: ErrorModel = FITTED) -> Model:
    """Parts of a train that fit worse than the rest count for less, and then trains that fit worse than the others."""
    if model.head.joins_slices:  # a lone slice restarts by its whole residual, and would take fold-over for outliers
        local = torch.cat(model.spread(lambda batch: errors.local_trust(batch.lines, batch.residual), model.batches))
        matters = local.amin(2, keepdim=True) < _NEARLY_FULL_TRUST
        model = model.trusting(model.trust, torch.where(matters, local, 1))
    return model.trusting(errors.trust(model.lines, model.trusted_squares()), model.local_trust)


def _with_images(model: Model, level: Level, most_iterations: int) -> Model:
    images = [name for name, term in model.terms.items() if term.has_detail and name not in level.held]
    equations = NormalEquations(model, level.errors, images, pools=model.head.joins_slices)
    return equations.step(most_iterations, level.least_gain)


def _converged(model: Model, level: Level, changes: dict[str, torch.Tensor]) -> tuple[Model, dict[str, torch.Tensor]]:
    """Takes and gives the `NormalEquations.changes` of the last step."""
    for number in range(level.most_steps):
        if (slack := level.slack / 2**number) != model.poses.slack:
            model = model.changed(replace(model.poses, slack=slack))
        model = model if SpinHistory.name in level.held else with_history(model)
        model = model if Drift.name in level.held else with_drift(model)
        model = with_fresh_trust(model, level.errors) if level.robust else model
        free = [name for name in model.terms if name not in (*level.held, *model.given)]
        before, misfit = model, _mean_misfit(model)
        # A slice's image gets another envelope with each step, so its last change would mislead.
        equations = NormalEquations(
            model, level.errors, free, changes if model.head.joins_slices else None, pools=model.head.joins_slices
        )
        model, changes = equations.step(level.iterations(model), level.least_gain), equations.changes
        del equations  # it holds most of the memory
        settled = _moved(before, model) < level.tolerance
        if number + 1 == level.most_steps or (settled and misfit < _EXPLAINED):
            break
        after = _mean_misfit(model)
        hopeless = number > 0 and after > max(_STALLED * misfit, _HOPELESS)  # a long first step may well overshoot
        if hopeless or (settled and (after < _EXPLAINED or after > _FALLING * misfit)):
            break
    return model, changes


def _moved(before: Model, after: Model) -> float:
    """In mm or deg: of nearly all trains' poses, or inside any train."""
    inside = replace(after.curve, values=after.curve.values - before.curve.values).excursions(after.lines)
    return float(extent(after.poses.values - before.poses.values).maximum(inside.max()))


def _mean_misfit(model: Model) -> float:
    misfits = FITTED.misfits(model.lines, model.squares)
    return float(misfits.sum() / (misfits > 0).sum())
