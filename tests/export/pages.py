"""Results for the page, made without the solver."""

import base64
import json
import re
import zlib
from dataclasses import replace

import numpy as np

from holdstill.data import Shot, SliceResult, TrainPose
from holdstill.export.page import make_page
from holdstill.export.report import sum_up
from holdstill.settings import Settings
from tests.scans import editable

LEFT, POSTERIOR, SUPERIOR = np.eye(3)
TOWARD = {"L": LEFT, "R": -LEFT, "P": POSTERIOR, "A": -POSTERIOR, "S": SUPERIOR, "I": -SUPERIOR}
CONVENTION = {"axial": "APRL", "coronal": "SIRL", "sagittal": "SIAP"}  # top, bottom, left, right
EDGES = "top", "bottom", "left", "right"
HEIGHTS_MM = np.array([-10.0, 0, 10, -5, 5])  # counted in time, so the order in space is 0, 3, 1, 4, 2


def placed(read=LEFT, phase=POSTERIOR, heights_mm=HEIGHTS_MM):
    raw, normal = editable("still", len(heights_mm)), np.cross(read, phase)
    raw.heads["read_dir"], raw.heads["phase_dir"], raw.heads["slice_dir"] = read, phase, normal
    raw.heads["position"] = np.array(heights_mm)[raw.idx["slice"], None] * normal
    return raw


def found(image, status="corrected", reason="", timed=True, search="stack"):
    """A slice whose uncorrected pixels are 100 and its corrected ones 100 + 2 (slice + 1), but for a white band.

    The last quarter along read has an expected error of 8 % of white.
    """
    key, shape = image.key, image.encoding.recon.matrix
    arc, corrected = np.full(shape, 100, np.float32), np.full(shape, 102 + 2 * key.slice, np.float32)
    arc[:2] = corrected[:2] = 255
    if status == "uncorrected":
        return SliceResult(status, reason, arc, arc)
    shots = tuple(Shot(0.5 * n, -0.25 * n, n, status != "rejected" and n != 3, 0.9) for n in range(4))
    motion = tuple(
        TrainPose(key.slice, n, 5.0 * n + key.slice if timed else None, (n, 0, 0), (0, 0, -n), shot.reliable)
        for n, shot in enumerate(shots)
        if search == "stack"
    )
    shown = arc if status == "rejected" else corrected
    result = SliceResult(status, reason, shown, arc, shots, 0.01, 1.0, 0.5, 0.4, search, motion, (), 0.028, 0.019, 0.11)
    errors = np.zeros(shape, np.float32)
    errors[:, 3 * shape[1] // 4 :] = 0.08 * 255
    return replace(result, error_map=errors, quality="moved" if status == "rejected" else "sharp")


def page_of(plan, results=None):
    return make_page(plan, sum_up(plan, results or [found(image) for image in plan.images], Settings()))


def content(page):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])


def pixels_of(entry, series=None):
    packed = entry["packed"][series] if series else entry["packed"]
    low, high = np.frombuffer(zlib.decompress(base64.b64decode(packed)), np.uint8).reshape(2, -1)
    levels = np.cumsum(low + 256 * high.astype(int)) % 65536
    return levels.reshape(entry["rows"], entry["columns"]) * entry["step"]


def numbers(stack):
    return [entry["number"] for entry in stack["slices"]]


def several_stacks():
    """Two axial slices and a sagittal one, again as a darker second contrast, and again on a smaller grid."""
    raw = placed(heights_mm=[5, 0, 0])
    side = raw.idx["slice"] == 2
    raw.heads["read_dir"][side], raw.heads["slice_dir"][side] = SUPERIOR, LEFT
    heads, samples = raw.heads[raw.lines], [raw.samples[index] for index in raw.lines]
    echo, small = heads.copy(), heads.copy()
    echo["idx"]["contrast"], small["encoding_space_ref"] = 1, 1
    raw.heads, raw.samples = np.concatenate([raw.heads, echo, small]), raw.samples + samples + samples
    encoding = re.search("<encoding>.*</encoding>", raw.xml, re.DOTALL)[0]
    raw.space("reconSpace", (48, 40), (156, 120))
    raw.replace("<encoding>", lambda match: encoding + match[0])
    plan = raw.plan()
    results = [found(image, "rejected" if image.key == plan.images[-1].key else "corrected") for image in plan.images]
    return plan, [
        replace(each, image=each.image / 10**image.key.contrast, arc_image=each.arc_image / 10**image.key.contrast)
        for image, each in zip(plan.images, results, strict=True)
    ]
