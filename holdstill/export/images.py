"""ISMRMRD images, with what a scanner needs to show them."""

from __future__ import annotations

import json
import math
import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from holdstill.data import ScanResult, SliceResult
from holdstill.errors import InputError
from holdstill.export.hdf5 import creating_hdf5
from holdstill.export.orientation import View, upright
from holdstill.export.raw_file import write_header
from holdstill.raw.header import Header, parse_xml
from holdstill.raw.layout import IMAGE_HEAD, MAGNITUDE, PIXEL_TYPES
from holdstill.raw.plan import ImagePlan, ScanPlan

_COPIED = ("measurement_uid", "patient_table_position", "acquisition_time_stamp", "physiology_time_stamp")
FIGURES = (
    *("residual_fraction", "error_fraction", "still_error_fraction"),
    *("even_error_fraction", "even_still_error_fraction", "even_arc_error_fraction", "unseen_mm"),
)
OF_SHOTS = ("read_mm", "phase_mm", "rotation_deg", "reliable", "used", "misfit")


@dataclass(frozen=True, eq=False)
class Image:
    """`head` is one `IMAGE_HEAD`, `meta` is XML, and `pixels` are (channel, z, phase, read)."""

    head: np.ndarray
    meta: bytes
    pixels: np.ndarray


@dataclass(frozen=True)
class Quantiser:
    """One scale for a whole scan, from raw units to integers."""

    scale: float
    largest: int
    dtype: str

    @classmethod
    def spanning(cls, images: Iterable[np.ndarray], largest: int, dtype: str, headroom: float = 1.0) -> Quantiser:
        """Puts the brightest pixel at `largest / headroom`."""
        brightest = max(float(image.max()) for image in images)
        return cls(largest / headroom / brightest if brightest else 1.0, largest, dtype)

    def slope(self, image: np.ndarray) -> int:
        """The least whole number by which the scale must be divided for this image not to be clipped."""
        top = float(image.max()) * self.scale
        return math.ceil(top / self.largest) if self.largest + 0.5 <= top < math.inf else 1

    def __call__(self, image: np.ndarray) -> np.ndarray:
        return np.rint(image.astype(float) * self.scale).clip(0, self.largest).astype(self.dtype)


def white_level(pixels: np.ndarray) -> float:
    """The value to show as white."""
    return float(np.percentile(pixels, 99.7)) or float(pixels.max()) or 1.0


def comment(plan: ScanPlan, result: SliceResult) -> str:
    """The status as a person at the console should read it."""
    text = f"Holdstill {result.status}" + (f": {result.reason}" if result.reason else "")
    if result.status == "rejected" and result.shows_correction:
        text += ". The rejected correction is shown"
    return f"INCOMPLETE SCAN. {text}" if plan.incomplete else text


def arc_twin(result: SliceResult, reason: str = "") -> SliceResult:
    """The slice as the uncorrected series has it."""
    return SliceResult("uncorrected", reason or "the ARC image, for comparison", result.arc_image, result.arc_image)


def series_name(method: str, *, arc: bool) -> str:
    """What is added to the protocol's name. A series that nothing corrected is never named as if it were."""
    return "ARC" if arc else "UNCORRECTED" if method == "arc" else "HOLDSTILL"


def series_index(plan: ScanPlan, image: ImagePlan, *, arc: bool) -> int:
    """Images of one series must share a size, so each further encoding space gets a pair of its own."""
    return 1 + arc + 2 * sorted({each.key.encoding for each in plan.images}).index(image.key.encoding)


def make_images(plan: ScanPlan, result: ScanResult) -> Iterator[Image]:
    """The series to read, then ARC's."""
    noted, report = replace(plan, notes=tuple(result.report["notes"])), result.report
    for arc in (False, True):
        for index, each in enumerate(result.slices):
            yield make_image(noted, index, each, report["method"], arc=arc, verdict=result.verdict, report=report)


