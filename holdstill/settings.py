"""Everything a user can set, whether on the command line, in a chain's properties or in a client's JSON."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from holdstill.errors import InputError
from holdstill.spelling import respelled

Method = Literal["hybrid", "paper", "physics", "arc"]
Device = Literal["auto", "cpu", "cuda"]
ShotEvidence = Literal["auto", "time", "segment", "echo-index", "interleaving", "train-length", "line-order"]
_Model = TypeVar("_Model", bound="Settings")


class Settings(BaseModel):
    """How a scan is corrected. Each field's description is also its command-line help."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: Method = Field(default="hybrid", description="How to correct; arc does not correct.")
    weights: Path | None = Field(default=None, description="Network weights; by default the shipped ones.")
    device: Device = Field(default="auto", description="Where to compute; auto takes CUDA when present.")
    echo_train_length: int | None = Field(
        default=None, ge=1, description="Echoes per shot, for files that do not show their shots."
    )
    shots_from: ShotEvidence = Field(default="auto", description="The evidence that tells the shots apart.")
    slice_by_slice: bool = Field(default=False, description="Correct each slice in-plane, not the stack as one head.")
    virtual_coils: int = Field(default=12, ge=2, le=128, description="Most virtual coils for motion estimation.")
    tv_weight: float = Field(default=0.1, ge=0, description="Total variation of method physics, in units of the noise.")
    denoising: float = Field(default=1.0, ge=0, le=1, description="The strength of denoising, from 0 for none to 1.")
    still_image: Literal["denoised", "arc"] = Field(
        default="denoised", description="The image to read for a still slice; arc leaves it exactly as ARC."
    )
    align_slices: bool = Field(default=False, description="Show all slices of a stack in one pose of the head.")
    bias_correction: bool = Field(default=False, description="Take the coil's shading out of every series.")
    complex_images: bool = Field(default=False, description="Keep each slice's complex image and coil sensitivities.")
    sensitivities: Path | None = Field(
        default=None, description="One scan's coil sensitivities, as complex NIfTI (read, phase, slice, coil)."
    )
    poses: Path | None = Field(default=None, description="One scan's poses from a tracker, as --motion writes them.")
    poses_as: Literal["start", "given"] = Field(
        default="start", description="Whether those poses start the estimate, or are taken as given."
    )
    reject_misfit: float = Field(
        default=1.5,
        gt=1,
        description="Leave out a shot above this ratio of its residual to the expected one. If given, also reject a "
        "slice that cannot do without it.",
    )
    reject_loss_db: float = Field(
        default=9.0, gt=0, description="Reject a slice whose estimated error is this far above a still scan's."
    )
    reject_fraction: float | None = Field(
        default=None, gt=0, le=1, description="Also reject above this residual fraction; method paper uses 0.05."
    )
    rejected_image: Literal["arc", "corrected"] = Field(
        default="arc", description="The image to read for a rejected slice, whose status stays."
    )
    workers: int | None = Field(
        default=None, ge=1, le=256, description="Threads that share the work; by default one per core, at most 32."
    )

    def changed(self) -> dict[str, Any]:
        """The settings that make a difference to the defaults, as JSON has them."""
        given = {"reject_misfit": self.reject_misfit} if "reject_misfit" in self.model_fields_set else {}
        files = dict.fromkeys(self.own_files(), "from a file")  # whose name may be the patient's
        return self.model_dump(mode="json", exclude_defaults=True) | given | files

    def own_files(self) -> dict[str, Path]:
        """The settings that name a file which belongs to one scan alone."""
        return {name: path for name in ("sensitivities", "poses") if (path := getattr(self, name))}

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_booleans(cls, value: Any, field: ValidationInfo) -> Any:
        # JSON's true would pass as 1.
        if isinstance(value, bool) and cls.model_fields[field.field_name or ""].annotation is not bool:
            raise ValueError("it is not a switch")
        return value

    @field_validator("*", mode="before")
    @classmethod
    def _respell_choices(cls, value: Any, field: ValidationInfo) -> Any:
        kind = cls.model_fields[field.field_name or ""].annotation
        if not isinstance(value, str):
            return value
        return respelled(value, get_args(kind)) if get_origin(kind) is Literal else value.strip()

    @classmethod
    def parse(cls: type[_Model], values: Mapping[str, Any]) -> _Model:
        """Read settings from names and values, which may be text in any letter case.

        Raises `InputError` naming each wrong one.
        """
        given: dict[str, Any] = {}
        for spelling, value in values.items():
            name = respelled(spelling, cls.model_fields)
            if name in given and given[name] != value:
                raise InputError(f"setting {name!r} is given twice, with different values")
            given[name] = value
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            known = ", ".join(cls.model_fields)
            faults = [
                f"unknown setting {fault['loc'][0]!r} (known: {known})"
                if fault["type"] == "extra_forbidden"
                else f"setting {fault['loc'][0]!r} cannot be {fault['input']!r}: {fault['msg']}"
                for fault in error.errors()
            ]
            raise InputError("; ".join(faults)) from None
