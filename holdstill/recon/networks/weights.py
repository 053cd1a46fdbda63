"""Weights files: safetensors, with the network's kind, its configuration and a format version."""

from __future__ import annotations

import json
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from holdstill.data import Grid
from holdstill.errors import InputError
from holdstill.recon.networks.hybrid import HybridConfig, HybridNetwork
from holdstill.recon.networks.paper import PaperConfig, PaperNetwork

# The first had fewer entries in its configuration, whose defaults say what it did. The third may hold a calibration.
FORMAT = 3
SHIPPED_WEIGHTS = Path(__file__).with_name("hybrid.safetensors")
SHIPPED_PAPER_WEIGHTS = Path(__file__).with_name("paper-small.safetensors")
SHIPPED_PAPER_GRID = Grid((64, 64), (260.0, 260.0))  # of the one simulated coil that those weights know
Network = HybridNetwork | PaperNetwork


def as_file(network: Network, calibration: object = None) -> bytes:
    """The content of its weights file. `calibration` is that of its estimated error, as JSON has it."""
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in network.state_dict().items()}
    kind = "hybrid" if isinstance(network, HybridNetwork) else "paper"
    description = {"format": FORMAT, "kind": kind, "config": network.config.model_dump(), "calibration": calibration}
    return save(tensors, {"holdstill": json.dumps(description, sort_keys=True)})


def stored_calibration(path: Path) -> object:
    """What `as_file` was given, for a file that `load_network` has read."""
    with safe_open(path, "pt") as file:
        return json.loads(file.metadata()["holdstill"]).get("calibration")


def build_network(config: HybridConfig | PaperConfig) -> Network:
    """An untrained network."""
    return HybridNetwork(config) if isinstance(config, HybridConfig) else PaperNetwork(config)


def load_network(path: Path, kind: str) -> Network:
    """The frozen network in a file of this kind. Raises `InputError` for anything else."""
    if not Path(path).is_file():
        raise InputError(f"weights not found: {path}")
    try:
        with safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})["holdstill"])
            version, found, config = description["format"], description["kind"], dict(description["config"])
            state = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
    except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged or is not a Holdstill weights file ({error})") from None
    if version not in range(1, FORMAT + 1):
        raise InputError(f"{path} has weights format {version}; this release reads up to {FORMAT}")
    if found != kind:
        raise InputError(f"{path} holds weights for {found!r}, not for {kind!r}")
    if not all(tensor.isfinite().all() for tensor in state.values()):
        raise InputError(f"{path} holds weights that are not finite")
    try:
        network = build_network(
            HybridConfig.model_validate(config) if kind == "hybrid" else PaperConfig.model_validate(config)
        )
        network.load_state_dict(state)
    except (ValueError, RuntimeError) as error:
        detail = " ".join(str(error).split())[:200]
        raise InputError(f"the weights in {path} do not match their configuration: {detail}") from None
    return network.eval().requires_grad_(False)
