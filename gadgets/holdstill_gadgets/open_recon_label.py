"""The label that tells Siemens Open Recon what Holdstill is, what it needs and which parameters to show."""

from __future__ import annotations

import base64
import json
import re
from datetime import date
from importlib import metadata
from typing import Any

from holdstill.errors import InputError
from holdstill.settings import Settings
from holdstill_gadgets.open_recon_site import DATE_FORMAT, Site

LABEL_KEY = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"
Label = dict[str, Any]

# Both the id and the name: one packaging tool names the zip after the first, and another after the second.
_PRODUCT = "Holdstill"


def installed_version() -> str:
    """Raises `InputError` unless it is one that a label can carry."""
    try:
        version = metadata.version("holdstill")
    except metadata.PackageNotFoundError:
        raise InputError("the label needs Holdstill's version, so install it first: pip install .") from None
    if not re.fullmatch(r"\d+\.\d+\.\d+", version):
        raise InputError(f"the label needs a version of three numbers, and this Holdstill is {version}")
    return version


def make_label(site: Site, version: str) -> Label:
    """In version 1.1.0 of the schema. A site that states no date gets today's."""
    return {
        "general": {
            "id": _PRODUCT,
            "name": {"en": _PRODUCT},
            "version": version,
            "vendor": site.vendor,
            "information": {"en": "Rigid motion correction for 2D multi-shot turbo spin echo brain scans"},
            "regulatory_information": {
                **site.model_dump(exclude={"vendor"}),
                "manufacture_date": site.manufacture_date or date.today().strftime(DATE_FORMAT),
                "production_identifier": version,
            },
        },
        "reconstruction": {
            "transfer_protocol": {"protocol": "ISMRMRD", "version": "1.4.1"},
            "port": 9002,
            "emitter": "raw",
            "injector": "image",
            "can_process_adjustment_data": True,  # they hold the noise scan
            "can_use_gpu": True,
            "min_count_required_gpus": 0,
            "min_required_gpu_memory": 6144,
            "min_required_memory": 16384,
            "min_count_required_cpu_cores": 2,
            "content_qualification_type": "RESEARCH",
        },
        "parameters": _parameters(),
    }


def package_name(label: Label) -> str:
    """Of the zip and of both files in it, without a suffix."""
    general = label["general"]
    return f"OpenRecon_{general['vendor']}_{general['id']}_V{general['version']}"


def encode(label: Label) -> str:
    """As the value of an image's `LABEL_KEY`."""
    return base64.b64encode(json.dumps(label, separators=(",", ":")).encode()).decode()


def _parameters() -> list[dict[str, Any]]:
    """But for `config`, which the packaging demands, each id is a setting's name without its underscores."""
    defaults = Settings()
    return [
        {
            **_described("config", "choice", "Program", "Holdstill is the only one."),
            "values": _choices(holdstill=_PRODUCT),
            "default": "holdstill",
        },
        {
            **_described("method", "choice", "Method", "Whether and how to correct."),
            "values": _choices(hybrid="Correct motion", physics="Correct without the network", arc="Do not correct"),
            "default": defaults.method,
        },
        {
            **_described(
                "sliceBySlice",
                "boolean",
                "Slice by slice",
                "Correct each slice in-plane, not the stack as one head.",
            ),
            "default": defaults.slice_by_slice,
        },
        {
            **_described(
                "alignSlices", "boolean", "Align slices", "Show all slices of a stack in one pose of the head."
            ),
            "default": defaults.align_slices,
        },
        {
            **_described("biasCorrection", "boolean", "Even brightness", "Take the coil's shading out of both series."),
            "default": defaults.bias_correction,
        },
        {
            **_described(
                "echoTrainLength",
                "int",
                "Turbo factor",
                "Leave at 0, unless the images say that the shots cannot be told.",
            ),
            "unit": {"en": "#"},
            "minimum": 0,
            "maximum": 512,
            "default": defaults.echo_train_length or 0,
        },
        {
            **_described(
                "rejectLossDb", "double", "Reject above", "Reject a slice whose error is this far above a still scan's."
            ),
            "unit": {"en": "dB"},
            "minimum": 1.0,
            "maximum": 30.0,
            "default": defaults.reject_loss_db,
        },
        {
            **_described("rejectedImage", "choice", "If rejected, show", "The image to read for a rejected slice."),
            "values": _choices(arc="ARC", corrected="The correction"),
            "default": defaults.rejected_image,
        },
    ]


def _described(identifier: str, kind: str, title: str, information: str) -> dict[str, Any]:
    return {"id": identifier, "type": kind, "label": {"en": title}, "information": {"en": information}}


def _choices(**names: str) -> list[dict[str, Any]]:
    return [{"id": identifier, "name": {"en": name}} for identifier, name in names.items()]
