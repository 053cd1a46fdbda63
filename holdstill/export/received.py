"""A scan's result, put together again from the images that a server sent."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from holdstill.data import ScanResult, Shot, SliceResult, TrainPose
from holdstill.export.images import FIGURES, OF_SHOTS, Image, meta_of, series_index
from holdstill.export.orientation import View, upright
from holdstill.export.report import sum_up
from holdstill.export.summary import every
from holdstill.raw.plan import ImageKey, ImagePlan, ScanPlan, plan_scan
from holdstill.settings import Settings

_COUNTERS = ImageKey._fields[1:]
_Meta = dict[str, list[str]]


def received_result(plan: ScanPlan, images: Sequence[Image]) -> tuple[ScanPlan, ScanResult]:
    """`plan` is of the scan that was sent, by the default settings. It comes back as the server read the scan.

    Raises `OSError` unless these are all of that scan's images, from a Holdstill that sends its whole result.
    """
    metas = {id(image): meta_of(image) for image in images}
    if not all("holdstill_provenance" in meta for meta in metas.values()):
        raise OSError("the images are another program's or an older Holdstill's, and do not carry a whole result")
    by_key = {tuple(int(each.head[name]) for name in ("image_series_index", *_COUNTERS)): each for each in images}
    try:
        provenance = json.loads(metas[id(images[-1])]["holdstill_provenance"][0])
        asked = provenance["settings"]
        settings = Settings.parse({name: asked[name] for name in asked if name in Settings.model_fields})
        if settings.echo_train_length or settings.shots_from != "auto":
            plan = plan_scan(plan.scan, settings)
        results = []
        for image in plan.images:
            pair = [by_key[(series_index(plan, image, arc=arc), *image.key[1:])] for arc in (False, True)]
            pixels = [_pixels(each, metas[id(each)], image) for each in pair]
            results.append(_result(metas[id(pair[0])], *pixels))
    except (LookupError, TypeError, ValueError) as error:
        raise OSError(f"the images that came back do not match the scan ({type(error).__name__}: {error})") from None
    plan = replace(plan, incomplete=plan.incomplete or "; ".join(every(metas.values(), "incomplete")))
    result = sum_up(plan, results, settings.model_copy(update={"weights": None}))
    as_sent = {"provenance": provenance, "notes": every(reversed(metas.values()), "notes")}
    return plan, replace(result, report=result.report | as_sent)


def _pixels(image: Image, meta: _Meta, planned: ImagePlan) -> np.ndarray:
    """Float32 (phase, read) in the raw data's units, however they were turned and scaled for a scanner."""
    grid, directions = planned.encoding.recon, np.array([meta["ImageRowDir"], meta["ImageColumnDir"]], float)
    as_stored = np.allclose(View().frame(planned.geometry, grid)[2:], directions, atol=1e-6)
    pixels = np.empty(grid.matrix, np.float32)
    view = View() if as_stored else upright(planned.geometry)
    view.arrange(pixels)[:] = image.pixels[0, 0] / float(meta.get("holdstill_scale", [1])[0])
    return pixels


def _result(meta: _Meta, image: np.ndarray, arc_image: np.ndarray) -> SliceResult:
    own = {name.removeprefix("holdstill_"): values for name, values in meta.items()}
    fields: dict[str, Any] = {name: float(own[name][0]) for name in (*FIGURES, "seconds") if name in own}
    fields |= {name: own[name][0] for name in ("status", "search", "quality") if name in own}
    shots = np.array([own.get(name, ()) for name in OF_SHOTS], float).T.tolist()
    return SliceResult(
        reason="".join(own.get("reason", ())),
        image=image,
        arc_image=arc_image,
        shots=tuple(
            Shot(read_mm, phase_mm, rotation_deg, bool(reliable), misfit or None, bool(used))
            for read_mm, phase_mm, rotation_deg, reliable, used, misfit in shots
        ),
        motion=tuple(map(_pose, own.get("motion", ()))),
        pose=next(map(_pose, own.get("pose", ())), None),
        faults=tuple(own.get("faults", ())),
        tremor="tremor" in own,
        **fields,
    )


def _pose(text: str) -> TrainPose:
    fields = json.loads(text)
    return TrainPose(**fields | {name: tuple(fields[name]) for name in ("shift_mm", "rotation_deg")})
