"""The one place that decides a slice's status, and says why. One number decides: the estimated error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from holdstill.data import Quality, Search, Shot, SliceResult, Status, poses_of
from holdstill.estimation.misfits import STILL, is_still_but_unusual
from holdstill.quality.estimate import Calibration, Estimate
from holdstill.quality.evidence import Evidence
from holdstill.quality.record import Record, listed, objection
from holdstill.settings import Settings

PAPER_REJECT_FRACTION = 0.05  # of the measured energy, as Singh et al. have it
# The two fixed ends: no error below the first is a reason to scan again, and none above the second passes.
HARMLESS, CEILING = 0.06, 0.35
_INVISIBLE, _AS_GOOD_DB = 0.03, 3.5  # an image within either of these is as good as a still scan's
_SLIGHT = 0.5  # mm and deg: motion that may be lost among the other errors
_CLEARLY = 1.4  # a ratio of estimated errors that is beyond the estimate's own doubt
_NAMED_SHARE = 0.25  # of the error's energy, for a second cause


@dataclass(frozen=True, eq=False)
class Draft:
    """A slice before it is judged. The images are float32 (phase, read) on the output grid, in the raw data's units.

    `extras` are further fields of its `SliceResult`.
    """

    image: np.ndarray
    arc_image: np.ndarray
    search: Search
    record: Record
    evidence: Evidence
    residual_fraction: float
    extras: dict[str, object]

    def is_only_unusual(self, settings: Settings) -> bool:
        """As `is_still_but_unusual`."""
        misfits = [self.record.misfits[shot] for shot in self.record.used + self.record.outliers]
        return is_still_but_unusual(self.record.largest, misfits, settings.reject_misfit)


@dataclass(frozen=True, eq=False)
class _Finding:
    status: Status
    quality: Quality
    reason: str
    estimate: Estimate


def judge(echoes: Sequence[Sequence[Draft]], calibration: Calibration, settings: Settings) -> list[list[SliceResult]]:
    """For each echo, the slices of one stack, or one lone slice. A slice's echoes all get the same kind of image."""
    findings = [_findings(drafts, calibration, settings) for drafts in echoes]
    results: list[list[SliceResult]] = [[] for _ in echoes]
    for drafts, own in zip(zip(*echoes, strict=True), zip(*findings, strict=True), strict=True):
        worst = max(own, key=lambda each: ("still", "corrected", "rejected").index(each.status))
        arc_share = max(each.estimate.arc_share for each in own)
        if worst.status == "rejected":
            arc_share = float(settings.rejected_image == "arc")
        elif worst.status == "still":
            arc_share = max(arc_share, 1 - settings.denoising, settings.still_image == "arc")
        for result, draft, finding in zip(results, drafts, own, strict=True):
            if worst.status == "rejected" and len(own) > 1:
                cause = finding if finding.status == "rejected" else worst
                finding = replace(
                    finding, quality=cause.quality, reason=f"in echo {own.index(cause) + 1}, {cause.reason}"
                )
            result.append(_result(draft, replace(finding, status=worst.status), arc_share, settings))
    return results


def judge_as_published(
    shots: tuple[Shot, ...], fraction: float, images: tuple[np.ndarray, np.ndarray], settings: Settings
) -> SliceResult:
    """By the residual alone. `images` are the corrected one and ARC's."""
    limit, still = settings.reject_fraction or PAPER_REJECT_FRACTION, bool(abs(poses_of(shots)).max() < STILL)
    status: Status = "rejected" if not fraction <= limit else "still" if still else "corrected"
    reason = _too_much_residual(fraction, limit) if status == "rejected" else ""
    shows_arc = settings.rejected_image == "arc" if status == "rejected" else still
    return _checked(SliceResult(status, reason, images[shows_arc], images[1], shots, fraction, search="plane"))


def _findings(drafts: Sequence[Draft], calibration: Calibration, settings: Settings) -> list[_Finding]:
    """The faint cap of the head is noisy however still it lies, so the ceiling is of the stack's usual brightness."""
    levels = [
        each.evidence.unit
        * math.sqrt(np.average(each.evidence.of("signal") * each.evidence.evening, weights=each.evidence.head + 1e-9))
        for each in drafts
    ]
    usual = float(np.median(levels))
    return [
        _finding(draft, calibration, CEILING * max(usual / max(level, 1e-300), 1), settings)
        for draft, level in zip(drafts, levels, strict=True)
    ]


