"""What the page says of a slice and of a stack."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np

from holdstill.data import Shot, SliceResult, Status
from holdstill.quality.verdict import urgency
from holdstill.spelling import counted

_QUALITIES = {
    "sharp": "The image is as good as a still scan's.",
    "blurred": "Some blur or artefacts are left.",
    "air": "This slice lies beyond the head.",
    "moved": "Motion would leave too much error.",
    "unexplained": "The data do not fit a rigid head, which a fault of the scanner or the file can also cause.",
    "noise": "There is little but noise.",
}


def is_compared(result: SliceResult) -> bool:
    """Whether there are two images. A still slice may be ARC's itself, and a rejected one may show its correction."""
    return result.status != "uncorrected" and result.shows_correction


def is_withheld(result: SliceResult) -> bool:
    """Whether the estimated error and its map are of a correction that is not on the page."""
    return result.status == "rejected" and not is_compared(result)


def tone(verdict: str, results: Sequence[SliceResult]) -> str:
    """The status whose colour and sign a verdict takes."""
    statuses = {each.status for each in results}
    if "rejected" in statuses or urgency(verdict) > urgency("Check"):
        return "rejected"
    return "uncorrected" if "uncorrected" in statuses or verdict.startswith("Check") else "corrected"


def named(numbers: Sequence[int]) -> str:
    """Such as "slices 1 to 3, 7"."""
    ordered = np.unique(numbers)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    words = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)
    return f"slice{'s' * (len(ordered) > 1)} {words}"


def describe_stack(entry: dict[str, Any], numbers: Sequence[int], results: Sequence[SliceResult]) -> dict[str, str]:
    """`entry` is of the report's `stacks`. Slices that belong to no stack share one, so it may cover others too."""
    shared = "" if set(entry["numbers"]) == set(numbers) else f"For {named(entry['numbers'])} together: "
    counts, figures = Counter(each.status for each in results), ""
    if entry["motion_mm"] is not None:
        figures = (
            f"{shared}Displacement up to {entry['motion_mm']:.1f} mm, {entry['mean_motion_mm']:.1f} mm on average."
        )
        if entry["pose_spread_mm"] is not None:
            figures += f" The poses that the slices show lie up to {entry['pose_spread_mm']:.1f} mm apart."
        if not entry["motion_trusted"]:
            figures += " The data do not bear these figures out."
    return {
        "tone": tone(entry["verdict"], results),
        "tally": ", ".join(f"{counts[status]} {status}" for status in get_args(Status) if counts[status]),
        "verdict": shared + entry["verdict"],
        "figures": figures,
    }


def describe_slice(result: SliceResult, times_s: Sequence[float | None]) -> dict[str, Any]:
    """`times_s` are those of its shots."""
    shots = [
        [
            str(number),
            _decimals(time_s, 1),
            *(_decimals(value, 2) for value in (shot.read_mm, shot.phase_mm, shot.rotation_deg, shot.misfit)),
            _certainty(shot, result),
        ]
        for number, (shot, time_s) in enumerate(zip(result.shots, times_s, strict=True))
    ]
    residual = result.residual_fraction
    return {
        "status": result.status,
        "mark": "blurred" if result.quality == "blurred" and result.status != "rejected" else result.status,
        "meaning": f"{_meaning(result)} {_quality(result)}".strip(),
        "reason": result.reason,
        "error": _error(result),
        "shots": shots,
        "shotCount": counted(len(shots), "shot"),
        "residual": "" if residual is None else f"The fit leaves {residual:.1%} of the measured energy unexplained.",
    }


def _meaning(result: SliceResult) -> str:
    if result.status == "uncorrected":
        return "This is the uncorrected image: it was not checked for motion."
    if is_withheld(result):
        return "This is the uncorrected image: the slice could not be corrected."
    if result.status == "rejected":
        return "This correction was rejected, and is shown on request."
    if result.status == "still":
        return "No motion worth correcting."
    return "Motion was found and corrected." if is_compared(result) else "Motion was found, but needed no correction."


def _quality(result: SliceResult) -> str:
    if (result.status, result.quality) == ("still", "sharp"):
        return "The image is sharp."
    return _QUALITIES.get(result.quality or "", "")


def _error(result: SliceResult) -> str:
    if result.quality == "air":
        return ""
    error, arc = result.even_error_fraction, result.even_arc_error_fraction
    if error is None:
        return "No estimate of the error."
    if is_compared(result):
        errors = {"corrected": error, "uncorrected": arc}
    elif is_withheld(result):
        errors = {"in this image": arc, "in the withheld correction": error}
    else:
        errors = {"in this image": error if arc is None else arc}
    errors["in a still scan"] = result.even_still_error_fraction
    parts = [f"{value:.1%} {words}" for words, value in errors.items() if value is not None]
    return f"Estimated error: {', '.join(parts)}."


def _certainty(shot: Shot, result: SliceResult) -> str:
    if not shot.used:
        return "left out"
    if shot.reliable:
        return "sure"
    # When the fit as a whole fails, no pose is vouched for, however well each is pinned down.
    failed = result.status == "rejected" and not any(each.reliable for each in result.shots)
    return "unconfirmed" if failed else "unsure"


def _decimals(value: float | None, places: int) -> str:
    return "n/a" if value is None else f"{round(value, places) + 0:.{places}f}"  # adding 0 turns -0.0 into 0.0
