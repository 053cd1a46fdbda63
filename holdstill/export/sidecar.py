"""The BIDS sidecar of a NIfTI file. It holds no identifiers, dates or free text from the scanner's console."""

from __future__ import annotations

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from holdstill.data import ScanResult
from holdstill.export.names import split_nifti
from holdstill.export.volumes import Volume
from holdstill.raw.contrast import echo_time_ms, inversion_time_ms
from holdstill.raw.plan import ScanPlan

FORMAT = 1
_START = b'{\n "Modality": "MR",\n'


def sidecar_path(nifti: Path) -> Path:
    """Beside a file whose name ends in .nii or .nii.gz."""
    return nifti.with_name(f"{split_nifti(nifti)[0]}.json")


def is_replaceable(path: Path) -> bool:
    """Nobody named this file as an output, so only an earlier sidecar of Holdstill's may be written over."""
    if not path.exists():
        return True
    text = b"?"
    try:
        text = path.read_bytes() if path.is_file() else text
        content = dict(json.loads(text))
    except (OSError, TypeError, ValueError):
        return _START.startswith(text[: len(_START)])  # one that was emptied or cut short
    return "HoldstillFormat" in content and "slices" not in content


def make_sidecar(plan: ScanPlan, result: ScanResult, volume: Volume, indices: np.ndarray) -> dict[str, Any]:
    """`indices` (slice, volume) tells which image lies where in the NIfTI file."""
    header, first, result = plan.scan.header, plan.images[0], volume.described(result)
    echo_times_s = [_seconds(echo_time_ms(header, plan.images[index].key.contrast)) for index in indices[0]]
    fields = {
        "Modality": "MR",
        "Manufacturer": header.text("acquisitionSystemInformation/systemVendor"),
        "ManufacturersModelName": header.text("acquisitionSystemInformation/systemModel"),
        "MagneticFieldStrength": header.number("acquisitionSystemInformation/systemFieldStrength_T"),
        "MRAcquisitionType": "2D",
        "RepetitionTime": _seconds(header.number("sequenceParameters/TR")),
        "EchoTime": all(echo_times_s) and (echo_times_s if len(set(echo_times_s)) > 1 else echo_times_s[0]),
        "InversionTime": _seconds(inversion_time_ms(header)),
        "FlipAngle": header.number("sequenceParameters/flipAngle_deg"),
        "EchoTrainLength": first.encoding.echo_train_length,
        "ParallelReductionFactorInPlane": first.encoding.acceleration,
        "SliceThickness": first.encoding.thickness_mm,
        "PhaseEncodingAxis": "j",
        "ConversionSoftware": "Holdstill",
        "ConversionSoftwareVersion": version("holdstill"),
        "HoldstillFormat": FORMAT,
        "HoldstillContent": volume.content,
        "HoldstillProvenance": result.report.get("provenance"),
        "HoldstillMethod": result.report["method"],
        "HoldstillVerdict": result.verdict,
        "HoldstillSliceStatus": [[result.slices[index].status for index in own] for own in indices.T],
        "HoldstillSliceNumbers": [[plan.images[index].number for index in own] for own in indices.T],
    }
    return {name: value for name, value in fields.items() if value and not (isinstance(value, float) and value < 0)}


def _seconds(time_ms: float | None) -> float:
    return round((time_ms or 0) / 1000, 9)
