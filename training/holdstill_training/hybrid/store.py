"""Prepared data: one safetensors file for each simulated and solved scan."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path

import numpy as np
import torch
from rich.progress import track
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from holdstill.atomic import replacing
from holdstill.errors import InputError
from holdstill.simulation.anatomy import Volume, phantom_plane
from holdstill_training.hybrid.crops import draw_crop
from holdstill_training.hybrid.examples import make_examples
from holdstill_training.hybrid.variety import draw_protocol, vary
from holdstill_training.recipe import Data, Recipe

FORMAT = "1"
_PHANTOM_SHARE = 0.04


def prepare_splits(recipe: Recipe, training: Path, validation: Path, folder: Path) -> None:
    """Fill `folder` from two folders of NIfTI volumes. Scans that are there already are kept."""
    volumes = [_read_volumes(training), _read_volumes(validation)]
    digests = [[hashlib.sha256(volume.voxels.tobytes()).hexdigest() for volume in split] for split in volumes]
    if set(digests[0]) & set(digests[1]):
        raise InputError("the training and validation folders share a volume; split them by person")
    origin = {"format": FORMAT, "seed": recipe.seed, "largest_matrix": recipe.data.largest_matrix, "volumes": digests}
    record, text = folder / "origin.json", json.dumps(origin, indent=1)
    if record.exists() and record.read_text() != text:
        raise InputError(f"{folder} was prepared from other volumes or another recipe; choose another folder")
    with replacing(record) as temporary:
        temporary.write_text(text)
    _prepare(volumes[0], folder / "train", recipe.data.training_scans, recipe.seed, recipe.data)
    _prepare(volumes[1], folder / "validation", recipe.data.validation_scans, recipe.seed + 1, recipe.data)


def _read_volumes(folder: Path) -> list[Volume]:
    paths = sorted(path for path in folder.rglob("[!.]*") if path.name.lower().endswith((".nii", ".nii.gz")))
    if not paths:
        raise InputError(f"{folder} is not a folder with NIfTI volumes (.nii or .nii.gz)")
    return [Volume.load(path) for path in paths]


def _prepare(volumes: list[Volume], folder: Path, n_scans: int, seed: int, data: Data) -> None:
    fineness = np.array([1 / np.prod(volume.voxel_mm[:2]) for volume in volumes])  # finer images teach more
    for number in track(range(n_scans), description=folder.name):
        path = _scan_path(folder, number)
        if path.exists():
            continue
        rng = np.random.default_rng([seed, number])
        volume = volumes[rng.choice(len(volumes), p=fineness / fineness.sum())]
        if rng.random() < _PHANTOM_SHARE:
            plane = phantom_plane(rng, rng.uniform(-0.8, 0.8))
        else:
            plane = volume.plane(rng.choice(volume.planes))
        with torch.no_grad():
            examples = make_examples(vary(plane, rng), draw_protocol(rng, data.largest_matrix), rng)
        tensors = {f"{i}.{name}": value.contiguous() for i, each in enumerate(examples) for name, value in each.items()}
        with replacing(path) as temporary:
            temporary.write_bytes(save(tensors, {"format": FORMAT}))


def _scan_path(folder: Path, number: int) -> Path:
    return folder / f"scan{number:06}.safetensors"


class Examples:
    """The examples of one prepared split."""

    def __init__(self, folder: Path, data: Data) -> None:
        self._crop = data.crop_phase, data.crop_read
        self._places: list[tuple[Path, str]] = []
        for number in range(data.training_scans if folder.name == "train" else data.validation_scans):
            path = _scan_path(folder, number)
            try:
                with safe_open(path, "pt") as file:
                    version, names = (file.metadata() or {}).get("format"), file.keys()
            except FileNotFoundError:
                raise InputError(f"{path} is missing; run prepare to its end first") from None
            except SafetensorError as error:
                raise InputError(f"{path} is damaged ({error}); delete it and run prepare again") from None
            if version != FORMAT:
                raise InputError(f"{path} has format {version}; this release reads format {FORMAT}")
            self._places += [(path, prefix) for prefix in sorted({name.partition(".")[0] for name in names})]

    def batch(self, size: int, rng: np.random.Generator) -> dict[str, Tensor]:
        """Crops of random examples, stacked."""
        crops = []
        for index in rng.integers(len(self._places), size=size):
            path, prefix = self._places[index]
            with safe_open(path, "pt") as file:
                example = {name: file.get_tensor(f"{prefix}.{name}") for name in ("images", "missing", "shots", "scan")}
            crops.append(draw_crop(example, self._crop, rng))
        return {name: torch.stack([crop[name] for crop in crops]) for name in crops[0]}
