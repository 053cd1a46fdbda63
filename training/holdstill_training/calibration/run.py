"""Simulate scans, solve them, and fit a calibration. Each scan's cases are kept, so a run goes on where it stopped."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from rich.progress import track
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from holdstill.errors import InputError
from holdstill.export.atomic import check_writable, replacing
from holdstill.pipeline.corrector import Corrector
from holdstill.quality.estimate import Calibration
from holdstill.quality.evidence import KINDS
from holdstill.recon.networks.weights import SHIPPED_WEIGHTS, as_file, load_network
from holdstill.settings import Settings
from holdstill_training.calibration.cases import SPOILS, Case, cases_of
from holdstill_training.calibration.fit import describe, fit_sums
from holdstill_training.hybrid.people import People

FORMAT = 1
_STREAMS, _LARGEST_MATRICES = (77, 78), (256, 192)  # for stacks and for lone slices; training draws from other streams


def calibrate(
    people: People,
    settings: Settings,
    output: Path,
    n_scans: int,
    tell: Callable[[str], None],
    largest_matrix: int = 256,
) -> None:
    """Write the weights of `settings` with a new calibration. For method `physics`, write that alone, as JSON."""
    corrector, weights = Corrector(settings), settings.weights or SHIPPED_WEIGHTS
    network = load_network(weights, "hybrid") if settings.method == "hybrid" else None
    check_writable(output)
    origin = repr((FORMAT, list(KINDS), people.digest, largest_matrix)).encode() + (
        as_file(network) if network else b""
    )
    folder, sums = output.with_name(f"{output.name}.cases") / hashlib.sha256(origin).hexdigest()[:16], []
    for alone, name in enumerate(("stacks", "lone slices")):
        cases: list[Case] = []
        for number in track(range(n_scans), description=name):
            if not (path := folder / f"{name.split()[0]}{number:06}.safetensors").exists():
                rng, matrix = (
                    np.random.default_rng([_STREAMS[alone], number]),
                    min(_LARGEST_MATRICES[alone], largest_matrix),
                )
                with torch.no_grad():
                    simulated = people.lone_slices(matrix, rng) if alone else people.stack(matrix, rng, views=True)
                    spoiled = list(SPOILS)[number // 3 % len(SPOILS)] if number % 3 == 2 else ""
                    _save(path, list(cases_of(simulated, corrector, alone=bool(alone), spoiled=spoiled)))
            cases += _load(path)
        if not cases:
            raise InputError(f"none of the simulated {name} shows a head; give more with --scans")
        sums.append(fit_sums(cases))
        tell(f"{name}, {describe(cases, sums[-1])}")
    calibration = Calibration(stack=sums[0], plane=sums[1])
    with replacing(output) as temporary:
        text = calibration.model_dump_json(indent=1) + "\n"
        temporary.write_bytes(as_file(network, calibration.model_dump()) if network else text.encode())


def _save(path: Path, cases: list[Case]) -> None:
    arrays = {
        f"{n}.{name}": np.ascontiguousarray(each) for n, case in enumerate(cases) for name, each in vars(case).items()
    }
    with replacing(path) as temporary:
        temporary.write_bytes(save(arrays, {"format": str(FORMAT)}))


def _load(path: Path) -> list[Case]:
    try:
        arrays = load_file(path)
    except SafetensorError as error:
        raise InputError(f"{path} is damaged ({error}); delete it and run calibrate again") from None
    return [Case(*(arrays[f"{n}.{name}"] for name in ("evidence", "errors", "cells"))) for n in range(len(arrays) // 3)]
