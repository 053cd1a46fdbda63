"""The stacks that the page's viewer scrolls through: each slice's upright pixels, and what is said of it."""

from __future__ import annotations

import base64
import zlib
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from holdstill.data import ScanResult, SliceResult
from holdstill.export.images import white_level
from holdstill.export.orientation import in_words, letters, upright
from holdstill.raw.geometry import Geometry
from holdstill.raw.plan import ImageKey, ImagePlan, ScanPlan
from holdstill.spelling import counted

_STRAIGHT = 0.966  # the cosine of 15 degrees, beyond which a plane is called oblique
_LEVELS_TO_WHITE, _LARGEST_LEVEL = 4096, 65535
_MEANINGS = {
    "corrected": "Motion was found and corrected.",
    "still": "No motion worth correcting.",
    "rejected": "This is the uncorrected image: the motion could not be corrected. Consider scanning again.",
    "uncorrected": "This is the uncorrected image: it was not checked for motion.",
}


def describe_stacks(plan: ScanPlan, result: ScanResult) -> list[dict[str, Any]]:
    """Parallel slices of one contrast and repetition, in spatial order and with one value for white."""
    places = [image.geometry for image in plan.images]
    varying = [name for name in ImageKey._fields[:-1] if len({getattr(each.key, name) for each in plan.images}) > 1]
    stacks = []
    for members in _split(plan, places):
        first, place = plan.images[members[0]], places[members[0]]
        white = white_level(np.concatenate([_finite(result.slices[index].image).ravel() for index in members]))
        plane = ("oblique " if abs(place.normal).max() < _STRAIGHT else "") + upright(place).plane
        counters = [f"{name} {getattr(first.key, name)}" for name in varying]
        stacks.append(
            {
                "name": ", ".join([plane or "orientation unknown", *counters]).capitalize(),
                "size": counted(len(members), "slice"),
                "slices": [
                    {"index": index}
                    | _picture(plan.images[index], places[index], result.slices[index], white)
                    | _account(result.slices[index])
                    for index in members
                ],
            }
        )
    if max(Counter(stack["name"] for stack in stacks).values()) > 1:
        stacks = [stack | {"name": f"{stack['name']}, stack {number}"} for number, stack in enumerate(stacks, 1)]
    return stacks


def _split(plan: ScanPlan, places: list[Geometry]) -> list[list[int]]:
    """Slices without geometry are laid out as axial ones, and must not join a real axial stack."""
    stacks: dict[tuple[int, bool], list[int]] = defaultdict(list)
    for number, members in enumerate(plan.parallel):
        for index in members:
            stacks[number, places[index].known].append(index)
    return list(stacks.values())


def _finite(pixels: np.ndarray) -> np.ndarray:
    return np.nan_to_num(pixels, posinf=0, neginf=0)


def _is_compared(result: SliceResult) -> bool:
    """A still slice may be the ARC image itself, and a rejected one may show its correction."""
    return result.status != "uncorrected" and result.shows_correction


def _picture(image: ImagePlan, place: Geometry, result: SliceResult, white: float) -> dict[str, Any]:
    view = upright(place)
    series = {"uncorrected": result.arc_image} | ({"corrected": result.image} if _is_compared(result) else {})
    shown = {name: view.arrange(_finite(pixels)).astype(float) / white for name, pixels in series.items()}
    peak = max(float(pixels.max()) for pixels in shown.values())
    step = max(1 / _LEVELS_TO_WHITE, peak / _LARGEST_LEVEL)  # nothing is clipped, however bright
    height_mm, width_mm = view.height_and_width(image.encoding.recon.fov_mm)
    rows, columns = shown["uncorrected"].shape
    return {
        "counter": image.key.slice,
        "location": _location(place),
        "edges": {edge: {"letters": text, "words": in_words(text)} for edge, text in view.edges.items()},
        "rows": rows,
        "columns": columns,
        "aspect": width_mm / height_mm,
        "step": step,
        "peak": peak,
        "packed": {name: _packed(pixels / step) for name, pixels in shown.items()},
    }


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


def _account(result: SliceResult) -> dict[str, Any]:
    meaning = _MEANINGS[result.status]
    if result.status in ("corrected", "still") and not _is_compared(result):
        meaning = f"This is the uncorrected image. {_MEANINGS['still']}"
    if result.status == "rejected" and _is_compared(result):
        meaning = "This correction was rejected, and is shown on request. Consider scanning again."
    times_s = {train.shot: train.time_s for train in result.motion}
    shots = [
        [
            str(number),
            _decimals(times_s.get(number), 1),
            *(_decimals(value, 2) for value in (shot.read_mm, shot.phase_mm, shot.rotation_deg, shot.misfit)),
            "left out" if not shot.used else "sure" if shot.reliable else "unsure",
        ]
        for number, shot in enumerate(result.shots)
    ]
    residual = result.residual_fraction
    return {
        "status": result.status,
        "meaning": meaning,
        "reason": result.reason,
        "error": _error(result),
        "shots": shots,
        "shotCount": counted(len(shots), "shot"),
        "residual": "" if residual is None else f"The fit leaves {residual:.1%} of the measured energy unexplained.",
    }


def _error(result: SliceResult) -> str:
    if result.error_fraction is None:
        return "No estimate of the remaining error."
    # The estimate is always the corrected image's, and must not be taken for that of an uncorrected one on screen.
    subject = "remaining error" if _is_compared(result) else "error of the withheld correction, not of this image"
    still = "" if result.still_error_fraction is None else f" (a still scan's: {result.still_error_fraction:.1%})"
    return f"Estimated {subject}: {result.error_fraction:.1%}{still}."


def _decimals(value: float | None, places: int) -> str:
    return "n/a" if value is None else f"{round(value, places) + 0:.{places}f}"  # adding 0 turns -0.0 into 0.0
