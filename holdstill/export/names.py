"""The names of files that go with another, plain or as BIDS has them."""

from __future__ import annotations

import re
from pathlib import Path

_BIDS = re.compile(r"sub-[a-zA-Z0-9+]+(_[a-z]+-[a-zA-Z0-9+]+)*_[a-zA-Z0-9]+")
_ORDER = "sub ses task acq ce rec dir run mod echo flip inv mt part chunk space res desc".split()  # noqa: SIM905


def is_bids(stem: str) -> bool:
    """Whether this is a name like ``sub-01_run-2_T2w``."""
    return bool(_BIDS.fullmatch(stem))


def with_entity(stem: str, key: str, label: str) -> str:
    """In its place in a BIDS name, and at the end of any other. A label that is there already is lengthened."""
    if not is_bids(stem):
        return f"{stem}_{key}-{label}"
    *pairs, suffix = stem.split("_")
    keys = [pair.partition("-")[0] for pair in pairs]
    if key in keys:
        pairs[keys.index(key)] += label.capitalize()
    else:
        later = _ORDER[_ORDER.index(key) :]
        pairs.insert(next((place for place, each in enumerate(keys) if each in later), len(keys)), f"{key}-{label}")
    return "_".join([*pairs, suffix])


def uncorrected_stem(stem: str, *, bids: bool) -> str:
    """Of the ARC images that go with a volume."""
    return with_entity(stem, "rec", "uncorrected") if bids and is_bids(stem) else f"{stem}_uncorrected"


def motion_stem(stem: str) -> str:
    """A BIDS name for the motion table. The image's suffix stays in it, as a subject has several images."""
    rest, _, suffix = stem.rpartition("_")
    return with_entity(f"{rest}_timeseries", "desc", f"motion{suffix}")


def split_nifti(path: Path) -> tuple[str, str]:
    """The stem, and the ending .nii or .nii.gz; the ending is empty for any other name."""
    ending = re.search(r"(?i)\.nii(\.gz)?\Z", path.name)
    return (path.name[: ending.start()], ending[0]) if ending else (path.name, "")
