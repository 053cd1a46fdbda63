"""Motion-corrected multi-coil k-space, as raw data that any Cartesian reconstruction takes.

A line that was measured in another pose is no line of the still head's k-space. So every line is synthesised, from the
corrected image and the coils' sensitivities, and together they fill the output grid.
"""

from __future__ import annotations

import functools
import json
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any

import numpy as np

from holdstill.data import ScanResult
from holdstill.errors import InputError
from holdstill.export.atomic import SYNTHESISED
from holdstill.export.hdf5 import creating_hdf5
from holdstill.export.raw_file import write_scan
from holdstill.export.volumes import delivered
from holdstill.raw.contrast import inversion_time_ms
from holdstill.raw.header import Header
from holdstill.raw.kinds import usual
from holdstill.raw.layout import ACQUISITION_HEAD, flag_mask
from holdstill.raw.plan import ImagePlan, ScanPlan
from holdstill.raw.scan import RawScan

FORMAT = 1
_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")  # in the schema's order
_STATUSES = ("corrected", "still", "rejected")


def check_kspace(plan: ScanPlan) -> None:
    """Raises `InputError` if one encoding space cannot hold the scan."""
    if len({image.key.encoding for image in plan.images}) > 1:
        raise InputError("--save-kspace needs a scan with one encoding space, and this one has several")


def write_kspace(path: Path, plan: ScanPlan, result: ScanResult) -> None:
    """A slice whose correction was withheld or never made has no readouts."""
    kept = [
        (image, each)
        for image, each in zip(plan.images, result.slices, strict=True)
        if delivered(each, "complex_image") is not None
    ]
    n_rows = plan.images[0].encoding.recon.matrix[0]
    parts = [_heads(plan, image, len(each.sensitivities), each.status) for image, each in kept]  # type: ignore[arg-type]
    heads = np.concatenate([np.zeros(0, ACQUISITION_HEAD), *parts])
    heads["scan_counter"] = np.arange(len(heads))
    repetitions = heads["idx"]["repetition"].astype(int)
    heads["flags"][np.diff(repetitions, prepend=-1) != 0] |= flag_mask("FIRST_IN_REPETITION")
    heads["flags"][np.diff(repetitions, append=-1) != 0] |= flag_mask("LAST_IN_REPETITION")
    heads["flags"][-1:] |= flag_mask("LAST_IN_MEASUREMENT")

    @functools.lru_cache(1)
    def kspace(number: int) -> np.ndarray:
        own, axes = kept[number][1], (1, 2)
        coil_images = np.multiply(own.sensitivities, own.complex_image)  # type: ignore[arg-type]
        return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coil_images, axes), norm="ortho"), axes)

    def samples(indices: np.ndarray) -> list[np.ndarray]:
        return [kspace(index // n_rows)[:, index % n_rows] for index in indices.tolist()]

    with creating_hdf5(path) as file:
        file.attrs[SYNTHESISED] = FORMAT
        write_scan(file.require_group("dataset"), RawScan(_header(plan, result), heads, samples))


def _heads(plan: ScanPlan, image: ImagePlan, n_coils: int, status: str) -> np.ndarray:
    grid, encoded, geometry = image.encoding.recon, image.placement.grid, image.geometry
    (n_rows, n_columns), source = grid.matrix, plan.scan.heads[image.centre]
    heads = np.zeros(n_rows, ACQUISITION_HEAD)
    heads["version"], heads["number_of_samples"], heads["center_sample"] = 1, n_columns, n_columns // 2
    heads["available_channels"] = heads["active_channels"] = n_coils
    heads["channel_mask"] = np.packbits(np.arange(1024) < n_coils, bitorder="little").view("<u8")
    for name in ("measurement_uid", "acquisition_time_stamp", "patient_table_position", "sample_time_us"):
        heads[name] = source[name]
    if geometry.known:
        heads["position"], heads["slice_dir"] = geometry.centre, geometry.normal
        heads["read_dir"], heads["phase_dir"] = geometry.read, geometry.phase
    for name in _COUNTERS:
        heads["idx"][name] = getattr(image.key, name)
    heads["idx"]["kspace_encode_step_1"] = np.arange(n_rows)
    heads["user_int"][:, 0] = _STATUSES.index(status) + 1

    nearest = np.rint((np.arange(n_rows) - n_rows // 2) * encoded.fov_mm[0] / grid.fov_mm[0]) + encoded.matrix[0] // 2
    measured = np.isin(nearest, image.placement.rows(plan.scan.heads[image.lines]))
    heads["flags"] = flag_mask("USER1")
    heads["flags"][~measured] |= flag_mask("USER2")
    heads["flags"][:1] |= flag_mask("FIRST_IN_ENCODE_STEP1", "FIRST_IN_SLICE")
    heads["flags"][-1:] |= flag_mask("LAST_IN_ENCODE_STEP1", "LAST_IN_SLICE")
    return heads


def _header(plan: ScanPlan, result: ScanResult) -> Header:
    """It has no identifiers and not the vendor's name, since the samples no longer have the vendor's Fourier sign."""
    source, encoding = plan.scan.header, plan.images[0].encoding
    (n_rows, n_columns), (phase_mm, read_mm) = encoding.recon.matrix, encoding.recon.fov_mm
    space = {
        "matrixSize": {"x": n_columns, "y": n_rows, "z": 1},
        "fieldOfView_mm": {"x": read_mm, "y": phase_mm, "z": encoding.thickness_mm},
    }
    ranges = {"kspace_encoding_step_1": (n_rows - 1, n_rows // 2), "kspace_encoding_step_2": (0, 0), "average": (0, 0)}
    ranges |= {name: (max(getattr(image.key, name) for image in plan.images), 0) for name in _COUNTERS}
    limits = {name: {"minimum": 0, "maximum": last, "center": centre} for name, (last, centre) in ranges.items()}
    notes = {
        "HoldstillLines": "All are synthesised (ACQ_USER1). Those with ACQ_USER2 were also never measured.",
        "HoldstillVerdict": result.verdict,
        "HoldstillProvenance": json.dumps(result.report.get("provenance")),
    }
    document = {
        "acquisitionSystemInformation": {
            "systemVendor": "Holdstill",
            "systemFieldStrength_T": source.number("acquisitionSystemInformation/systemFieldStrength_T"),
            "receiverChannels": usual(plan.scan.heads["active_channels"][plan.images[0].lines]),
        },
        "experimentalConditions": {
            "H1resonanceFrequency_Hz": round(source.number("experimentalConditions/H1resonanceFrequency_Hz") or 0)
        },
        "encoding": {"encodedSpace": space, "reconSpace": space, "encodingLimits": limits, "trajectory": "cartesian"},
        "sequenceParameters": {name: source.numbers(f"sequenceParameters/{name}") for name in ("TR", "TE")}
        | {"TI": inversion_time_ms(source)},
        "userParameters": {"userParameterString": [{"name": name, "value": text} for name, text in notes.items()]},
    }
    root = ET.Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    _fill(root, document)
    return Header(ET.tostring(root, encoding="us-ascii"))


def _fill(element: ET.Element, content: Any) -> None:
    """A list repeats its tag, and None leaves it out."""
    if not isinstance(content, dict):
        element.text = str(content)
        return
    for tag, values in content.items():
        for value in values if isinstance(values, list) else [] if values is None else [values]:
            _fill(ET.SubElement(element, tag), value)
