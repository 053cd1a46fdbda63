"""Recipes: everything that decides a training run, in one TOML file."""

from __future__ import annotations

import re
import sys
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from holdstill.errors import InputError
from holdstill.recon.networks.hybrid import HybridConfig
from holdstill.recon.networks.paper import PaperConfig
from holdstill.spelling import folded, narrowed, respelled

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_SHIPPED = Path(__file__).with_name("recipes")
_Kind = TypeVar("_Kind", bound="_Recipe")


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class Data(_Table):
    """How many single slices and stacks to simulate, and the crops to train on."""

    training_scans: int = Field(ge=1)
    validation_scans: int = Field(ge=1)
    training_stacks: int = Field(default=0, ge=0)
    validation_stacks: int = Field(default=0, ge=0)
    largest_matrix: int = Field(default=320, ge=64)
    # Rotation opens gaps that are thin along the phase axis, and only a long crop resolves them.
    crop_phase: int = Field(default=128, ge=24)
    crop_read: int = Field(default=48, ge=24)


class Fit(_Table):
    """Adam, or Muon for the kernels with `orthogonal_updates`. A `cosine` schedule has a short warm-up too.

    The batch is shared among all processes. With `precision` auto the layers run in bfloat16 where that is native.
    """

    steps: int = Field(ge=1)
    batch_size: int = Field(default=6, ge=1)
    learning_rate: float = Field(default=1e-3, gt=0)
    schedule: Literal["cosine", "constant"] = "cosine"
    orthogonal_updates: bool = False
    precision: Literal["auto", "float32"] = "auto"
    clip_norm: float = Field(default=1.0, gt=0)
    validation_batches: int = Field(default=16, ge=1)
    checkpoint_every: int = Field(default=500, ge=1)


class Scan(_Table):
    """The protocol that the paper's network is trained for; its coils and shots are the network's."""

    matrix: int = Field(default=256, ge=32, le=1024)
    fov_mm: float = Field(default=260.0, ge=80, le=640)
    acceleration: int = Field(default=3, ge=1)
    calibration_lines: int = Field(default=36, ge=8)
    order: Literal["paper", "interleaved", "centric", "sequential", "random"] = "paper"
    noise_fraction: float = Field(default=0.05, ge=0)


class _Recipe(_Table):
    format: Literal[1] = 1
    seed: int = Field(default=0, ge=0)
    data: Data
    fit: Fit

    def with_steps(self: _Kind, steps: int) -> _Kind:
        """The same recipe for a run of this length."""
        return self.model_copy(update={"fit": self.fit.model_copy(update={"steps": steps})})

    def _reads_stacks(self) -> bool:
        return False

    @model_validator(mode="after")
    def _check_stacks(self) -> _Recipe:
        if (self.data.training_stacks or self.data.validation_stacks) and not self._reads_stacks():
            raise ValueError("data has stacks, which only a hybrid network with stack_input = true can read")
        return self


class HybridRecipe(_Recipe):
    """Weights for the `hybrid` method, trained over many protocols."""

    task: Literal["hybrid"]
    network: HybridConfig = HybridConfig()

    def _reads_stacks(self) -> bool:
        return self.network.stack_input


class PaperRecipe(_Recipe):
    """Weights for the `paper` method, or its "Conv" baseline."""

    task: Literal["paper"]
    network: PaperConfig = PaperConfig()
    scan: Scan = Scan()


Recipe = HybridRecipe | PaperRecipe
_ANY_RECIPE: TypeAdapter[Recipe] = TypeAdapter(Annotated[Recipe, Field(discriminator="task")])


def parse_recipe(tables: object) -> Recipe:
    """Raises `ValidationError`."""
    return _ANY_RECIPE.validate_python(tables, strict=True)


def _respelled(table: dict[str, Any], model: type[BaseModel]) -> dict[str, Any]:
    """With names and choices as `model` spells them."""
    spelt: dict[str, Any] = {}
    for typed, value in table.items():
        if (name := respelled(typed, model.model_fields)) in spelt:
            raise ValueError(f"{name} is given twice")
        kind = model.model_fields[name].annotation if name in model.model_fields else None
        if get_origin(kind) is Literal and isinstance(value, str):
            value = respelled(value, map(str, get_args(kind)))
        elif isinstance(value, dict) and isinstance(kind, type) and issubclass(kind, BaseModel):
            value = _respelled(value, kind)
        spelt[name] = value
    return spelt


def _read_tables(content: bytes) -> dict[str, Any]:
    # Every key and value is ASCII, so bytes of another code page can only be in comments.
    text = re.sub(r"\r+\n?", "\n", narrowed(content).decode(errors="replace")).replace("\xa0", " ")
    tables = tomllib.loads(re.sub(r"(?i)=[ \t]*(true|false)\b", lambda match: match[0].lower(), text))
    is_paper = any((folded(name), folded(str(value))) == ("task", "paper") for name, value in tables.items())
    return _respelled(tables, PaperRecipe if is_paper else HybridRecipe)


def _shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_SHIPPED.glob("*.toml"))}


def earlier_edition(name_or_path: str) -> str | None:
    """The name under which release 0.1's form of a shipped recipe is kept, if it has changed since."""
    name = f"{respelled(name_or_path, _shipped())}.0.1"
    return name if name in _shipped() and not Path(name_or_path).is_file() else None


def load_recipe(name_or_path: str) -> Recipe:
    """Read a file, or a shipped recipe by its name. Raises `InputError` naming each wrong entry."""
    shipped = _shipped()
    path = Path(name_or_path) if Path(name_or_path).is_file() else shipped.get(respelled(name_or_path, shipped))
    if path is None:
        raise InputError(f"recipe not found: {name_or_path} (shipped recipes: {', '.join(shipped)})")
    try:
        return parse_recipe(_read_tables(path.read_bytes()))
    except ValidationError as error:
        if error.errors()[0]["type"].startswith("union_tag"):
            raise InputError(f'recipe {path}: task must be "hybrid" or "paper"') from None
        faults = (
            f"{'.'.join(map(str, fault['loc'][1:]))}: {fault['msg']}".removeprefix(": ") for fault in error.errors()
        )
        raise InputError(f"recipe {path}: {'; '.join(faults)}") from None
    except (ValueError, OSError) as error:
        raise InputError(f"recipe {path} cannot be read as TOML: {error}") from None
