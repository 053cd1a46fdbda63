"""The training loop. Every batch is drawn from the seed and its step, so a resumed run repeats an unbroken one."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from holdstill.networks.hybrid import HybridNetwork
from holdstill_training.checkpoint import Progress, load_checkpoint, save_checkpoint
from holdstill_training.hybrid.objective import loss
from holdstill_training.hybrid.store import Examples
from holdstill_training.recipe import Fit, Recipe


def fit(recipe: Recipe, prepared: Path, run: Path, device: torch.device, report: Callable[[str], None]) -> None:
    """Train, or go on training, in the folder `run`. `weights.safetensors` there is the best model so far."""
    training, validation = (Examples(prepared / split, recipe.data) for split in ("train", "validation"))
    torch.manual_seed(recipe.seed)
    model = HybridNetwork(recipe.network).to(device)
    optimiser = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99), fused=True)
    checkpoint = run / "checkpoint.safetensors"
    progress = load_checkpoint(checkpoint, recipe, model, optimiser) if checkpoint.exists() else Progress()

    def batch_loss(examples: Examples, number: int) -> Tensor:
        batch = examples.batch(recipe.fit.batch_size, np.random.default_rng([recipe.seed, number]))
        return loss(model, {name: value.to(device) for name, value in batch.items()})

    while progress.step < recipe.fit.steps:
        started, losses = time.process_time(), []
        stop = min(progress.step + recipe.fit.checkpoint_every, recipe.fit.steps)
        for step in range(progress.step, stop):
            optimiser.param_groups[0]["lr"] = _learning_rate(recipe.fit, step)
            optimiser.zero_grad()
            value = batch_loss(training, step)
            value.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), recipe.fit.clip_norm, error_if_nonfinite=True)
            optimiser.step()
            losses.append(value.detach())
        with torch.no_grad():
            held_out = [batch_loss(validation, number) for number in range(recipe.fit.validation_batches)]
        entry = {"step": stop, "training": _mean(losses), "validation": _mean(held_out)}
        if all(entry["validation"] < earlier["validation"] for earlier in progress.history):
            model.save(run / "weights.safetensors")
        progress = Progress(stop, [*progress.history, entry | {"cpu_seconds": time.process_time() - started}])
        save_checkpoint(checkpoint, recipe, model, optimiser, progress)
        report("step {step}: training {training:.4f}, validation {validation:.4f}".format(**entry))


def _learning_rate(settings: Fit, step: int) -> float:
    warm_up = min((step + 1) / (0.01 * settings.steps), 1)
    return settings.learning_rate * warm_up * (0.505 + 0.495 * math.cos(math.pi * step / settings.steps))


def _mean(losses: list[Tensor]) -> float:
    return float(torch.stack(losses).mean())