def make_image(
    plan: ScanPlan,
    index: int,
    result: SliceResult,
    method: str,
    *,
    arc: bool,
    quantiser: Quantiser | None = None,
    verdict: str = "",
    provisional: str = "",
    turn_upright: bool = False,
    report: Mapping[str, Any] | None = None,
    timed: bool = False,
) -> Image:
    """Image `index` of the plan: the one to read, or its uncorrected twin.

    Of `report` it carries the provenance and its own stack's entry. Only if `timed` does it differ from run to run.
    """
    image = plan.images[index]
    source, geometry, grid = plan.scan.heads[image.centre], image.geometry, image.encoding.recon
    shown = arc_twin(result, result.reason if result.status == "uncorrected" else "") if arc else result
    view = upright(geometry) if turn_upright else View()
    pixels, frame = view.arrange(shown.image), view.frame(geometry, grid)
    slope = quantiser.slope(pixels) if quantiser else 1
    pixels = replace(quantiser, scale=quantiser.scale / slope)(pixels) if quantiser else pixels

    head = np.zeros((), IMAGE_HEAD)
    head["version"], head["channels"], head["image_type"] = 1, 1, MAGNITUDE
    head["data_type"] = next(number for number, dtype in PIXEL_TYPES.items() if dtype == pixels.dtype)
    head["matrix_size"] = *pixels.shape[::-1], 1
    head["field_of_view"] = *view.height_and_width(grid.fov_mm)[::-1], image.encoding.thickness_mm
    head["position"], head["slice_dir"] = frame.centre - geometry.table_offset, geometry.normal
    head["read_dir"], head["phase_dir"] = geometry.read, geometry.phase
    for name in _COPIED:
        head[name] = source[name]
    for name in ("slice", "contrast", "phase", "repetition", "set"):
        head[name] = getattr(image.key, name)
    head["image_index"] = (image.number - 1) % 65535 + 1
    head["image_series_index"] = series_index(plan, image, arc=arc)

    white = max(white_level(result.arc_image) * quantiser.scale, 1) if quantiser else white_level(result.arc_image)
    description = series_name(method, arc=arc)
    moco = shown.status == "corrected" or (shown.status == "rejected" and shown.shows_correction)
    for_both: dict[str, Sequence[object]] = {
        "DataRole": ["Image"],
        "ImageProcessingHistory": ["MOCO", "HOLDSTILL"] if moco else ["ARC"],
        "WindowCenter": [round(white / 2) if quantiser else white / 2],
        "WindowWidth": [round(white) if quantiser else white],
    }
    meta: dict[str, Sequence[object]] = {
        **for_both,
        **{f"GADGETRON_{name}": values for name, values in for_both.items()},
        "GADGETRON_ImageNumber": [int(head["image_index"])],
        "GADGETRON_ImageComment": [comment(plan, shown)],
        "GADGETRON_SeqDescription": [f"_{description}"],
        "ImageComment": [comment(plan, shown)],  # the scanner reads this name, and MRD's documents give the next
        "ImageComments": [comment(plan, shown)],
        "SequenceDescriptionAdditional": [description],
        "SeriesDescriptionAdditional": [description],
        "Keep_image_geometry": [1],  # or the scanner reverses both axes, for its own Fourier sign
        "ImageRowDir": [f"{value:.9f}" for value in frame.right],
        "ImageColumnDir": [f"{value:.9f}" for value in frame.down],
        "holdstill_format": [1],
        "holdstill_incomplete": [plan.incomplete] if plan.incomplete else [],
        **{f"holdstill_{name}": values for name, values in _of_result(shown).items()},
        **{f"holdstill_{name}": values for name, values in _of_report(report or {}, image.number).items()},
        "holdstill_seconds": [round(shown.seconds, 3)] if timed and shown.seconds else [],
        "holdstill_verdict": [verdict] if verdict else [],
        "holdstill_provisional": [provisional] if provisional else [],
        "holdstill_scale": [quantiser.scale / slope] if quantiser else [],
        "holdstill_notes": plan.notes,
        "RescaleSlope": [slope] if slope > 1 else [],
        "RescaleIntercept": [0] if slope > 1 else [],
    }
    text = _meta_xml(meta)
    head["attribute_string_len"] = len(text)
    return Image(head, text, pixels[None, None])


