"""Training for the `hybrid` method: many protocols, solved as the product would, and cropped."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.simulation.anatomy import phantom_plane
from holdstill_training.hybrid import objective
from holdstill_training.hybrid.crops import draw_crop
from holdstill_training.hybrid.examples import make_examples
from holdstill_training.hybrid.people import People
from holdstill_training.hybrid.stack_examples import stack_examples
from holdstill_training.hybrid.strips import draw_strip
from holdstill_training.hybrid.variety import draw_protocol, vary
from holdstill_training.recipe import HybridRecipe
from holdstill_training.sources import Source

_PHANTOM_SHARE = 0.04


@dataclass(frozen=True)
class HybridTask:
    recipe: HybridRecipe
    loss = staticmethod(objective.loss)

    def describe_scans(self) -> dict[str, object]:
        """The entries of the recipe that decide what `simulate` gives."""
        return {"largest_matrix": self.recipe.data.largest_matrix}

    def simulate(self, sources: list[Source], rng: np.random.Generator) -> list[dict[str, Tensor]]:
        """The examples of one random scan."""
        fineness = np.array([1 / np.prod(source.pixel_mm) for source in sources])  # finer images teach more
        source = sources[rng.choice(len(sources), p=fineness / fineness.sum())]
        if rng.random() < _PHANTOM_SHARE:
            plane, array = phantom_plane(rng, rng.uniform(-0.8, 0.8)), None
        else:
            plane, array = source.draw(rng)
        plane, protocol = vary(plane, rng), draw_protocol(rng, self.recipe.data.largest_matrix)
        if array:
            acceleration = min(protocol.acceleration, 1 + array.n_coils // 6)
            grid = Grid(protocol.grid.matrix, array.fov_mm)
            protocol = replace(protocol, grid=grid, n_coils=array.n_coils, acceleration=acceleration)
        return make_examples(plane, protocol, rng, array)

    def simulate_stack(self, people: People, rng: np.random.Generator) -> list[dict[str, Tensor]]:
        """The examples of one random stack."""
        drawn = People([], people.traces) if rng.random() < _PHANTOM_SHARE else people
        return stack_examples(drawn.stack(self.recipe.data.largest_matrix, rng))

    def sample(self, example: dict[str, Tensor], rng: np.random.Generator) -> dict[str, Tensor]:
        """One element of a batch."""
        if self.recipe.network.stack_input:
            return draw_strip(example, self.recipe.data.crop_read, rng)
        return draw_crop(example, (self.recipe.data.crop_phase, self.recipe.data.crop_read), rng)

    def picture(self, model: torch.nn.Module, batch: dict[str, Tensor]) -> Tensor:
        """Input, output and target, as (3, batch, phase, read) from 0 to about 1."""
        return torch.stack([batch["images"][:, 0], objective.predict(model, batch)[-1], batch["target"]]).abs() / 2
