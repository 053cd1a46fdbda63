"""The images as derived DICOM MR series of the same study, upright as radiologists read them."""

from __future__ import annotations

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from holdstill.data import ScanResult, SliceResult
from holdstill.export import dicom_values as valid
from holdstill.export.dicom_study import describe_study, scan_number
from holdstill.export.images import Quantiser, arc_twin, comment, series_name, white_level
from holdstill.export.orientation import upright
from holdstill.raw.contrast import echo_time_ms, inversion_time_ms
from holdstill.raw.header import Header
from holdstill.raw.plan import ImagePlan, ScanPlan

_POSITIONS = {"HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL"}
_SERIES_OFFSET, _ARC_SERIES_OFFSET = 1000, 2000  # beyond the numbers of the scanner's own series


def make_series(plan: ScanPlan, result: ScanResult, *, with_arc: bool) -> Iterator[Dataset]:
    """The images to read in the order of the stack, and `with_arc` ARC's after them. All have 12 bits on one scale."""
    study, series = describe_study(plan.scan.header), {False: result.slices}
    if with_arc:
        series[True] = tuple(map(arc_twin, result.slices))
    quantiser = Quantiser.spanning((each.image for slices in series.values() for each in slices), 4095, "<u2")
    window = max(round(white_level(quantiser(each.image))) for each in result.slices)
    for arc, slices in series.items():
        shared, name = _series(plan.scan.header), series_name(result.report["method"], arc=arc)
        shared.update(study)
        shared.SeriesNumber = (_ARC_SERIES_OFFSET if arc else _SERIES_OFFSET) + scan_number(plan.scan)
        shared.SeriesDescription = f"{valid.text(study.ProtocolName, 63 - len(name))} {name}".strip()
        shared.RealWorldValueMappingSequence = [_raw_units(quantiser)]
        if provenance := result.report.get("provenance"):
            shared.SoftwareVersions = valid.text(f"Holdstill {provenance['version']}", 64)
            shared.DerivationDescription = valid.text(f"{shared.DerivationDescription} {_in_words(provenance)}", 1024)
        shared.WindowCenter, shared.WindowWidth = window // 2, window
        for index in (index for stack in plan.parallel for index in stack):
            instance = _instance(plan, plan.images[index], slices[index], quantiser)
            instance.update(shared)
            yield instance


def _raw_units(quantiser: Quantiser) -> Dataset:
    """The standard gives an MR image this mapping, and no Rescale Slope, which viewers would apply to the window."""
    mapping, units = Dataset(), Dataset()
    units.CodeValue, units.CodingSchemeDesignator, units.CodeMeaning = "[arb'U]", "UCUM", "arbitrary unit"
    mapping.LUTLabel, mapping.LUTExplanation = "RAW", "Root sum of squares in the units of the raw data"
    mapping.MeasurementUnitsCodeSequence = [units]
    mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
    mapping.add_new("RealWorldValueLastValueMapped", "US", quantiser.largest)
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = 1 / quantiser.scale, 0.0
    return mapping


def _in_words(provenance: dict[str, Any]) -> str:
    weights = provenance["weights"]
    named = f"{weights['name']}, SHA-256 {weights['sha256']}" if weights else "none"
    return f"Weights: {named}. Settings: {json.dumps(provenance['settings'], ensure_ascii=False)}"


def _instance(plan: ScanPlan, image: ImagePlan, result: SliceResult, quantiser: Quantiser) -> Dataset:
    instance, view, grid = Dataset(), upright(image.geometry), image.encoding.recon
    frame = view.frame(image.geometry, grid)
    instance.SOPInstanceUID, instance.InstanceNumber = generate_uid(), image.number
    instance.ImageComments = valid.text(comment(plan, result), 10_000)
    if not image.geometry.known:
        instance.ImageComments += ". Position and orientation are unknown"
    instance.ImagePositionPatient = valid.decimals(*frame.corner)
    instance.ImageOrientationPatient = valid.decimals(*frame.right, *frame.down)
    instance.PixelSpacing = valid.decimals(*view.height_and_width(grid.pixel_mm))
    instance.SliceThickness = valid.decimals(image.encoding.thickness_mm)
    instance.SliceLocation = valid.decimals(frame.centre @ np.cross(frame.right, frame.down))
    instance.InPlanePhaseEncodingDirection = "ROW" if view.transposed else "COL"
    instance.EchoNumbers, instance.AcquisitionNumber = image.key.contrast + 1, image.key.repetition + 1
    instance.EchoTime = valid.decimals(echo_time_ms(plan.scan.header, image.key.contrast))
    instance.EchoTrainLength = None if image.shots is None else int(np.bincount(image.shots).max())
    instance.file_meta = FileMetaDataset()
    instance.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    pixels = np.ascontiguousarray(view.arrange(quantiser(result.image)))
    instance.set_pixel_data(pixels, "MONOCHROME2", 12, generate_instance_uid=False)
    return instance


def _series(header: Header) -> Dataset:
    series, now = Dataset(), datetime.now()
    series.SOPClassUID, series.Modality, series.SeriesInstanceUID = MRImageStorage, "MR", generate_uid()
    position = header.text("measurementInformation/patientPosition").upper()
    series.PatientPosition, series.BodyPartExamined = position if position in _POSITIONS else "", "BRAIN"
    series.SeriesDate = series.ContentDate = now.strftime("%Y%m%d")
    series.SeriesTime = series.ContentTime = now.strftime("%H%M%S")
    series.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
    series.DerivationDescription = "Reconstructed from raw data by Holdstill. For research; not a medical device."
    series.SequenceVariant, series.ScanOptions, series.MRAcquisitionType = "SK", "", "2D"
    series.RepetitionTime = valid.decimals(header.number("sequenceParameters/TR"))
    echo = "GR" if header.text("sequenceParameters/sequence_type").lower() in ("flash", "ssfp") else "SE"
    inversion_ms = inversion_time_ms(header)
    series.ScanningSequence = [echo, "IR"] if inversion_ms else echo
    optional = {
        "InversionTime": inversion_ms,
        "FlipAngle": header.number("sequenceParameters/flipAngle_deg"),
        "MagneticFieldStrength": header.number("acquisitionSystemInformation/systemFieldStrength_T"),
    }
    for keyword, value in optional.items():
        if value:
            setattr(series, keyword, valid.decimals(value))
    return series
