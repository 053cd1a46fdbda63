"""The training loop. Every batch is drawn from the seed and its step, so a resumed run repeats an unbroken one."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, distributed

from holdstill.errors import InputError
from holdstill.export.atomic import check_writable, replacing, undone_on_failure
from holdstill.recon.denoisers import has_native_bfloat16
from holdstill.recon.networks.weights import Network, as_file, build_network, load_network, stored_calibration
from holdstill_training.checkpoint import Progress, load_checkpoint, save_checkpoint
from holdstill_training.curves import save_curves
from holdstill_training.optimiser import Optimiser
from holdstill_training.precision import InBfloat16
from holdstill_training.recipe import Fit, Recipe
from holdstill_training.store import WHOLE, Examples
from holdstill_training.tasks import task_for


def fit(
    recipe: Recipe,
    prepared: Path,
    run: Path,
    device: torch.device,
    report: Callable[[str], None],
    start: Path | None = None,
) -> None:
    """Train, or go on training, in the folder `run`. `weights.safetensors` there is the best model so far.

    A new run may `start` from other weights. They stay the best until a checkpoint beats them, and pass on their
    calibration.
    """
    training, validation = (Examples(prepared, split, recipe) for split in ("train", "validation"))
    with _process_group(device, recipe.fit.batch_size) as (rank, n_processes, device):
        torch.manual_seed(recipe.seed)
        network, task = build_network(recipe.network).to(device), task_for(recipe)
        optimiser = Optimiser(network, orthogonal=recipe.fit.orthogonal_updates)
        checkpoint, weights = run / "checkpoint.safetensors", run / "weights.safetensors"
        if rank == 0:
            check_writable(checkpoint, weights)
        progress = load_checkpoint(checkpoint, recipe, network, optimiser) if checkpoint.exists() else Progress()
        calibration = stored_calibration(weights) if progress.history and weights.exists() else None
        if start and not checkpoint.exists():
            first, calibration = load_network(start, recipe.task), stored_calibration(start)
            if first.config != recipe.network:
                raise InputError(f"{start} has another shape than the recipe's network: {first.config}")
            network.load_state_dict(first.state_dict())
            if rank == 0:
                progress.history = [{"step": 0, "validation": _validate(network, validation, recipe, run, {"step": 0})}]
                report("step {step}: validation {validation:.4f}".format(**progress.history[0]))
                with replacing(weights) as temporary:
                    temporary.write_bytes(as_file(network, calibration))
        best = math.inf
        if rank == 0 and progress.history and weights.exists() and progress.step < recipe.fit.steps:
            # The history may be from a release with another loss, so the weights to beat are scored again.
            best = _loss_of(load_network(weights, recipe.task).to(device), validation, recipe)
        model: torch.nn.Module = network
        if n_processes > 1:  # the paper's last layer has an image branch that nothing reads
            model = torch.nn.parallel.DistributedDataParallel(network, find_unused_parameters=recipe.task == "paper")
        if recipe.fit.precision == "auto" and has_native_bfloat16(device):
            model = InBfloat16(model)

        while progress.step < recipe.fit.steps:
            started, losses = time.process_time(), []
            stop = min(progress.step + recipe.fit.checkpoint_every, recipe.fit.steps)
            model.train()
            for step in range(progress.step, stop):
                loss = task.loss(model, _batch(training, recipe, step, device, slice(rank, None, n_processes)))
                loss.backward()
                torch.nn.utils.clip_grad_norm_(model.parameters(), recipe.fit.clip_norm)
                optimiser.advance(_learning_rate(recipe.fit, step))
                losses.append(loss.detach())
            entry = {"step": stop, "training": _mean(losses)}
            if not math.isfinite(entry["training"]):
                raise InputError(f"the loss is not finite by step {stop}; lower fit.learning_rate")
            with undone_on_failure():  # curves and first weights count only with their checkpoint
                if rank == 0:
                    entry["validation"] = _validate(network, validation, recipe, run, entry)
                    if entry["validation"] < best:
                        best = entry["validation"]
                        with replacing(weights) as temporary:
                            temporary.write_bytes(as_file(network, calibration))
                    report("step {step}: training {training:.4f}, validation {validation:.4f}".format(**entry))
                progress = Progress(stop, [*progress.history, entry | {"cpu_seconds": time.process_time() - started}])
                if rank == 0:
                    save_checkpoint(checkpoint, recipe, network, optimiser, progress)


@contextmanager
def _process_group(device: torch.device, batch_size: int) -> Iterator[tuple[int, int, torch.device]]:
    """This process's rank, the number of processes, and its device; torchrun sets the variables."""
    n_processes = int(os.environ.get("WORLD_SIZE", "1"))
    if n_processes == 1:
        yield 0, 1, device
        return
    if batch_size % n_processes:
        raise InputError(f"fit.batch_size {batch_size} cannot be shared evenly among {n_processes} processes")
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield distributed.get_rank(), n_processes, device
    finally:
        distributed.destroy_process_group()


def _batch(
    examples: Examples, recipe: Recipe, number: int, device: torch.device, share: slice = WHOLE
) -> dict[str, Tensor]:
    batch = examples.batch(recipe.fit.batch_size, np.random.default_rng([recipe.seed, number]), share)
    return {name: value.to(device) for name, value in batch.items()}


@torch.no_grad()
def _loss_of(network: Network, examples: Examples, recipe: Recipe) -> float:
    task, device = task_for(recipe), next(network.eval().parameters()).device
    return _mean(
        [task.loss(network, _batch(examples, recipe, n, device)) for n in range(recipe.fit.validation_batches)]
    )


@torch.no_grad()
def _validate(network: Network, examples: Examples, recipe: Recipe, run: Path, entry: dict[str, float]) -> float:
    """The loss on held-out people, which also goes to TensorBoard with a picture."""
    task, device, step = task_for(recipe), next(network.parameters()).device, int(entry["step"])
    loss = _loss_of(network, examples, recipe)
    picture = task.picture(network, _batch(examples, recipe, 0, device)).permute(0, 2, 1, 3).flatten(0, 1).flatten(1)
    losses = {name: value for name, value in entry.items() if name == "training"} | {"validation": loss}
    save_curves(run / "tensorboard", step, losses, picture.clamp(0, 1))
    return loss


def _learning_rate(settings: Fit, step: int) -> float:
    if settings.schedule == "constant":
        return settings.learning_rate
    warm_up = min((step + 1) / (0.01 * settings.steps), 1)
    return settings.learning_rate * warm_up * (0.505 + 0.495 * math.cos(math.pi * step / settings.steps))


def _mean(losses: list[Tensor]) -> float:
    return float(torch.stack(losses).mean())
