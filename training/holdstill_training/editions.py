"""A shipped recipe may change. In the folders that its earlier edition began, its name still means that one."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from holdstill_training.recipe import Recipe, earlier_edition, load_recipe
from holdstill_training.store import read_origin


def recipe_for(name_or_path: str, prepared: Path, tell: Callable[[str], None]) -> Recipe:
    """The recipe to prepare into this folder, or to train on it. A run always goes with its prepared scans."""
    earlier = earlier_edition(name_or_path)
    if earlier and (prepared / "origin.json").exists() and read_origin(prepared)["format"] == "1":
        tell(f"release 0.1 prepared {prepared}, so its recipe {earlier} is used")
        return load_recipe(earlier)
    return load_recipe(name_or_path)
