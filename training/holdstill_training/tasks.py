"""Which code simulates, samples and scores for a recipe."""

from __future__ import annotations

from holdstill_training.hybrid.task import HybridTask
from holdstill_training.paper.task import PaperTask
from holdstill_training.recipe import HybridRecipe, Recipe


def task_for(recipe: Recipe) -> HybridTask | PaperTask:
    """Both have `describe_scans`, `simulate`, `sample`, `loss` and `picture`."""
    return HybridTask(recipe) if isinstance(recipe, HybridRecipe) else PaperTask(recipe)
