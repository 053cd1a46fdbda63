"""Read the table of head poses that a simulated head follows."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from holdstill.raw.table import read_table
from holdstill.simulation.trace import Trace

COLUMNS = ("time_s", "right_mm", "anterior_mm", "superior_mm", "pitch_deg", "roll_deg", "yaw_deg")


def read_trace(path: Path) -> Trace:
    """The trace in a CSV file with `COLUMNS`; its first row is the start of the scan. Raises `InputError`."""
    table = read_table(path, COLUMNS)
    table.check_rising("time_s")
    times_s, *poses = (table.columns[name] for name in COLUMNS)
    return Trace(times_s - times_s[0], np.stack(poses, axis=1))
