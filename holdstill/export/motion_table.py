"""The head's motion as a table, with the column names, units and signs of fMRIPrep's confounds."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from holdstill.data import EchoPose, ScanResult, TrainPose
from holdstill.errors import InputError
from holdstill.export.report import echoes_of, trains_by_stack
from holdstill.raw.plan import ScanPlan

_POSE = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_OWN = ("time_s", "stack", "contrast", "repetition", "slice", "shot", "reliable")
_DELIMITERS = {".tsv": "\t", ".csv": ","}
_RADIUS_MM = 50.0  # of Power et al.'s framewise displacement (2012)
# fMRIPrep keeps MCFLIRT's parameters, which lead back to the reference along left, anterior and superior. So its
# columns rise as the head moves to the right, posterior and inferior.
_TO_FMRIPREP = np.array([-1, 1, -1])
_NONE = "n/a"


def delimiter_for(path: Path) -> str:
    """Raises `InputError` for another ending."""
    if path.suffix.lower() not in _DELIMITERS:
        raise InputError(f"the motion table's name must end in .tsv or .csv: {path}")
    return _DELIMITERS[path.suffix.lower()]


def make_motion_table(plan: ScanPlan, result: ScanResult, delimiter: str, *, by_echo: bool = False) -> str:
    """A row for each train or echo, stack by stack and in time order. Each stack has a zero of its own."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerow([*_POSE, "framewise_displacement", *_OWN, *["echo"] * by_echo])
    for number, (_, stack) in enumerate(trains_by_stack(plan, result)):
        trains: Sequence[TrainPose] = echoes_of(result, stack) if by_echo else [train for _, train in stack]
        turns = Rotation.from_rotvec([train.rotation_deg * _TO_FMRIPREP for train in trains], degrees=True)
        poses = np.hstack([[train.shift_mm * _TO_FMRIPREP for train in trains], turns.as_euler("xyz")])
        displacements_mm = abs(np.diff(poses, axis=0)) @ ([1] * 3 + [_RADIUS_MM] * 3)
        for train, pose, step in zip(trains, poses.round(7) + 0, [_NONE, *displacements_mm.round(5)], strict=True):
            counters = number, train.contrast, train.repetition, train.slice, train.shot
            time_s, echo = (
                _NONE if train.time_s is None else train.time_s,
                [train.echo] if isinstance(train, EchoPose) else [],
            )
            writer.writerow([*pose, step, time_s, *counters, 1 * train.reliable, *echo])
    return text.getvalue()
