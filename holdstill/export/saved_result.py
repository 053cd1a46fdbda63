"""A scan's result as one file, from which further outputs can be written without solving it again."""

from __future__ import annotations

import json
import zipfile
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from holdstill.data import EchoPose, ScanResult, Shot, SliceResult, TrainPose
from holdstill.export.atomic import replacing

FORMAT = 1
_CLASSES = {each.__name__: each for each in (EchoPose, Shot, SliceResult, TrainPose)}


def save_result(path: Path, result: ScanResult, label: object) -> None:
    """Without the complex images and sensitivities, which are as large as the raw data. `label` is any JSON."""
    arrays: dict[str, Any] = {}

    def encoded(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = str(id(value))  # an image that is ARC's is kept once
            arrays[name] = value
            return {"array": name}
        if is_dataclass(value):
            own = {field.name: encoded(getattr(value, field.name)) for field in fields(value)}
            return {"class": type(value).__name__, "fields": own}
        if isinstance(value, tuple | list):
            return [encoded(each) for each in value]
        return value.item() if isinstance(value, np.generic) else value

    places = {id(train): (n, k) for n, each in enumerate(result.slices) for k, train in enumerate(each.motion)}
    document = {
        "format": FORMAT,
        "label": label,
        "slices": encoded([replace(each, complex_image=None, sensitivities=None) for each in result.slices]),
        "report": result.report,
        "motion": [places[id(train)] for train in result.motion],
        "verdict": result.verdict,
    }
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, document=np.frombuffer(json.dumps(document).encode(), np.uint8), **arrays)


def load_result(path: Path, label: object) -> ScanResult | None:
    """None unless the file is whole and was saved with this `label`."""

    def decoded(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(decoded, value))
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return arrays[value["array"]]
        return _CLASSES[value["class"]](**{name: decoded(each) for name, each in value["fields"].items()})

    try:
        with path.open("rb") as file, np.load(file) as arrays:
            document = json.loads(arrays["document"].tobytes())
            if (document["format"], document["label"]) != (FORMAT, label):
                return None
            slices = decoded(document["slices"])
        motion = tuple(slices[n].motion[k] for n, k in document["motion"])
        return ScanResult(slices, document["report"], motion, document["verdict"])
    except (OSError, EOFError, KeyError, NotImplementedError, TypeError, ValueError, zipfile.BadZipFile):
        return None
