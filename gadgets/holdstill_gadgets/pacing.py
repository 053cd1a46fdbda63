"""Send a recorded scan's readouts at the pace at which they were measured."""

from __future__ import annotations

import threading
import time

import numpy as np

from holdstill.errors import InputError
from holdstill.raw.plan import plan_scan
from holdstill.raw.scan import RawScan
from holdstill.settings import Settings


class Pacer:
    """Image lines wait for their time stamps. Other readouts, such as a noise scan from earlier, go at once.

    Attributes
    ----------
    last_sent
        When the latest readout was let go, by `time.monotonic`.
    """

    def __init__(self, scan: RawScan) -> None:
        times_s = plan_scan(scan, Settings()).times_s
        if times_s is None:
            raise InputError("--pace needs time stamps, and the file has no usable ones")
        self._times_s = np.nan_to_num(times_s)
        self.duration_s, self.last_sent = float(self._times_s.max()), time.monotonic()
        self._started: float | None = None
        self._stopped = threading.Event()

    def wait_for(self, index: int) -> None:
        """Until this readout is due."""
        self._started = self._started or time.monotonic()
        self._stopped.wait(self._started + self._times_s[index] - time.monotonic())
        self.last_sent = time.monotonic()

    def stop(self) -> None:
        """Nothing waits any longer."""
        self._stopped.set()
