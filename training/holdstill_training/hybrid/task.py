"""The `hybrid` task: solve simulated scans once, store them, and train on crops."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field
from rich.progress import track
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from holdstill.atomic import replacing
from holdstill.errors import InputError
from holdstill.networks.hybrid import HybridConfig, HybridNetwork
from holdstill.physics.fourier import power
from holdstill.simulation.anatomy import Volume, phantom_plane
from holdstill_training.hybrid.crops import draw_crop
from holdstill_training.hybrid.examples import make_examples
from holdstill_training.hybrid.variety import draw_protocol, vary
from holdstill_training.losses import ssim

FORMAT = "1"
Network = HybridConfig
_BORDER = 4  # pixels at a crop's edge, which lack their neighbours and are not scored


class Data(BaseModel):
    """How many scans to simulate, and the crops to train on."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    scans_per_source: int = Field(default=24, ge=1)
    largest_matrix: int = Field(default=320, ge=64)
    # Rotation opens gaps that are thin along the phase axis, and only a long crop resolves them.
    crop_phase: int = Field(default=128, ge=24)
    crop_read: int = Field(default=48, ge=24)


def prepare(data: Data, sources: list[Path], folder: Path, seed: int) -> None:
    """Write one file for each simulated scan. Those already there are kept."""
    volumes = [Volume.load(source) for source in sources]
    fineness = np.array([1 / np.prod(volume.voxel_mm[:2]) for volume in volumes])  # finer images teach more
    folder.mkdir(parents=True, exist_ok=True)
    for number in track(range(data.scans_per_source * len(volumes)), description=folder.name):
        path = folder / f"scan{number:06}.safetensors"
        if path.exists():
            continue
        rng = np.random.default_rng([seed, number])
        volume = volumes[rng.choice(len(volumes), p=fineness / fineness.sum())]
        if rng.random() < 0.04:
            plane = phantom_plane(rng, rng.uniform(-0.8, 0.8))
        else:
            plane = volume.plane(rng.choice(volume.planes))
        with torch.no_grad():
            examples = make_examples(vary(plane, rng), draw_protocol(rng, data.largest_matrix), rng)
        tensors = {f"{i}.{name}": value.contiguous() for i, each in enumerate(examples) for name, value in each.items()}
        with replacing(path) as temporary:
            temporary.write_bytes(save(tensors, {"format": FORMAT}))


def build(network: Network, data: Data) -> HybridNetwork:
    """An untrained network."""
    return HybridNetwork(network)


def batch(folder: Path, data: Data, size: int, rng: np.random.Generator) -> dict[str, Tensor]:
    """Crops of random examples, stacked."""
    examples, crops = _examples(folder), []
    for index in rng.integers(len(examples), size=size):
        path, prefix = examples[index]
        with safe_open(path, "pt") as file:
            example = {name: file.get_tensor(f"{prefix}.{name}") for name in ("images", "missing", "shots", "scan")}
        crops.append(draw_crop(example, (data.crop_phase, data.crop_read), rng))
    return {name: torch.stack([crop[name] for crop in crops]) for name in crops[0]}


@lru_cache
def _examples(folder: Path) -> list[tuple[Path, str]]:
    examples = []
    for path in sorted(folder.glob("scan*.safetensors")):
        try:
            with safe_open(path, "pt") as file:
                version, names = (file.metadata() or {}).get("format"), file.keys()
        except SafetensorError as error:
            raise InputError(f"{path} is damaged ({error}); delete it and run prepare again") from None
        if version != FORMAT:
            raise InputError(f"{path} has format {version}; this release reads format {FORMAT}")
        examples += [(path, prefix) for prefix in sorted({name.partition(".")[0] for name in names})]
    if not examples:
        raise InputError(f"{folder} holds no prepared scans; run prepare first")
    return examples


def loss(model: torch.nn.Module, batch: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
    """1 - SSIM and the complex squared error, each relative to the input's own: 1 for a network that does nothing.

    The search correlates shots with the output, so its phase must be right as well as its magnitude.
    """
    output = model(*(batch[name] for name in ("image", "unresolved", "missing", "shots", "scan")))
    inner = (..., slice(_BORDER, -_BORDER), slice(_BORDER, -_BORDER))
    target = batch["target"][inner]
    truth = target.abs()

    def errors(image: Tensor) -> Tensor:
        magnitude = (power(image) + 1e-8).sqrt()
        unlike = 1 - ssim(magnitude, truth, torch.full_like(truth[:, 0, 0], 2.5)).mean((1, 2))
        squared = power(image - target) + 2 * (magnitude - truth).square()
        return torch.stack([unlike + 1e-3, squared.mean((1, 2)) + 1e-4])

    relative = errors(output[inner]) / errors(batch["image"][inner])
    pictures = {"input": batch["image"][0].abs(), "output": output[0].detach().abs(), "target": batch["target"][0].abs()}
    return (0.3 * relative[0] + 0.7 * relative[1]).mean(), pictures


def export(model: HybridNetwork, network: Network, path: Path) -> None:
    """Write the weights file that the product reads."""
    model.save(path)