def _of_result(result: SliceResult) -> dict[str, Sequence[object]]:
    """All that the report is made from, so that a client can write it too."""
    return {
        **{
            name: _values(getattr(result, name) or None) for name in ("status", "reason", "search", "quality", "tremor")
        },
        **{name: _values(getattr(result, name)) for name in FIGURES},
        **{
            name: [0 if (value := getattr(shot, name)) is None else value * 1 for shot in result.shots]
            for name in OF_SHOTS
        },
        "faults": result.faults,
        "motion": [json.dumps(asdict(train)) for train in result.motion],
        "pose": [json.dumps(asdict(result.pose))] if result.pose else [],
    }


def _of_report(report: Mapping[str, Any], number: int) -> dict[str, Sequence[object]]:
    stack: dict[str, Any] = next((each for each in report.get("stacks", ()) if number in each["numbers"]), {})
    return {
        **{f"stack_{name}": _values(value) for name, value in stack.items() if name != "pose"},
        "provenance": _values(report.get("provenance")),
    }


def _values(value: object) -> Sequence[object]:
    if isinstance(value, dict):
        return [json.dumps(value)]
    return (
        value
        if isinstance(value, list)
        else []
        if value is None
        else [int(value) if isinstance(value, bool) else value]
    )


def _meta_xml(meta: dict[str, Sequence[object]]) -> bytes:
    root = ET.Element("ismrmrdMeta")
    for name, values in meta.items():
        if values:
            entry = ET.SubElement(root, "meta")
            ET.SubElement(entry, "name").text = name
            for value in values:
                ET.SubElement(entry, "value").text = "".join(filter(str.isprintable, str(value)))
    return ET.tostring(root, encoding="us-ascii")


def meta_of(image: Image) -> dict[str, list[str]]:
    """An image's meta attributes, as printable text; empty if they cannot be read."""
    try:
        entries = parse_xml(image.meta, "the meta").findall("meta")
    except InputError:
        return {}
    return {
        entry.findtext("name", ""): [
            "".join(filter(str.isprintable, each.text or "")) for each in entry.findall("value")
        ]
        for entry in entries
    }


def write_images(path: Path, header: Header, images: Iterable[Image]) -> int:
    """Store images as Gadgetron's client does, as ``dataset/image_<series>``, and count them."""
    counts: dict[int, int] = defaultdict(int)
    with creating_hdf5(path) as file:
        write_header(file.require_group("dataset"), header)
        for image in images:
            series, pixels = int(image.head["image_series_index"]), image.pixels
            if pixels.dtype.kind == "c":
                pixels = pixels.view([("real", pixels.real.dtype), ("imag", pixels.real.dtype)])
            group = file.require_group(f"dataset/image_{series}")
            if not counts[series]:
                group.create_dataset("header", (0,), IMAGE_HEAD, maxshape=(None,))
                group.create_dataset("attributes", (0,), h5py.special_dtype(vlen=bytes), maxshape=(None,))
                shape = pixels.shape
                group.create_dataset("data", (0, *shape), pixels.dtype, maxshape=(None, *shape), chunks=(1, *shape))
            elif (group["data"].shape[1:], group["data"].dtype) != (pixels.shape, pixels.dtype):
                raise OSError(
                    f"the images of series {series} differ in size or type, which an ISMRMRD file cannot hold"
                )
            for name, value in (("header", image.head), ("attributes", image.meta), ("data", pixels)):
                group[name].resize(counts[series] + 1, axis=0)
                group[name][counts[series]] = value
            counts[series] += 1
    return sum(counts.values())
