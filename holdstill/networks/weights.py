"""Weights files: safetensors, with the network's kind, its configuration and a format version."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from holdstill.atomic import replacing
from holdstill.errors import InputError

FORMAT = 1


def save_weights(path: Path, kind: str, config: dict[str, Any], state: dict[str, Tensor]) -> None:
    """Write the file whole or not at all."""
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in state.items()}
    description = json.dumps({"format": FORMAT, "kind": kind, "config": config}, sort_keys=True)
    with replacing(path) as temporary:
        temporary.write_bytes(save(tensors, {"holdstill": description}))


def load_weights(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The configuration and tensors of a file of this kind. Raises `InputError` for anything else."""
    if not Path(path).is_file():
        raise InputError(f"weights not found: {path}")
    try:
        with safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})["holdstill"])
            version, found, config = description["format"], description["kind"], dict(description["config"])
            state = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
    except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged or is not a Holdstill weights file ({error})") from None
    if version != FORMAT:
        raise InputError(f"{path} has weights format {version}; this release reads format {FORMAT}")
    if found != kind:
        raise InputError(f"{path} holds weights for {found!r}, not for {kind!r}")
    if not all(tensor.isfinite().all() for tensor in state.values()):
        raise InputError(f"{path} holds weights that are not finite")
    return config, state
