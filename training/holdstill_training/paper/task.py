"""Training for the `paper` method: one receive array, one protocol, whole slices, and the SSIM loss."""

from __future__ import annotations

import cmath
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from holdstill.data import Grid
from holdstill.errors import InputError
from holdstill.model.maths.fourier import root_sum_of_squares, to_image
from holdstill.recon.paper import Scaled
from holdstill.simulation.anatomy import Plane
from holdstill.simulation.coils import fixed_array
from holdstill.simulation.motion import draw_poses
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.scanner import Scanner, SimulatedSlice
from holdstill.spelling import counted
from holdstill_training.losses import ssim
from holdstill_training.recipe import PaperRecipe
from holdstill_training.sources import Source


@dataclass(frozen=True)
class PaperTask:
    recipe: PaperRecipe

    def describe_scans(self) -> dict[str, object]:
        """The entries of the recipe that decide what `simulate` gives."""
        return self.recipe.scan.model_dump() | self.recipe.network.model_dump(include={"n_coils", "n_shots"})

    @property
    def protocol(self) -> Protocol:
        scan, network = self.recipe.scan, self.recipe.network
        grid, lines = Grid((scan.matrix,) * 2, (scan.fov_mm,) * 2), (scan.acceleration, scan.calibration_lines)
        return Protocol(grid, network.n_coils, *lines, network.n_shots, scan.order, scan.noise_fraction)

    def scan(self, sources: list[Source], rng: np.random.Generator) -> SimulatedSlice:
        """A random slice with one step of motion within 10 mm and 10 deg."""
        protocol, network = self.protocol, self.recipe.network
        plane, array = sources[rng.integers(len(sources))].draw(rng)
        if array and array.n_coils != network.n_coils:
            coils = counted(array.n_coils, "coil")
            raise InputError(f"a scan has {coils}, and the recipe's network.n_coils is {network.n_coils}")
        # The pose at rest is resampled too, so that interpolation does not tell the network which lines moved.
        plane = Plane(ndimage.rotate(plane.pixels, rng.uniform(-5, 5), reshape=False), plane.pixel_mm)
        return Scanner(protocol, rng, array or fixed_array(network.n_coils)).scan(
            plane, draw_poses("step", protocol, rng), rng
        )

    def simulate(self, sources: list[Source], rng: np.random.Generator) -> list[dict[str, Tensor]]:
        """ARC's k-space of one moving scan, its poses and its true image."""
        scanned = self.scan(sources, rng)
        scaled = Scaled.of(scanned.data, torch.device("cpu"))
        target, poses = (
            torch.tensor(each, dtype=torch.float32) for each in (scanned.truth / scaled.unit, scanned.poses)
        )
        return [{"kspace": torch.view_as_real(scaled.kspace).half(), "poses": poses, "target": target}]

    def sample(self, example: dict[str, Tensor], rng: np.random.Generator) -> dict[str, Tensor]:
        """One element of a batch, with a new phase."""
        phase = cmath.rect(1, rng.uniform(0, 2 * cmath.pi))
        return example | {"kspace": torch.view_as_complex(example["kspace"].float()) * phase}

    def loss(self, model: torch.nn.Module, batch: dict[str, Tensor]) -> Tensor:
        """1 - SSIM of the root-sum-of-squares image."""
        return (
            1 - ssim(root_sum_of_squares(to_image(model(batch["kspace"], batch["poses"]))), batch["target"], 1.0).mean()
        )

    def picture(self, model: torch.nn.Module, batch: dict[str, Tensor]) -> Tensor:
        """Input, output and target, as (3, batch, phase, read) from 0 to about 1."""
        both = torch.stack([batch["kspace"], model(batch["kspace"], batch["poses"])])
        return torch.cat([root_sum_of_squares(to_image(both)), batch["target"][None]])
