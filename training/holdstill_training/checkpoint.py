"""The state of a run, in one safetensors file."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from holdstill.errors import InputError
from holdstill.export.atomic import replacing
from holdstill_training.recipe import Recipe, parse_recipe

FORMAT = 2  # the first had fewer entries in its recipe, whose defaults say what it did


@dataclass
class Progress:
    """How far a run is; `history` has the losses at each checkpoint."""

    step: int = 0
    history: list[dict[str, float]] = field(default_factory=list)


def save_checkpoint(
    path: Path, recipe: Recipe, model: torch.nn.Module, optimiser: torch.optim.Optimizer, progress: Progress
) -> None:
    """Write the checkpoint whole or not at all."""
    tensors = {f"model/{name}": value for name, value in model.state_dict().items()}
    for index, state in optimiser.state_dict()["state"].items():
        tensors |= {f"optimiser/{index}/{name}": value for name, value in state.items()}
    description = json.dumps({"format": FORMAT, "recipe": recipe.model_dump(), "progress": asdict(progress)})
    with replacing(path) as temporary:
        stored = {name: value.cpu().contiguous() for name, value in tensors.items()}
        temporary.write_bytes(save(stored, {"holdstill": description}))


def load_checkpoint(path: Path, recipe: Recipe, model: torch.nn.Module, optimiser: torch.optim.Optimizer) -> Progress:
    """Restore model and optimiser. Raises `InputError` if the file is damaged or from another recipe."""
    try:
        with safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})["holdstill"])
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
    except (SafetensorError, KeyError, ValueError) as error:
        raise InputError(f"the checkpoint {path} is damaged ({error})") from None
    if description["format"] not in range(1, FORMAT + 1):
        raise InputError(f"{path} has checkpoint format {description['format']}; this release reads up to {FORMAT}")
    if parse_recipe(description["recipe"]).with_steps(recipe.fit.steps) != recipe:  # a run may be made longer
        raise InputError(f"{path.parent} holds a run of another recipe; choose another folder")
    model.load_state_dict({name: tensors.pop(f"model/{name}") for name in model.state_dict()})
    state = optimiser.state_dict()
    for key, value in tensors.items():
        _, index, name = key.split("/")
        state["state"].setdefault(int(index), {})[name] = value
    optimiser.load_state_dict(state)
    return Progress(**description["progress"])
