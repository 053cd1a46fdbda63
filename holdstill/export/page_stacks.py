"""The stacks that the page's viewer scrolls through: each slice's upright pixels, and what is said of it."""

from __future__ import annotations

import base64
import zlib
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import ndimage

from holdstill.data import ScanResult, SliceResult
from holdstill.export.images import white_level
from holdstill.export.orientation import in_words, letters, upright
from holdstill.export.page_motion import shot_times_s
from holdstill.export.page_words import describe_slice, describe_stack, is_compared, is_withheld, named
from holdstill.raw.geometry import Geometry
from holdstill.raw.plan import ImageKey, ImagePlan, ScanPlan

_STRAIGHT = 0.966  # the cosine of 15 degrees, beyond which a plane is called oblique
_LEVELS_TO_WHITE, _LARGEST_LEVEL = 4096, 65535
_MAP_CELL_MM, _MAP_STEP = 3.0, 0.001  # the map of the error is smooth, and a thousandth of white shows in no colour


def describe_stacks(plan: ScanPlan, result: ScanResult) -> list[dict[str, Any]]:
    """Parallel slices that share a line of the report, in spatial order and with one value for white."""
    varying = [name for name in ImageKey._fields[:-1] if len({getattr(each.key, name) for each in plan.images}) > 1]
    stacks = []
    for members in _split(plan, result):
        images, results = [plan.images[index] for index in members], [result.slices[index] for index in members]
        place, numbers = images[0].geometry, [image.number for image in images]
        white = white_level(np.concatenate([_finite(each.image).ravel() for each in results]))
        plane = ("oblique " if abs(place.normal).max() < _STRAIGHT else "") + upright(place).plane
        counters = [f"{name} {getattr(images[0].key, name)}" for name in varying]
        entry = result.report["stacks"][result.report["slices"][members[0]]["stack"]]
        slices = [
            {"index": index, "number": image.number}
            | _picture(image, each, white)
            | describe_slice(each, shot_times_s(plan, image, each))
            for index, image, each in zip(members, images, results, strict=True)
        ]
        name = ", ".join([plane or "orientation unknown", *counters, named(numbers)]).capitalize()
        stacks.append({"name": name, **describe_stack(entry, numbers, results), "slices": slices})
    return stacks


def _split(plan: ScanPlan, result: ScanResult) -> list[list[int]]:
    """Slices without geometry are laid out as axial ones, and must not join a real axial stack."""
    stacks: dict[tuple[int, int, bool], list[int]] = defaultdict(list)
    for number, members in enumerate(plan.parallel):
        for index in members:
            stacks[number, result.report["slices"][index]["stack"], plan.images[index].geometry.known].append(index)
    return list(stacks.values())


def _finite(pixels: np.ndarray) -> np.ndarray:
    return np.nan_to_num(pixels, posinf=0, neginf=0)


def _picture(image: ImagePlan, result: SliceResult, white: float) -> dict[str, Any]:
    view = upright(image.geometry)
    series = {"uncorrected": result.arc_image} | ({"corrected": result.image} if is_compared(result) else {})
    shown = {name: view.arrange(_finite(pixels)).astype(float) / white for name, pixels in series.items()}
    peak = max(float(pixels.max()) for pixels in shown.values())
    step = max(1 / _LEVELS_TO_WHITE, peak / _LARGEST_LEVEL)  # nothing is clipped, however bright
    height_mm, width_mm = view.height_and_width(image.encoding.recon.fov_mm)
    rows, columns = shown["uncorrected"].shape
    error_map = None
    if result.error_map is not None and not is_withheld(result):
        error_map = _coarse_map(view.arrange(_finite(result.error_map)).astype(float) / white, (height_mm, width_mm))
    return {
        "location": _location(image.geometry),
        "edges": {edge: {"letters": text, "words": in_words(text)} for edge, text in view.edges.items()},
        "rows": rows,
        "columns": columns,
        "aspect": width_mm / height_mm,
        "step": step,
        "peak": peak,
        "packed": {name: _packed(pixels / step) for name, pixels in shown.items()},
        "errorMap": error_map,
    }


def _coarse_map(errors: np.ndarray, size_mm: tuple[float, float]) -> dict[str, Any]:
    """The root mean square of (row, column) in cells of a few pixels."""
    zooms = np.minimum(np.ceil(np.divide(size_mm, _MAP_CELL_MM)) / errors.shape, 1)
    smooth = ndimage.gaussian_filter(errors**2, 0.5 / zooms - 0.5)
    cells = np.sqrt(ndimage.zoom(smooth, zooms, order=1, mode="nearest", grid_mode=True))
    return {"rows": len(cells), "columns": cells.shape[1], "step": _MAP_STEP, "packed": _packed(cells / _MAP_STEP)}


def _location(place: Geometry) -> str:
    """The slice's centre along the patient's axis nearest its normal, as a scanner tells it."""
    if not place.known:
        return ""
    axis = np.eye(3)[abs(place.normal).argmax()]
    along_mm = round(float(place.centre @ axis), 1)
    return f"{letters(axis if along_mm >= 0 else -axis)} {abs(along_mm):.1f} mm"


def _packed(levels: np.ndarray) -> str:
    """Each pixel less the one before it in 16 bits, low bytes first and then high ones, deflated.

    A PNG would have to be read back from a canvas, to which browsers may add noise against fingerprinting.
    """
    changes = np.diff(np.rint(levels).clip(0, _LARGEST_LEVEL).astype(int).ravel(), prepend=0) % 65536
    planes = np.concatenate([changes % 256, changes // 256]).astype(np.uint8)
    return base64.b64encode(zlib.compress(planes.tobytes())).decode()