def _finding(draft: Draft, calibration: Calibration, ceiling: float, settings: Settings) -> _Finding:
    record, unusual = draft.record, draft.is_only_unusual(settings)
    estimate = Estimate.of(draft.evidence, calibration, draft.search, only_arc=unusual)
    error, loss_db = estimate.error, 20 * math.log10(max(estimate.error, 1e-9) / max(estimate.still, 1e-9))
    # Motion that changes the data less than the errors there anyway, such as the rotation of a round phantom, is none.
    anyway = (
        max(estimate.shaded_still, estimate.shaded_error)
        if record.largest < _SLIGHT
        else estimate.shaded_still / _CLEARLY
    )
    slight = unusual or record.largest < STILL or draft.evidence.motion < anyway / _CLEARLY

    reason = ""
    if error > ceiling or (error > HARMLESS and loss_db > settings.reject_loss_db):
        above = f", {loss_db:.0f} dB above a still scan's" * (loss_db > settings.reject_loss_db)
        reason = f"an error of about {error:.0%} would remain{above}, mostly from {_causes(estimate)}"
    if not unusual and (asked := _asked_for(draft, settings)):
        reason = asked
    if reason:
        unexplained = slight or max(record.misfits) > _CLEARLY * settings.reject_misfit
        quality: Quality = (
            "noise" if loss_db < _AS_GOOD_DB and error > ceiling else "unexplained" if unexplained else "moved"
        )
        return _Finding("rejected", quality, reason, estimate)
    sharp, still = error < _INVISIBLE or loss_db < _AS_GOOD_DB, slight and (unusual or not record.outliers)
    remarks = "" if unusual else _remarks(record, still=still)
    return _Finding("still" if still else "corrected", "sharp" if sharp else "blurred", remarks, estimate)


def _asked_for(draft: Draft, settings: Settings) -> str:
    """A reason to reject by one of the limits that only count when they are set."""
    if "reject_misfit" in settings.model_fields_set and (reason := objection(draft.record, settings.reject_misfit)):
        return reason
    if settings.reject_fraction is not None and draft.residual_fraction > settings.reject_fraction:
        return _too_much_residual(draft.residual_fraction, settings.reject_fraction)
    return ""


def _result(draft: Draft, finding: _Finding, arc_share: float, settings: Settings) -> SliceResult:
    record, estimate, arc_image = draft.record, finding.estimate, draft.arc_image
    borne_out = not objection(record, settings.reject_misfit) and record.distance_mm <= record.reach_mm
    trusted = set(record.sure) - set(record.outliers) if borne_out or finding.status != "rejected" else set()
    poses = (record.from_centre.round(4) + 0).tolist()  # adding 0 turns -0.0 into 0.0
    shots = tuple(
        Shot(read, phase, rotation, shot in trusted, round(record.misfits[shot], 3) or None, shot in record.used)
        for shot, (read, phase, rotation) in enumerate(poses)
    )
    image = arc_image if arc_share == 1 else draft.image + np.float32(arc_share) * (arc_image - draft.image)
    result = SliceResult(
        finding.status,
        finding.reason,
        image,
        arc_image,
        shots,
        draft.residual_fraction,
        error_fraction=round(estimate.shaded_error, 5),
        still_error_fraction=round(estimate.shaded_still, 5),
        search=draft.search,
        even_error_fraction=round(estimate.error, 5),
        even_still_error_fraction=round(estimate.still, 5),
        even_arc_error_fraction=round(estimate.arc, 5),
        error_map=estimate.error_map(image.shape) * np.float32(draft.evidence.unit),
        quality=finding.quality,
        tremor=record.tremor and finding.quality != "unexplained",
    )
    extras = {} if draft.is_only_unusual(settings) else draft.extras  # they come from a model that did not fit
    return _checked(replace(result, **extras))  # type: ignore[arg-type]


def _checked(result: SliceResult) -> SliceResult:
    """Raises `FloatingPointError` rather than pass on what is not finite."""
    numbers = result.image, poses_of(result.shots), result.residual_fraction or 0, result.even_error_fraction or 0
    if not all(np.isfinite(each).all() for each in numbers):
        raise FloatingPointError("the corrected image is not finite")
    return result


def _causes(estimate: Estimate) -> str:
    (first, _), (second, share), *_ = estimate.causes.items()
    return f"{first}, and from {second}" if share > _NAMED_SHARE else first


def _too_much_residual(fraction: float, limit: float) -> str:
    """The reason for a rejection by the paper's rule."""
    return f"the residual is {fraction:.1%} of the energy, above the limit of {limit:.1%}"


def _remarks(record: Record, *, still: bool) -> str:
    """What a reader of an image that passed should know."""
    remarks = {
        "left out, as no rigid motion explains it: ": record.outliers,
        "left out, as no pose was found, so fine detail is missing: ": () if still else record.unplaced,
        "spikes were removed from ": record.spiky,
        "the data do not pin down the pose of ": [shot for shot in record.used if not (still or shot in record.sure)],
    }
    return "; ".join(text + listed(shots) for text, shots in remarks.items() if shots)
