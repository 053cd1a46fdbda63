"""The paper's comparison of methods, on simulated motion in people who were not trained on."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.progress import track

from holdstill.data import poses_of
from holdstill.errors import InputError
from holdstill.model.maths.fourier import root_sum_of_squares, to_image
from holdstill.pipeline.corrector import Corrector
from holdstill.quality.status import PAPER_REJECT_FRACTION
from holdstill.recon import paper
from holdstill.recon.networks.paper import PaperNetwork
from holdstill.recon.networks.weights import SHIPPED_PAPER_WEIGHTS, load_network
from holdstill.settings import Settings
from holdstill.simulation.protocol import PAPER_SMALL
from holdstill.simulation.scanner import SimulatedSlice
from holdstill_training.metrics import image_scores, pose_errors
from holdstill_training.paper import nufft
from holdstill_training.paper.task import PaperTask
from holdstill_training.recipe import PaperRecipe
from holdstill_training.sources import Source

_CPU = torch.device("cpu")
SHIPPED_CONV_WEIGHTS = Path(__file__).with_name("recipes") / "conv-small.safetensors"


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one method made of one slice."""

    image: np.ndarray
    poses: np.ndarray | None = None
    rejected: bool = False


Method = Callable[[SimulatedSlice], Outcome]


@dataclass
class Comparison:
    """For each method one entry per slice, and the first slice's images."""

    scores: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    example: dict[str, np.ndarray] = field(default_factory=dict)


@torch.no_grad()
def compare(recipe: PaperRecipe, sources: list[Source], n_slices: int, methods: dict[str, Method]) -> Comparison:
    """HN-R is HN without the slices that it rejects, and HN-GT-R is HN-GT on the slices of HN-R."""
    comparison = Comparison({name: [] for name in methods})
    for number in track(range(n_slices), description="evaluate"):
        scan = PaperTask(recipe).scan(sources, np.random.default_rng([recipe.seed + 2, number]))
        for name, method in methods.items():
            started = time.perf_counter()
            outcome = method(scan)
            entry = {"seconds": time.perf_counter() - started, "rejected": outcome.rejected}
            comparison.scores[name].append(
                entry | image_scores(outcome.image, scan.truth) | pose_errors(outcome.poses, scan)
            )
            comparison.example.setdefault(name, outcome.image)
        comparison.example.setdefault("truth", scan.truth)
    if "HN" in methods:
        passed = [not entry["rejected"] for entry in comparison.scores["HN"]]
        for name in ("HN", "HN-GT"):
            if name in methods:
                comparison.scores[f"{name}-R"] = list(compress(comparison.scores[name], passed))
    return comparison


def gather_methods(
    recipe: PaperRecipe, weights: Path | None, conv: Path | None, hybrid: Path | None
) -> dict[str, Method]:
    """The methods for which there are weights. As in the paper, its own get the true coil maps."""
    if PaperTask(recipe).protocol == PAPER_SMALL:
        weights, conv = weights or SHIPPED_PAPER_WEIGHTS, conv or SHIPPED_CONV_WEIGHTS
    arc = Corrector(Settings(method="arc", device="cpu"))
    methods: dict[str, Method] = {"ARC": lambda scan: Outcome(arc.arc(scan.data).image)}
    if conv:
        plain = _load(conv, recipe, motion_input=False)
        methods["Conv"] = lambda scan: Outcome(_apply(plain, scan, np.zeros_like(scan.poses)))
    methods["Model-Based-GT"] = lambda scan: Outcome(
        nufft.reconstruct(scan.data, torch.tensor(scan.poses).float(), torch.tensor(scan.maps)).numpy()
    )
    if weights:
        network = _load(weights, recipe, motion_input=True)
        methods["HN-GT"] = lambda scan: Outcome(_apply(network, scan, scan.poses))
        methods["HN"] = lambda scan: _search(network, scan)
    methods["physics"] = _product(Settings(method="physics", device="cpu"))
    methods["hybrid"] = _product(Settings(weights=hybrid, device="cpu"))
    return methods


def _load(path: Path, recipe: PaperRecipe, *, motion_input: bool) -> PaperNetwork:
    network = load_network(path, "paper")
    assert isinstance(network, PaperNetwork)
    wanted = recipe.network.n_coils, recipe.network.n_shots, motion_input
    if (network.config.n_coils, network.config.n_shots, network.config.motion_input) != wanted:
        raise InputError("{} must hold weights for {} coils and {} shots, with motion_input {}".format(path, *wanted))
    return network


def _apply(network: PaperNetwork, scan: SimulatedSlice, poses: np.ndarray) -> np.ndarray:
    scaled = paper.Scaled.of(scan.data, _CPU)
    corrected = network(scaled.kspace[None], torch.tensor(poses).float()[None])[0]
    return root_sum_of_squares(to_image(corrected)).numpy() * scaled.unit


def _search(network: PaperNetwork, scan: SimulatedSlice) -> Outcome:
    maps, phase_rad = torch.tensor(scan.maps), torch.tensor(scan.image).angle()
    poses, fraction = paper.descend(network, scan.data, paper.Scaled.of(scan.data, _CPU), maps, phase_rad)
    return Outcome(_apply(network, scan, poses.numpy()), poses.numpy(), fraction > PAPER_REJECT_FRACTION)


def _product(settings: Settings) -> Method:
    corrector = Corrector(settings)

    def run(scan: SimulatedSlice) -> Outcome:
        result = corrector.correct(corrector.arc(scan.data))
        return Outcome(result.image, poses_of(result.shots) if result.shots else None, result.status == "rejected")

    return run
