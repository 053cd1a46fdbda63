"""What made an image: the version, the settings that differ from the defaults, and the weights."""

from __future__ import annotations

import hashlib
from importlib.metadata import version
from pathlib import Path
from typing import Any

from holdstill.settings import Settings

_NETWORKS = Path(__file__).parents[1] / "recon" / "networks"  # importing it would load torch
_SHIPPED = {"hybrid": _NETWORKS / "hybrid.safetensors", "paper": _NETWORKS / "paper-small.safetensors"}


def provenance(settings: Settings) -> dict[str, Any]:
    """A path can name a person. So of the weights only the file's name is kept, and other paths are left out."""
    changed = {name: value for name, value in settings.changed().items() if not _is_path(settings, name, value)}
    weights = None
    if settings.method in _SHIPPED:
        path = settings.weights or _SHIPPED[settings.method]
        # A server keeps its weights in memory, and their file may have gone since.
        weights = {"name": path.name, "sha256": sha256_of(path) if path.is_file() else ""}
        changed |= {"weights": path.name} if settings.weights else {}
    return {"version": version("holdstill"), "settings": changed, "weights": weights}


def sha256_of(path: Path) -> str:
    """Of a file's content, in hexadecimal."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while part := file.read(1 << 20):
            digest.update(part)
    return digest.hexdigest()


def _is_path(settings: Settings, name: str, value: object) -> bool:
    return isinstance(own := getattr(settings, name), Path) and str(own) == value
