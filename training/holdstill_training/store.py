"""Prepared data: one safetensors file for each simulated slice or stack."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.progress import track
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from holdstill.errors import InputError
from holdstill.export.atomic import replacing, undone_on_failure
from holdstill.simulation.motion_file import read_trace
from holdstill.simulation.trace import Trace
from holdstill_training.hybrid.people import People
from holdstill_training.hybrid.task import HybridTask
from holdstill_training.recipe import HybridRecipe, Recipe
from holdstill_training.sources import Source, check_split, chosen, read_sources
from holdstill_training.tasks import task_for

FORMAT = "2"
_READ_FORMATS = ("1", FORMAT)  # the first has no stacks
_SPLITS = ("train", "validation")
WHOLE = slice(None)


def prepare_splits(
    recipe: Recipe,
    training: Path,
    validation: Path,
    folder: Path,
    motion: Path | None = None,
    tell: Callable[[str], None] = lambda _: None,
) -> None:
    """Fill `folder` from two folders of scans without motion. Scans that are there already are kept.

    `motion` is a folder of recorded traces for the stacks. Every fifth is kept for validation.
    """
    traces, splits = read_traces(motion), (read_sources(training), read_sources(validation))
    check_split(*splits)
    origin = _origin(recipe) | {"sources": [[source.digest for source in split] for split in splits]}
    if traces:
        origin["motion"] = [hashlib.sha256(trace.poses.tobytes()).hexdigest() for trace in traces]
    if (record := folder / "origin.json").exists():
        earlier = read_origin(folder)
        if earlier | {"format": FORMAT} != origin:
            raise InputError(f"{folder} was prepared from other files or another recipe; choose another folder")
        origin = earlier
    stacks = bool(recipe.data.training_stacks)
    splits = chosen(splits[0], training, tell, stacks=stacks), chosen(splits[1], validation, tell, stacks=stacks)
    with undone_on_failure():  # a record without a scan would only bar the folder to another recipe
        with replacing(record) as temporary:
            temporary.write_text(json.dumps(origin, indent=1))
        _prepare(recipe, splits[0], [], folder, "train", 1)
    _prepare(recipe, splits[0], [trace for n, trace in enumerate(traces) if n % 5 != 4], folder, "train")
    _prepare(recipe, splits[1], traces[4::5], folder, "validation")


def read_origin(prepared: Path) -> dict[str, Any]:
    """What a folder was prepared from. Raises `InputError`."""
    try:
        origin = dict(json.loads((prepared / "origin.json").read_text()))
    except (OSError, TypeError, ValueError):
        raise InputError(f"{prepared} is not a folder that prepare has filled") from None
    if origin.get("format") not in _READ_FORMATS:
        raise InputError(f"{prepared} has format {origin.get('format')}; this release reads formats up to {FORMAT}")
    return origin


def _origin(recipe: Recipe) -> dict[str, object]:
    return {"format": FORMAT, "task": recipe.task, "seed": recipe.seed, "scans": task_for(recipe).describe_scans()}


def read_traces(folder: Path | None) -> list[Trace]:
    """The motion files below a folder."""
    paths = sorted(path for path in folder.rglob("[!.]*") if path.suffix.lower() == ".csv") if folder else []
    if folder and not paths:
        raise InputError(f"{folder} is not a folder with motion files, whose names end in .csv")
    return [read_trace(path) for path in paths]


def _files(recipe: Recipe, folder: Path, split: str) -> list[tuple[Path, bool, int]]:
    """Each file of a split, whether it holds a stack, and its number."""
    data = recipe.data
    counts = (
        (data.training_scans, data.training_stacks)
        if split == "train"
        else (data.validation_scans, data.validation_stacks)
    )
    return [
        (folder / split / f"{kind}{number:06}.safetensors", kind == "stack", number)
        for kind, count in zip(("scan", "stack"), counts, strict=True)
        for number in range(count)
    ]


def _prepare(
    recipe: Recipe, sources: list[Source], traces: list[Trace], folder: Path, split: str, most: int | None = None
) -> None:
    people = People(sources, traces)
    for path, is_stack, number in track(_files(recipe, folder, split)[:most], description=split, disable=most == 1):
        if not path.exists():
            rng = np.random.default_rng([recipe.seed + _SPLITS.index(split), number, *[1] * is_stack])
            _save(path, _simulate(recipe, people, rng, is_stack=is_stack))


@torch.no_grad()
def _simulate(recipe: Recipe, people: People, rng: np.random.Generator, *, is_stack: bool) -> list[dict[str, Tensor]]:
    task = task_for(recipe)
    if not is_stack:
        return task.simulate(people.sources, rng)
    assert isinstance(task, HybridTask)
    return task.simulate_stack(people, rng)


def _save(path: Path, examples: list[dict[str, Tensor]]) -> None:
    tensors = {f"{i}.{name}": value.contiguous() for i, each in enumerate(examples) for name, value in each.items()}
    with replacing(path) as temporary:
        temporary.write_bytes(save(tensors, {"format": FORMAT}))


class Examples:
    """The examples of one prepared split, ``train`` or ``validation``."""

    def __init__(self, prepared: Path, split: str, recipe: Recipe) -> None:
        origin = read_origin(prepared)
        # Another seed may train on the same scans.
        if any(origin.get(name) != _origin(recipe)[name] for name in ("task", "scans")):
            raise InputError(f"{prepared} was prepared for another kind of recipe")
        self._task, self._places = task_for(recipe), list[tuple[Path, str]]()
        # Strips keep their whole phase axis, so those of one batch must come from images of one height.
        in_strips, heights = isinstance(recipe, HybridRecipe) and recipe.network.stack_input, []
        for path, _, _ in _files(recipe, prepared, split):
            try:
                with safe_open(path, "pt") as file:
                    prefixes = sorted({name.partition(".")[0] for name in file.keys()})  # noqa: SIM118 (not a dict)
                    heights += [
                        file.get_slice(f"{each}.missing").get_shape()[0] if in_strips else 0 for each in prefixes
                    ]
            except FileNotFoundError:
                raise InputError(f"{path} is missing; run prepare to its end first") from None
            except SafetensorError as error:
                raise InputError(f"{path} is damaged ({error}); delete it and run prepare again") from None
            self._places += [(path, prefix) for prefix in prefixes]
        self._heights = np.array(heights) if in_strips else None

    def batch(self, size: int, rng: np.random.Generator, share: slice = WHOLE) -> dict[str, Tensor]:
        """Samples of random examples, stacked. Only one process' `share` of them is made."""
        samples, indices = [], rng.integers(len(self._places), size=size)
        if self._heights is not None:
            indices = rng.choice(np.flatnonzero(self._heights == self._heights[indices[0]]), size)
        for index, own_rng in zip(indices[share], rng.spawn(size)[share], strict=True):
            path, prefix = self._places[index]
            with safe_open(path, "pt") as file:
                names = [name for name in file.keys() if name.startswith(f"{prefix}.")]  # noqa: SIM118 (not a dict)
                samples.append(
                    self._task.sample({name.partition(".")[2]: file.get_tensor(name) for name in names}, own_rng)
                )
        return {name: torch.stack([sample[name] for sample in samples]) for name in samples[0]}
